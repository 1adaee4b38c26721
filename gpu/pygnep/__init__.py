"""Train and run neuroevolution potentials. Only the names in ``__all__`` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pygnep.calculator import NEPCalculator
    from pygnep.errors import GnepError
    from pygnep.formats.extxyz.files import write_extxyz
    from pygnep.formats.readers import read_frames
    from pygnep.frames import Frame
    from pygnep.structures.starting import Recipe, starting_structures
    from pygnep.training.job import train

__all__ = [
    "Frame",
    "GnepError",
    "NEPCalculator",
    "Recipe",
    "read_frames",
    "starting_structures",
    "train",
    "write_extxyz",
]

# Not from the installed metadata, which an editable install keeps through a `git pull`.
__version__ = "0.2.0"

_HOMES = {
    "Frame": "frames",
    "GnepError": "errors",
    "NEPCalculator": "calculator",
    "Recipe": "structures.starting",
    "read_frames": "formats.readers",
    "starting_structures": "structures.starting",
    "train": "training.job",
    "write_extxyz": "formats.extxyz.files",
}


def __getattr__(name: str) -> Any:
    # Late imports keep ASE's calculators and readers, and SciPy behind them, out of the trainer's start-up.
    if name not in _HOMES:
        raise AttributeError(f"module 'pygnep' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
