"""The radial distribution functions of a liquid. Copy this script and edit it.

verdi run workflows/rdf.py nep.txt TEMPERATURE STRUCTURE [REFERENCE.xyz]
"""

import sys
from pathlib import Path

import numpy as np
from aiida.plugins import DataFactory, WorkflowFactory

from aiida_gnep import dataset_from_files, local_code, run_locally

if len(sys.argv) not in (4, 5):
    sys.exit(__doc__)

builder = WorkflowFactory(
    "gnep.rdf"
).get_builder_from_protocol(
    local_code(),  # or load_code("gpumd@cluster")
    DataFactory("gnep.potential").from_file(sys.argv[1]),
    *(dataset_from_files([Path(name)]) for name in sys.argv[3:]),
    protocol="fast",
    overrides={"temperature": sys.argv[2]},
)
node = run_locally(builder)
if not node.is_finished_ok:
    sys.exit(node.exit_message)
result = node.outputs.result.get_dict()
if result["problem"]:
    sys.exit(f"The potential is unstable: {result['problem']}")
target = Path(f"rdf_{node.pk}.txt")
columns = {"r": result["radii"], **{pair["name"]: pair["model"]["g"] for pair in result["pairs"]}}
np.savetxt(target, np.transpose(list(columns.values())), fmt="%.5f", header=" ".join(columns))
print(*result["notices"], f"Wrote {target}", sep="\n")
