"""Chooses between the CPU and CUDA."""

import os

from pygnep.backends.cpu import CpuEngine
from pygnep.backends.cuda import discovery
from pygnep.backends.cuda.discovery import UnusableGpu
from pygnep.backends.interface import Engine
from pygnep.errors import DeviceError, InputError, OutOfMemoryError
from pygnep.model import Architecture

DEVICES = ("auto", "cpu", "cuda")
PRECISIONS = ("float32", "float64")


def default_threads() -> int:
    """Returns OMP_NUM_THREADS, which schedulers set, or else the number of cores that this process may use."""
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    return usable_cores()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def create_engine(
    architecture: Architecture,
    device: str = "auto",
    threads: int | None = None,
    precision: str = "float32",
    atoms: int | None = None,
    wait: bool = True,
) -> Engine:
    """Returns an engine for the architecture on the ``device``, which on the CPU uses ``threads`` threads.

    A caller that evaluates one cell at a time gives its number of ``atoms``, and 'auto' then takes the CPU.
    With ``wait``, the process is a job: it waits for a card that has no job, and locks it while an engine lives.
    """
    if device not in DEVICES:
        raise InputError(f"The device must be one of {', '.join(DEVICES)}, not {device!r}.")
    if precision not in PRECISIONS:
        raise InputError(f"The precision must be one of {', '.join(PRECISIONS)}, not {precision!r}.")
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads must be at least 1, not {threads}.")
    reason = "it was requested"
    if device == "auto" and atoms is not None:
        reason = "a GPU gains little on one cell, whose pairs the CPU must list"
    elif device != "cpu":
        try:
            return _start_cuda(architecture, precision, reason if device == "cuda" else "a GPU is usable", wait)
        except UnusableGpu as problem:
            if device == "cuda":
                failure = OutOfMemoryError if problem.out_of_memory else DeviceError
                raise failure(f"The device 'cuda' cannot be used, since {problem}.") from None
            reason = str(problem)
    return CpuEngine(architecture, threads or default_threads(), precision, reason)


def device_of(engine: Engine, requested: str) -> str:
    """Returns the device to ask for after this engine: the CPU if it had to take that, and otherwise the same."""
    return "cpu" if engine.environment["device"] == "cpu" else requested


def _start_cuda(architecture: Architecture, precision: str, reason: str, wait: bool) -> Engine:
    cupy = discovery.import_cupy()
    from pygnep.backends.cuda.backend import start_engine

    return start_engine(cupy, architecture, precision, reason, is_job=wait)
