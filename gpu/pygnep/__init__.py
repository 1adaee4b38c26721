"""Train and run neuroevolution potentials. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pygnep.calculator import NEPCalculator
    from pygnep.errors import GnepError
    from pygnep.training.job import train

__all__ = ["GnepError", "NEPCalculator", "train"]

_HOMES = {"GnepError": "pygnep.errors", "NEPCalculator": "pygnep.calculator", "train": "pygnep.training.job"}


def __getattr__(name: str) -> Any:
    # Late imports keep ASE's calculators, and SciPy behind them, out of the trainer's start-up.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pygnep' has no attribute {name!r}")
