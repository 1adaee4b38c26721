"""Train a committee on labelled data, and write its best member to a file. Copy this script and edit it.

verdi run workflows/committee.py TRAIN.xyz
"""

import sys
from pathlib import Path

from aiida.plugins import WorkflowFactory

from aiida_gnep import dataset_from_files, local_code, run_locally

if len(sys.argv) != 2:
    sys.exit(__doc__)

builder = WorkflowFactory("gnep.committee").get_builder_from_protocol(
    code=local_code(),  # or load_code("pygnep@cluster")
    train_set=dataset_from_files(sys.argv[1]),
    protocol="fast",
    overrides={"seeds": 2, "parameters": {"cutoff": [6, 4]}},
)
node = run_locally(builder)  # or aiida.engine.submit(builder), to hand it to the daemon
if not node.is_finished_ok:
    sys.exit(node.exit_message)
for member in node.outputs.summary["members"]:
    print(f"seed {member['seed']}: validation score {member['validation_score']}")
target = Path(f"nep_{node.pk}.txt")
target.write_text(node.outputs.potential.get_text())
print(f"Wrote {target}")
