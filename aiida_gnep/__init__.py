"""AiiDA workflows from structures to a validated neuroevolution potential.

Data types, CalcJobs and WorkChains are loaded by entry point, as in ``WorkflowFactory("gnep.campaign")``. Besides
those, only the names in ``__all__`` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pygnep

if TYPE_CHECKING:
    from aiida_gnep.calculations.codes import local_code
    from aiida_gnep.data.files import dataset_from_files
    from aiida_gnep.labelling.cp2k.data import local_cp2k_code
    from aiida_gnep.operations.running import run_locally
    from aiida_gnep.report.results import write_results

__all__ = ["dataset_from_files", "local_code", "local_cp2k_code", "run_locally", "write_results"]

# AiiDA records this on every process node.
__version__ = pygnep.__version__

_HOMES = {
    "dataset_from_files": "data.files",
    "local_code": "calculations.codes",
    "local_cp2k_code": "labelling.cp2k.data",
    "run_locally": "operations.running",
    "write_results": "report.results",
}


def __getattr__(name: str) -> Any:
    # Late imports keep AiiDA's ORM out of the command line's start-up.
    if name not in _HOMES:
        raise AttributeError(f"module 'aiida_gnep' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
