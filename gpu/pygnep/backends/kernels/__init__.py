"""The pair maths, and the compiled CPU module that suits this processor."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from pygnep.errors import DeviceError


@cache
def available_instruction_sets() -> tuple[str, ...]:
    """Returns the instruction sets that were built and that this processor runs, the fastest first."""
    supported = import_module(f"{__name__}._cpu_portable").supported_instruction_sets()
    return tuple(name for name in supported if find_spec(f"{__name__}._cpu_{name}"))


def instruction_set() -> str:
    """The fastest one, unless PYGNEP_SIMD names another."""
    available = available_instruction_sets()
    name = os.environ.get("PYGNEP_SIMD") or available[0]
    if name not in available:
        raise DeviceError(f"PYGNEP_SIMD is '{name}', but this processor runs only {', '.join(available)}.")
    return name


def cpu_module() -> ModuleType:
    return import_module(f"{__name__}._cpu_{instruction_set()}")
