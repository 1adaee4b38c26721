"""A machine with GPUs, made of the real CuPy over stand-ins for the driver and the runtime, and the emulator.

The driver is a real ``libcuda.so.1``. NVIDIA's runtime needs NVIDIA's driver, so the few of its functions that touch a
card are ours too: they take their places in the table through which CuPy calls them. A card's machine code is what g++
makes of the source that CuPy compiles.
"""

import atexit
import ctypes
import hashlib
import os
import re
import subprocess
import sys
import traceback
from collections import Counter
from ctypes import c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from itertools import count
from pathlib import Path

SOURCES = Path(__file__).with_name("emulator")
SANITIZERS = (
    "-fsanitize=address,signed-integer-overflow,integer-divide-by-zero,float-cast-overflow",
    "-fsanitize-sections=shared_memory",
    "-fno-sanitize-recover=all",
)
# The driver and the runtime number these alike.
INVALID_VALUE, OUT_OF_MEMORY, UNAVAILABLE, NO_DEVICE, NOT_FOUND = 1, 2, 46, 100, 500
INVALID_IMAGE, ILLEGAL_ADDRESS, LAUNCH_FAILED, UNKNOWN = 200, 700, 719, 999
ILLEGAL_STATE, STREAM_CAPTURE_UNSUPPORTED, STREAM_CAPTURE_INVALIDATED = 401, 900, 901
_NAMES = {value: f"CUDA_ERROR_{name}".encode() for name, value in dict(globals()).items() if type(value) is int}
_TO_CARD, _TO_HOST = 1, 2
_MOST_CARDS = 2
_DEFAULT_STREAMS = (0, 1, 2)
# A real driver allows a little more, such as copies on the captured stream.
_ALLOWED_IN_CAPTURE = {
    *("cuLaunchKernel", "cudaStreamEndCapture", "cudaStreamIsCapturing", "cuCtxGetCurrent"),
    *("cudaGetDevice", "cudaSetDevice", "cudaGetLastError", "cuGetErrorName", "cuGetErrorString"),
}

_libc = ctypes.CDLL(None)
_libc.malloc.restype = c_void_p


class BuildError(Exception):
    pass


def build(folder, text, flags):
    """The path of a shared library. Workers that share the folder share the work."""
    headers = [path.read_text() for path in sorted(SOURCES.iterdir())]
    library = Path(folder) / f"{hashlib.sha256(repr((text, flags, headers)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        scratch = library.with_suffix(f".{os.getpid()}")
        command = ["g++", "-shared", "-fPIC", "-std=c++17", f"-I{SOURCES}", *flags, "-x", "c++", "-", "-o", scratch]
        variables = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        compiler = subprocess.run(command, input=text, capture_output=True, text=True, env=variables)
        if compiler.returncode:
            raise BuildError(compiler.stderr)
        scratch.replace(library)
    return str(library)


class _Kernel(ctypes.Structure):
    _fields_ = [("code", c_void_p * 3), ("most_threads", c_int), ("argument_bytes", c_int * 8)]


class _Capture:
    """The launches of a graph, each with a copy of its arguments."""

    def __init__(self, stream, card):
        self.stream, self.card, self.launches, self.is_valid = stream, card, [], True


def _put(address, value, kind=c_int):
    kind.from_address(address).value = value


