"""Finds out whether there is a GPU to use, and what to record about it."""

import ctypes
import sys
from typing import Any, NamedTuple

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_CAPABILITY_ATTRIBUTES = (75, 76)  # major and minor
_OLDEST_CUDA = 12
_OLDEST_CARD_OF_CUDA_13 = (7, 5)


class UnusableGpu(Exception):
    """The message completes 'The GPU cannot be used, since ...'."""

    def __init__(self, reason: str, out_of_memory: bool = False) -> None:
        super().__init__(reason)
        self.out_of_memory = out_of_memory


class Card(NamedTuple):
    number: int
    """This is its place among the cards that this process sees."""
    uuid: str
    """It is the same in every process. Each MIG slice of a card has its own."""
    name: str
    capability: tuple[int, int]
    memory_bytes: int


def has_driver() -> bool:
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True


def visible_cards() -> list[Card]:
    """Lists the cards through the driver alone, which is quick and takes no memory on a card."""
    if not has_driver():
        raise UnusableGpu("this machine has no NVIDIA driver")
    if (version := _number("cuDriverGetVersion")) // 1000 < _OLDEST_CUDA:
        raise UnusableGpu(f"the driver supports CUDA {_dotted(version)}, and CUDA {_OLDEST_CUDA} is needed (update it)")
    _ask_driver("cuInit", 0)
    if not (count := _number("cuDeviceGetCount")):
        raise UnusableGpu("no GPU is visible to this process")
    return [_card(number) for number in range(count)]


def _card(number: int) -> Card:
    handle = _number("cuDeviceGet", number)
    uuid, name, memory = ctypes.create_string_buffer(16), ctypes.create_string_buffer(256), ctypes.c_size_t()
    _ask_driver("cuDeviceGetUuid_v2", uuid, handle)
    _ask_driver("cuDeviceGetName", name, len(name), handle)
    _ask_driver("cuDeviceTotalMem_v2", ctypes.byref(memory), handle)
    major, minor = (_number("cuDeviceGetAttribute", attribute, handle) for attribute in _CAPABILITY_ATTRIBUTES)
    return Card(number, uuid.raw.hex(), name.value.decode(errors="replace"), (major, minor), memory.value)


def _ask_driver(function: str, *arguments: Any) -> None:
    driver = ctypes.CDLL(_DRIVER)
    if status := getattr(driver, function)(*arguments):
        name = ctypes.c_char_p()
        driver.cuGetErrorName(status, ctypes.byref(name))
        raise UnusableGpu(f"no GPU is visible to this process ({name.value.decode() if name.value else status})")


def _number(function: str, *arguments: int) -> int:
    answer = ctypes.c_int()
    _ask_driver(function, ctypes.byref(answer), *arguments)
    return answer.value


def import_cupy() -> Any:
    """Returns CuPy if it has a card and a compiler. The import is slow, so the cards are looked for first."""
    cards, driver = visible_cards(), _number("cuDriverGetVersion")
    suitable = 13 if driver >= 13000 and min(card.capability for card in cards) >= _OLDEST_CARD_OF_CUDA_13 else 12
    try:
        import cupy
    except Exception as error:  # a broken installation fails in many ways
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise UnusableGpu(f"CuPy is not installed ({_install(suitable)})") from None
        raise UnusableGpu(f"CuPy cannot be imported ({summary(error.__cause__ or error)})") from None
    runtime = cupy.cuda.runtime
    try:
        if (installed := runtime.runtimeGetVersion() // 1000) > driver // 1000:
            raise UnusableGpu(
                f"the driver supports CUDA {_dotted(driver)} and this CuPy is built for CUDA {installed} "
                f"(update the driver, or uninstall this CuPy and {_install(suitable)})"
            )
        runtime.getDeviceCount()
    except (RuntimeError, OSError) as error:
        raise UnusableGpu(f"CuPy cannot reach the GPU ({summary(error)})") from None
    try:
        cupy.cuda.nvrtc.getVersion()
    except (RuntimeError, OSError, ImportError):
        raise UnusableGpu(f"CuPy cannot find the CUDA compiler NVRTC ({_install(installed)})") from None
    return cupy


def check_compiler(cupy: Any, card: Card) -> None:
    """Raises UnusableGpu unless NVRTC knows the card. CuPy would compile for an older one, which may not load."""
    version, known = cupy.cuda.nvrtc.getVersion(), cupy.cuda.nvrtc.getSupportedArchs()
    if (target := 10 * card.capability[0] + card.capability[1]) in known:
        return
    if target < min(known):
        fix = f"uninstall this CuPy and {_install(12)}" if version[0] > 12 else "the card is too old"
    elif version < (12, 9):
        fix = "pip install --upgrade nvidia-cuda-nvrtc-cu12"
    elif version[0] == 12:
        fix = f"uninstall this CuPy and {_install(13)}"
    else:
        fix = "pip install --upgrade nvidia-cuda-nvrtc"
    raise UnusableGpu(
        f"NVRTC {_joined(version)} cannot compile for the {card.name}, "
        f"of compute capability {_joined(card.capability)} ({fix})"
    )


def describe_gpu(cupy: Any, card: Card) -> dict[str, Any]:
    return {
        "gpu": card.name,
        "gpu_number": card.number,
        "compute_capability": _joined(card.capability),
        "gpu_memory_bytes": card.memory_bytes,
        "versions": {
            "cuda_driver": _dotted(_number("cuDriverGetVersion")),
            "cuda_runtime": _dotted(cupy.cuda.runtime.runtimeGetVersion()),
            "nvrtc": _joined(cupy.cuda.nvrtc.getVersion()),
            "cupy": cupy.__version__,
        },
    }


def summary(error: BaseException) -> str:
    """Returns one line of a library's message: the first that names an error, if one does."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    return next((line for line in lines if "error" in line.lower()), lines[0]).rstrip(".")


def _install(cuda: int) -> str:
    return f"pip install 'aiida-gnep[cuda{cuda}]'"


def _dotted(version: int) -> str:
    return f"{version // 1000}.{version % 1000 // 10}"


def _joined(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
