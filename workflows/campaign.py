"""The main job: label, train a committee, validate, and write the report. Copy this script and edit it.

verdi run workflows/campaign.py [RESULTS_FOLDER]
"""

import sys
from pathlib import Path

from aiida.plugins import WorkflowFactory

from aiida_gnep import dataset_from_files, local_code, run_locally, write_results

# The demo's structures have no labels, so ASE's EMT gives them some. With labelled data, remove "reference".
FOLDER = Path("examples/demo")
RESULTS = sys.argv[1] if len(sys.argv) > 1 else "results"

builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(
    code=local_code(),  # or load_code("pygnep@cluster")
    train_set=dataset_from_files(FOLDER / "train.xyz.gz"),
    test_set=dataset_from_files(FOLDER / "test.xyz.gz"),
    protocol="fast",
    overrides={
        "name": "Cu-Au on EMT labels",
        "reference": {"engine": "ase", "calculator": "emt"},
        "training": {"cutoff": [6, 4], "zbl": 2},
        "validation": {"eos": [{"structure": "Cu3Au.xyz"}]},
    },
    folder=FOLDER,
)
node = run_locally(builder)  # or aiida.engine.submit(builder), to hand it to the daemon
summary = write_results(node, RESULTS)
print(f"Campaign {node.pk}: verdict {summary['verdict']}.", *summary["validation"]["reasons"][:1])
print(f"See {RESULTS}/report.html")
sys.exit(0 if node.is_finished_ok else node.exit_message)
