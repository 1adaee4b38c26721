"""Give a verdict on a potential that you already have. Copy this script and edit it.

verdi run workflows/validate.py nep.txt EOS_REFERENCE.xyz
"""

import sys

from aiida.plugins import DataFactory, WorkflowFactory

from aiida_gnep import local_code, run_locally

if len(sys.argv) != 3:
    sys.exit(__doc__)

builder = WorkflowFactory("gnep.validate").get_builder_from_protocol(
    code=local_code(),  # or load_code("gpumd@cluster")
    potential=DataFactory("gnep.potential").from_file(sys.argv[1]),
    protocol="fast",
    # The `validation` block of a campaign file.
    overrides={
        "eos": [{"reference": sys.argv[2]}],
        # "rdf": [{"reference": "aimd.xyz", "temperature": 1100}],
        "tolerances": {"v0": 1, "b0": 10},
    },
)
node = run_locally(builder)
if not node.is_finished_ok:
    sys.exit(node.exit_message)
for check in node.outputs.verdict["checks"]:
    print(f"{check['status']:<11}{check['subject']}: {check['text']}")
print(f"Verdict: {node.outputs.verdict['verdict']}")
