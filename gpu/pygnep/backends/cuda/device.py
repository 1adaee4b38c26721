"""What is asked of CuPy beside memory: compilation, launches, and the meaning of its errors."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from pygnep.backends.cuda.claims import Claim
from pygnep.backends.cuda.discovery import summary
from pygnep.backends.cuda.source import MOST_MEMBERS, OPTIONS, Layout
from pygnep.errors import DeviceError, OutOfMemoryError


class Device:
    """One card, set up for one architecture and precision."""

    def __init__(self, cupy: Any, claim: Claim, layout: Layout) -> None:
        self.cupy, self.claim, self.layout = cupy, claim, layout
        self.real = np.dtype(layout.precision).type

    def compile(self, source: str, *names: str) -> dict[str, Any]:
        module = self.cupy.RawModule(code=source, options=OPTIONS)
        return {name: module.get_function(name) for name in names}

    def check(self, array: Any, size: int, dtype: Any = None) -> Any:
        """For a caller's array, which a kernel would misread without a word."""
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
            cuda.runtime.setDevice(self.claim.card.number)  # each thread has its own, and the caller may use another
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


class Launches:
    """Launches that each serve several members of a committee, which lie along the grid's z.

    ``members`` has the bytes of a C struct for each. They travel as the first argument, so nothing is awaited.
    """

    def __init__(self, members: Sequence[bytes]) -> None:
        self._groups = []
        size = MOST_MEMBERS * len(members[0])
        for start in range(0, len(members), MOST_MEMBERS):
            group = members[start : start + MOST_MEMBERS]
            self._groups.append((len(group), np.frombuffer(b"".join(group).ljust(size, b"\0"), _struct_of(size))))

    def __call__(self, kernel: Any, grid: tuple[int, int], threads: int, *more: Any) -> None:
        """CuPy passes a kernel whatever it is given, so a number in ``more`` must have the kernel's NumPy type."""
        for count, members in self._groups:
            kernel((*grid, count), (threads,), (members, *more))


@cache
def _struct_of(size: int) -> np.dtype:
    return np.dtype([("bytes", np.uint8, size)])


def addresses(arrays: Iterable[Any]) -> bytes:
    """As pointers in a C struct, with null for None. The caller keeps the arrays alive."""
    return b"".join(struct.pack("Q", 0 if array is None else array.data.ptr) for array in arrays)


def blocks_for(items: int, per_block: int) -> int:
    return -(-items // per_block)
