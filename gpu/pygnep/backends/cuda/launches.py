"""Kernel launches that each serve several members of a committee, which lie along the grid's z."""

import struct
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pygnep.backends.cuda.source import MOST_MEMBERS

_POINTER = struct.Struct("Q")


class Launch(NamedTuple):
    """A launch is a kernel with all that its members have in common."""

    kernel: Any
    grid: tuple[int, int]
    threads: int
    more: tuple[np.generic, ...] = ()
    """These arguments follow the members. CuPy passes what it is given, so each must have the kernel's type."""


class Member(NamedTuple):
    """A member is one model's part in a launch."""

    struct: bytes
    """These are the bytes of the kernel's C struct."""
    outputs: Sequence[Any] = ()
    """The kernels change these arrays, and later steps read them."""


class Stage(NamedTuple):
    """A stage is a sequence of launches that take the same structs."""

    launches: tuple[Launch, ...]
    members: Sequence[Member]

    def structs(self) -> bytes:
        return b"".join(member.struct for member in self.members)

    def launch(self) -> None:
        """Launches the kernels with the structs as their first argument, so that nothing is copied or awaited."""
        for start in range(0, len(self.members), MOST_MEMBERS):
            group = self.members[start : start + MOST_MEMBERS]
            self._launch(_POINTER.pack(0) + b"".join(member.struct for member in group), len(group))

    def launch_from(self, address: int) -> None:
        """Launches kernels that read the structs from this address on the GPU."""
        self._launch(_POINTER.pack(address), len(self.members))

    def _launch(self, start: bytes, count: int) -> None:
        """``start`` is the part of ``Members`` in block.cuh that is not zero."""
        size = _POINTER.size + MOST_MEMBERS * len(self.members[0].struct)
        members = np.frombuffer(start.ljust(size, b"\0"), _struct_of(size))
        for kernel, grid, threads, more in self.launches:
            kernel((*grid, count), (threads,), (members, *more))


def launch_plainly(stages: Iterable[Stage]) -> None:
    for stage in stages:
        stage.launch()


@cache
def _struct_of(size: int) -> np.dtype:
    return np.dtype([("bytes", np.uint8, size)])


def address_of(array: Any) -> np.uint64:
    """Returns the array's address as a kernel's argument, or null for None. The caller keeps the array alive."""
    return np.uint64(0 if array is None else array.data.ptr)


def addresses(arrays: Iterable[Any]) -> bytes:
    """Returns the arrays' addresses as pointers in a C struct."""
    return b"".join(address_of(array).tobytes() for array in arrays)


def blocks_for(items: int, per_block: int) -> int:
    return -(-items // per_block)
