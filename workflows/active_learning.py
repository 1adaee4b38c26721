"""From one crystal to a validated potential by active learning. Copy this script and edit it.

verdi run workflows/active_learning.py STRUCTURE [RESULTS_FOLDER]
"""

import sys

from aiida.plugins import WorkflowFactory

from aiida_gnep import local_code, run_locally, write_results

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)
STRUCTURE = sys.argv[1]
RESULTS = sys.argv[2] if len(sys.argv) > 2 else "results"

builder = WorkflowFactory("gnep.active_learning").get_builder_from_protocol(
    code=local_code(),  # or load_code("pygnep@cluster")
    protocol="fast",
    overrides={
        "reference": {"engine": "ase", "calculator": "emt"},  # or {"engine": "cp2k", "code": "cp2k@cluster"}
        "active_learning": {"structures": [STRUCTURE], "temperatures": [600, 1500], "time": 4, "force_tolerance": 0.1},
        "training": {"cutoff": [6, 4], "zbl": 2},
        "validation": {"eos": [STRUCTURE]},
    },
    # continues=load_node(42) goes on from that campaign, and needs only the overrides that change
)
node = run_locally(builder)  # or aiida.engine.submit(builder), to hand it to the daemon
summary = write_results(node, RESULTS)
print(f"Campaign {node.pk}. {summary['active_learning']['stop']['message']} See {RESULTS}/report.html")
sys.exit(0 if node.is_finished_ok else node.exit_message)
