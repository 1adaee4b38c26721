"""Compiles kernels with CuPy, and turns its errors into ours."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pygnep.backends.cuda.discovery import summary
from pygnep.backends.cuda.launches import Stage
from pygnep.backends.cuda.locks import CardLock
from pygnep.backends.cuda.source import OPTIONS, Layout
from pygnep.errors import DeviceError, OutOfMemoryError

_MOST_UNAWAITED_COPIES = 1000


class Device:
    """A device is one card, set up for one architecture and precision."""

    def __init__(self, cupy: Any, lock: CardLock, layout: Layout) -> None:
        self.cupy, self.lock, self.layout = cupy, lock, layout
        self.real = np.dtype(layout.precision).type
        self.pending: Stage | None = None
        """A gradient's launches wait here for the update, to share its graph. Any other use launches them first."""
        self._sent: list[np.ndarray] = []

    def compile(self, source: str, *names: str) -> dict[str, Any]:
        module = self.cupy.RawModule(code=source, options=OPTIONS)
        return {name: module.get_function(name) for name in names}

    def check(self, array: Any, size: int, dtype: Any = None) -> Any:
        """Returns a caller's array, or raises TypeError if a kernel would silently misread it."""
        dtype = np.dtype(dtype or self.real)
        if not (isinstance(array, self.cupy.ndarray) and array.flags.c_contiguous):
            raise TypeError(f"Expected a contiguous array on the GPU, not {type(array)}.")
        if (array.size, array.dtype) != (size, dtype):
            raise TypeError(f"Expected {size} values of {dtype}, not {array.size} of {array.dtype}.")
        return array

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Surrounds every call into CuPy. Launches do not wait, so the failure of one is raised by some later call."""
        cuda = self.cupy.cuda
        try:
            cuda.runtime.setDevice(self.lock.card.number)  # each thread has its own, and the caller may use another
            if pending := self.take_pending():
                pending.launch()
            yield
        except (cuda.memory.OutOfMemoryError, cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            if "out of memory" not in str(error).lower():
                raise DeviceError(f"The GPU failed ({summary(error)}): check it with 'pygnep selftest'.") from error
            raise OutOfMemoryError(
                "The GPU is out of memory: free it of other jobs, use smaller frames or a shorter cutoff, or use the "
                "device 'cpu'."
            ) from error
        except cuda.compiler.CompileException as error:
            raise DeviceError(f"The kernels do not compile for this GPU and model ({summary(error)}).") from error

    def send(self, content: bytes, target: Any) -> None:
        """Copies bytes to an array on the GPU in turn with the launches, and does not wait for that."""
        if len(self._sent) == _MOST_UNAWAITED_COPIES:
            self.cupy.cuda.get_current_stream().synchronize()
            self._sent.clear()
        self._sent.append(np.frombuffer(content, np.uint8))  # the driver may read them after the call has returned
        target.set(self._sent[-1])

    def take_pending(self) -> Stage | None:
        pending, self.pending = self.pending, None
        return pending

    def launch_pending(self) -> None:
        if self.pending:
            with self.in_use():
                pass
