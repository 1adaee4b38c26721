"""Allocates arrays on the GPU, and makes room when one does not fit."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from pygnep.backends.cuda.device import Device
from pygnep.errors import GnepError, OutOfMemoryError

T = TypeVar("T")
_FEWEST_PIECE_BYTES, _MOST_PIECE_BYTES = 1 << 10, 1 << 30


class Mirror:
    """A mirror is some arrays of the host, with copies on the GPU for as long as there is room for them."""

    def __init__(self, host: Sequence[np.ndarray]) -> None:
        self.host = host
        self.nbytes = sum(array.nbytes for array in host)
        self.copies: list[Any] | None = None


class Memory:
    """This is the engine's array module, with the few functions of NumPy that training needs.

    Each is an allocation, a copy or a fill by the driver. CuPy's own versions would compile kernels in mid-run, which
    the check at the start has not seen, and would raise errors that are not ours.
    """

    def __init__(self, device: Device) -> None:
        self._device, self._cupy = device, device.cupy
        self._mirrors: weakref.WeakValueDictionary[tuple[int, ...], Mirror] = weakref.WeakValueDictionary()
        self.piece_bytes = min(_MOST_PIECE_BYTES, self.free_bytes() // 8)
        """One member's frames in one launch should need no more than this, work space included."""
        weakref.finalize(self, _give_back, device).atexit = False

    def empty(self, shape: Any, dtype: Any = float) -> Any:
        return self.with_room(lambda: self._cupy.empty(shape, dtype))

    def zeros(self, shape: Any, dtype: Any = float) -> Any:
        return self.with_room(lambda: self._cupy.zeros(shape, dtype))

    def zeros_like(self, array: Any) -> Any:
        return self.zeros(array.shape, array.dtype)

    def asarray(self, array: np.ndarray) -> Any:
        return self.with_room(lambda: self.upload(array))

    def copy(self, array: Any) -> Any:
        copy = self.empty(array.shape, array.dtype)
        self.copyto(copy, array)
        return copy

    def copyto(self, target: Any, source: Any) -> None:
        if source.shape != target.shape:
            raise ValueError(f"Cannot copy the shape {source.shape} to {target.shape}.")
        for array in (source, target):
            self._device.check(array, target.size, target.dtype)
        with self._device.in_use():
            target.data.copy_from_device_async(source.data, source.nbytes)

    def upload(self, array: np.ndarray, target: Any = None) -> Any:
        # cupy.asarray would go through a pinned copy of the whole array, and keep that memory.
        target = self._cupy.empty(array.shape, array.dtype) if target is None else target
        target.set(array)
        self._cupy.cuda.get_current_stream().synchronize()  # the caller may now free the original
        return target

    def free_bytes(self) -> int:
        with self._device.in_use():
            return self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()

    def mirror(self, host: Sequence[np.ndarray]) -> Mirror:
        """Returns the arrays' mirror. The same arrays get the same one, so a committee's members share their pairs."""
        key = tuple(map(id, host))
        if (mirror := self._mirrors.get(key)) is None:
            mirror = self._mirrors[key] = Mirror(host)
            # Half of the memory is left for other sets, the work space and the optimiser.
            if mirror.nbytes <= self.piece_bytes or mirror.nbytes <= self.free_bytes() // 2:
                with suppress(OutOfMemoryError), self._device.in_use():
                    mirror.copies = [self.upload(array) for array in host]
        return mirror

    def with_room(self, allocate: Callable[[], T], in_pieces: bool = False) -> T:
        """Calls ``allocate`` until it succeeds, since memory that was free may have gone to another process.

        First the data sets leave the GPU, to be streamed. Then, for what goes by ``piece_bytes``, that shrinks.
        """
        piece_bytes = self.piece_bytes
        while True:
            try:
                with self._device.in_use():
                    return allocate()
            except OutOfMemoryError:
                if resident := [mirror for mirror in self._mirrors.values() if mirror.copies]:
                    max(resident, key=lambda mirror: mirror.nbytes).copies = None
                elif in_pieces and self.piece_bytes > _FEWEST_PIECE_BYTES:
                    self.piece_bytes //= 4
                else:
                    self.piece_bytes = piece_bytes
                    raise
            _give_back(self._device)


def _give_back(device: Device) -> None:
    """Returns freed memory to the driver, since CuPy would keep it from the card's next job."""
    with suppress(GnepError), device.in_use():
        device.cupy.get_default_memory_pool().free_all_blocks()
