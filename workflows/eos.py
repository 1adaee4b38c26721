"""The equation of state of a potential. Copy this script and edit it.

verdi run workflows/eos.py nep.txt STRUCTURE [REFERENCE.xyz]
"""

import sys
from pathlib import Path

from aiida.plugins import DataFactory, WorkflowFactory

from aiida_gnep import dataset_from_files, local_code, run_locally

if len(sys.argv) not in (3, 4):
    sys.exit(__doc__)

builder = WorkflowFactory(
    "gnep.eos"
).get_builder_from_protocol(
    local_code(),  # or load_code("gpumd@cluster")
    DataFactory("gnep.potential").from_file(sys.argv[1]),
    *(dataset_from_files([Path(name)]) for name in sys.argv[2:]),
    overrides={"points": 11, "volume_range": 0.1},
)
node = run_locally(builder)
if not node.is_finished_ok:
    sys.exit(node.exit_message)
for side in ("model", "reference"):
    if curve := node.outputs.result[side]:
        fit = curve["fit"]
        print(f"{side}:", "V0 {v0:.3f} A^3/atom, B0 {b0:.1f} GPa, B' {b0_prime:.2f}".format(**fit) if fit else "no fit")
