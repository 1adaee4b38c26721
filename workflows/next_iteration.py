"""Take a campaign on to a higher temperature, from its node alone. Copy this script and edit it.

verdi run workflows/next_iteration.py CAMPAIGN [TEMPERATURE]
"""

import sys

from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_gnep import local_code, run_locally

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)
earlier = orm.load_node(sys.argv[1])
temperature = float(sys.argv[2]) if len(sys.argv) > 2 else 1200

builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(
    code=local_code(),  # or "pygnep@cluster"
    continues=earlier,  # It gives the data, the potentials, the reference method, the checks and all other settings.
    overrides={"name": f"{earlier.label}, then {temperature:g} K", "active_learning": {"temperatures": [temperature]}},
)
node = run_locally(builder)  # or aiida.engine.submit(builder), to hand it to the daemon
if not node.is_finished_ok:
    sys.exit(node.exit_message)
verdict = node.outputs.validation.verdict
print(f"Campaign {node.pk}, potential {node.outputs.potential.pk}")
print(f"Verdict: {verdict['verdict']}", *verdict["reasons"], sep="\n")
