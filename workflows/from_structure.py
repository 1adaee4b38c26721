"""From a StructureData to a validated potential. Copy this script and edit it.

verdi run workflows/from_structure.py [STRUCTURE_PK]
"""

import sys

from aiida import orm
from aiida.plugins import WorkflowFactory
from ase.build import bulk

from aiida_gnep import local_code, run_locally

structure = orm.load_node(sys.argv[1]) if len(sys.argv) > 1 else orm.StructureData(ase=bulk("Cu"), label="copper")

builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(
    code=local_code(),  # or "pygnep@cluster"
    structure=structure,
    protocol="fast",
    overrides={
        "name": f"{structure.get_formula()} at 600 K",
        "reference": {"calculator": "emt"},  # or {"engine": "cp2k", "code": "cp2k@cluster"}
        "active_learning": {"temperatures": [600], "time": 2},
        "validation": {"eos": structure},
    },
)
node = run_locally(builder)  # or aiida.engine.submit(builder), to hand it to the daemon
if not node.is_finished_ok:
    sys.exit(node.exit_message)
verdict = node.outputs.validation.verdict
print(f"Structure {structure.pk}, campaign {node.pk}, potential {node.outputs.potential.pk}")
print(f"Verdict: {verdict['verdict']}", *verdict["reasons"], sep="\n")