class Machine:
    """There is one in a process, and it has no cards until ``reset`` gives it some.

    Each method ``cu...`` is a function of CUDA's, and returns None for success. An ``int`` argument has 32 bits.
    """

    def __init__(self, folder):
        self.folder, self._card, self._allocations, self._kernels, self._modules = folder, 0, {}, [], []
        self._streams, self._graphs, self._capture, self._handles = {}, {}, None, count(100)
        self.reset(cards=0)
        scheduler = build(folder, '#include "scheduler.cpp"', ("-O2", "-fcf-protection=none"))
        self.scheduler = ctypes.CDLL(scheduler, ctypes.RTLD_GLOBAL)
        self.scheduler.launch.restype = c_char_p

    def reset(self, cards=1):
        """These are for tests to set and to watch."""
        self.capabilities = [(8, 0)] * cards
        self.driver_version = 12040
        self.memory, self.taken = 2 << 30, 0
        """Of each card, and how much of that another process took after we had asked what is free."""
        self.failures, self.calls_before_failure = {}, 0
        """The status that a function returns, by its name, or by its name and the card."""
        self.flags, self.edit, self.with_nvrtc, self.descending = ("-O1",), None, False, False
        self.replayed = lambda launches: launches
        """Which of a graph's launches are carried out."""
        self.calls = Counter()
        """Uploads, downloads and waits, and launches by the name of their kernel."""
        self.launches_on, self.calls_of = Counter(), Counter()
        """By card, and by CUDA's function."""
        self._complaint = b""

    def used_bytes(self, card=0):
        return sum(size for owner, size in self._allocations.values() if owner == card)

    def answer(self, name, words):
        name = name.decode()
        self.calls_of[name] += 1
        if status := self.failures.get(name) or self.failures.get((name, self._card)):
            if not self.calls_before_failure:
                return status
            self.calls_before_failure -= 1
        if self._capture and name not in _ALLOWED_IN_CAPTURE:
            return self._spoil_capture()
        try:
            function = getattr(self, name)
            parameters = function.__code__.co_varnames[1 : function.__code__.co_argcount]
            narrow = [each in function.__annotations__ for each in parameters]
            return function(*(c_int(words[i]).value if cut else words[i] for i, cut in enumerate(narrow))) or 0
        except BaseException:  # it cannot pass through C
            traceback.print_exc()
            return UNKNOWN

    def compile(self, source):
        """A module's image."""
        source = self.edit(source) if self.edit else source
        kernels = re.findall(r'extern "C" __global__ void __launch_bounds__\((\w+)[, \d]*\)\s+(\w+)\(', source)
        text = "\n".join(['#include "cuda.h"', source, *(f"EXPORT_KERNEL({name}, {most})" for most, name in kernels)])
        return b"emulated " + build(self.folder, text, ("-fvisibility=hidden", *self.flags)).encode() + b"\0"

    def cuInit(self):
        return None if self.capabilities else NO_DEVICE

    def cuGetExportTable(self):
        return NOT_FOUND  # NVRTC asks for the driver's cache, and does without

    def cuDriverGetVersion(self, out):
        _put(out, self.driver_version)

    def cuDeviceGetCount(self, out):
        _put(out, len(self.capabilities))
        return self.cuInit()

    def cuDeviceGet(self, out, card: int):
        _put(out, card)

    def cuDeviceGetUuid_v2(self, out, card: int):
        ctypes.memset(out, card, 16)

    def cuDeviceGetName(self, out, room: int):
        _put(out, b"emulator", ctypes.c_char * room)

    def cuDeviceTotalMem_v2(self, out):
        _put(out, self.memory, c_size_t)

    def cuDeviceGetAttribute(self, out, attribute: int, card: int):
        _put(out, self.capabilities[card][{75: 0, 76: 1}[attribute]])

    def cuCtxGetCurrent(self, out):
        _put(out, 1 + self._card, c_void_p)

    def cuGetErrorName(self, status: int, out):
        _put(out, _NAMES[status], c_char_p)

    def cuGetErrorString(self, status: int, out):
        _put(out, b"out of memory" if status == OUT_OF_MEMORY else self._complaint, c_char_p)

    def cuModuleLoadData(self, out, image):
        kind, _, path = ctypes.string_at(image).partition(b" ")
        if kind != b"emulated":  # such as a kernel of CuPy's own
            return INVALID_IMAGE
        self._modules.append((ctypes.CDLL(path.decode()), self._card))
        return _put(out, len(self._modules), c_void_p)

    def cuModuleUnload(self):
        pass

    def cuModuleGetFunction(self, out, module, name):
        (library, card), name = self._modules[module - 1], ctypes.string_at(name).decode()
        if not hasattr(library, f"kernel_{name}"):
            return NOT_FOUND
        self._kernels.append((name, _Kernel.in_dll(library, f"kernel_{name}"), card))
        return _put(out, len(self._kernels), c_void_p)

    def cuLaunchKernel(self, handle, x: int, y: int, z: int, threads: int, rows: int, layers: int, _, stream, values):
        kernel, card = self._kernels[handle - 1][1:]
        grid_fits = min(x, y, z) > 0 and max(y, z) <= 65535
        block_fits = 0 < threads <= kernel.most_threads and threads % 32 == 0 and rows == layers == 1
        if not (grid_fits and block_fits and card == self._card):
            return INVALID_VALUE
        sizes = [size for size in kernel.argument_bytes if size]
        sources = zip((c_void_p * len(sizes)).from_address(values), sizes, strict=True)
        arguments = [ctypes.create_string_buffer(ctypes.string_at(*source)) for source in sources]
        launch = (handle, (ctypes.c_uint * 3)(x, y, z), threads, arguments)
        if not self._capture:
            # Nothing here models the order between streams, so all work must be on one.
            return self._run(*launch) if stream in _DEFAULT_STREAMS else INVALID_VALUE
        if stream != self._capture.stream:
            return self._spoil_capture()
        self._capture.launches.append(launch)
        return None if self._capture.is_valid else STREAM_CAPTURE_INVALIDATED

    def _run(self, handle, grid, threads, arguments):
        name, kernel, card = self._kernels[handle - 1]
        self.calls[name] += 1
        self.launches_on[card] += 1
        values = (c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        self._complaint = self.scheduler.launch(ctypes.byref(kernel), grid, threads, values, self.descending)
        self._complaint = self._complaint or b""
        return LAUNCH_FAILED if self._complaint else None

    cudaDriverGetVersion, cudaDeviceGetAttribute = cuDriverGetVersion, cuDeviceGetAttribute

    def cudaGetDeviceCount(self, out):
        _put(out, _MOST_CARDS)  # CuPy asks once, to size its tables

    def cudaGetLastError(self):
        pass

    def cudaGetDevice(self, out):
        _put(out, self._card)

    def cudaSetDevice(self, card: int):
        self._card = card

    def cudaMemGetInfo(self, free, total):
        _put(free, max(self.memory - self.used_bytes(self._card), 0), c_size_t)
        _put(total, self.memory, c_size_t)

    def cudaMalloc(self, out, size):
        if self.used_bytes(self._card) + size > self.memory - self.taken:
            return OUT_OF_MEMORY
        address = _libc.malloc(c_size_t(size))
        ctypes.memset(address, 0xFF, size)  # NaN, or -1
        self._allocations[address] = (self._card, size)
        return _put(out, address, c_void_p)

    def cudaFree(self, address):
        if address:
            del self._allocations[address]
            _libc.free(c_void_p(address))

    def _on_card(self, address, size):
        spans = list(self._allocations.items())
        return any(at <= address <= at + room - size and card == self._card for at, (card, room) in spans)

    def cudaMemcpyAsync(self, target, source, size, kind: int):
        if (self._on_card(target, size), self._on_card(source, size)) != (kind != _TO_HOST, kind != _TO_CARD):
            return INVALID_VALUE
        if kind in (_TO_CARD, _TO_HOST):
            self.calls["upload" if kind == _TO_CARD else "download"] += 1
        ctypes.memmove(target, source, size)
        return None

    cudaMemcpy = cudaMemcpyAsync

    def cudaMemsetAsync(self, target, byte: int, size):
        if not self._on_card(target, size):
            return INVALID_VALUE
        ctypes.memset(target, byte, size)
        return None

    def cudaStreamSynchronize(self):
        self.calls["wait"] += 1

    def cudaStreamIsCapturing(self, stream, out):
        is_capturing = self._capture and self._capture.stream == stream
        _put(out, (1 if self._capture.is_valid else 2) if is_capturing else 0)

    def cudaStreamCreateWithPriority(self, out):
        self._streams[stream := next(self._handles)] = self._card
        _put(out, stream, c_void_p)

    def cudaStreamDestroy(self, stream):
        del self._streams[stream]

    def cudaStreamBeginCapture(self, stream):
        if self._streams.get(stream) != self._card:
            return STREAM_CAPTURE_UNSUPPORTED
        self._capture = _Capture(stream, self._card)
        return None

    def _spoil_capture(self):
        self._capture.is_valid = False
        return STREAM_CAPTURE_UNSUPPORTED

    def cudaStreamEndCapture(self, stream, out):
        if not self._capture or self._capture.stream != stream:
            return ILLEGAL_STATE
        capture, self._capture = self._capture, None
        return self._keep_graph(capture, out) if capture.is_valid else STREAM_CAPTURE_INVALIDATED

    def _keep_graph(self, capture, out):
        self._graphs[graph := next(self._handles)] = capture
        _put(out, graph, c_void_p)

    def cudaGraphInstantiate(self, out, graph):
        self._keep_graph(self._graphs[graph], out)

    def cudaGraphLaunch(self, graph, stream):
        if self._graphs[graph].card != self._card or stream not in _DEFAULT_STREAMS:
            return INVALID_VALUE
        return next(filter(None, (self._run(*each) for each in self.replayed(self._graphs[graph].launches))), None)

    def cudaGraphDestroy(self, graph):
        del self._graphs[graph]

    cudaGraphExecDestroy = cudaGraphDestroy


@cache
def install(folder):
    """Must come before CuPy is imported, and cannot be undone."""
    assert "cupy" not in sys.modules, "a library has imported CuPy: keep it from that, as tests/conftest.py does vesin"
    machine, names = Machine(folder), [name for name in vars(Machine) if name.startswith("cu")]
    text = "\n".join(['#include "driver.cpp"', *(f"FORWARD({name})" for name in names)])
    driver = ctypes.CDLL(build(folder, text, ("-Wl,-soname,libcuda.so.1",)))
    machine.callback = ctypes.CFUNCTYPE(c_int, c_char_p, ctypes.POINTER(ctypes.c_uint64))(machine.answer)
    answer = c_void_p.in_dll(driver, "answer")
    answer.value = ctypes.cast(machine.callback, c_void_p).value
    atexit.register(setattr, answer, "value", None)

    from cuda.bindings import cyruntime

    table, api = cyruntime.__pyx_capi__, ctypes.pythonapi
    for name in set(names) & set(table):
        api.PyCapsule_SetPointer(ctypes.py_object(table[name]), getattr(driver, name))

    from cupy.cuda import compiler

    with_nvrtc = compiler._NVRTCProgram.compile

    def compile_program(program, options=(), log_stream=None):
        if not machine.capabilities or machine.with_nvrtc:
            compiled = with_nvrtc(program, options, log_stream)
            if not machine.capabilities:
                return compiled
        if "namespace gnep" not in program.src:
            return b"not ours\0", None
        try:
            return machine.compile(program.src), None
        except BuildError as error:
            raise compiler.CompileException(str(error), program.src, program.name, options) from None

    compiler._NVRTCProgram.compile = compile_program
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # a real card must never be given these images
    return machine
