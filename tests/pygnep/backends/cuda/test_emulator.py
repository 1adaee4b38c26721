"""That the emulator can tell right kernels from wrong ones, and that ours are clean under sanitizers."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from tests.pygnep.backends.cuda.stand_in import SANITIZERS

TOYS = """
namespace gnep {
extern "C" __global__ void __launch_bounds__(64) reverse(int offset, float* values) {
    __shared__ float copy[64];
    copy[threadIdx.x] = values[threadIdx.x];
    __syncthreads();
    values[threadIdx.x] = copy[63 - threadIdx.x] + offset;
}
extern "C" __global__ void __launch_bounds__(64) shuffle(int lanes, float* values) {
    if (threadIdx.x % 32 < lanes) values[threadIdx.x] = __shfl_down_sync(0xffffffffu, values[threadIdx.x], 3);
}
extern "C" __global__ void __launch_bounds__(64) vote(int threads, float* values) {
    if (threadIdx.x < threads) values[threadIdx.x] = __syncthreads_or(threadIdx.x == 40);
}
}
"""


@pytest.fixture
def toy(emulator, cupy):
    module = cupy.RawModule(code=TOYS, options=("--std=c++17",))

    def run(name, number, grid=(1,), block=(64,)):
        values = cupy.empty(64, "float32")
        values.set(np.arange(64, dtype="float32"))
        module.get_function(name)(grid, block, (number, values))
        return values.get().tolist()

    return run


def test_barriers_shuffles_and_shared_memory(toy, cupy):
    assert toy("reverse", np.int32(1)) == list(range(64, 0, -1))
    assert np.isnan(toy("reverse", np.int32(1), block=(32,))[:32]).all()
    assert toy("shuffle", np.int32(32)) == [i + 3 if i % 32 < 29 else i for i in range(64)]
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="only part of a warp"):
        toy("shuffle", np.int32(31))
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="only part of a block"):
        toy("vote", np.int32(32))
    assert toy("vote", np.int32(64)) == [1] * 64
    assert toy("vote", np.int32(64), block=(32,))[:32] == [0] * 32


def test_launch_limits_are_checked(toy, cupy):
    for limits in ({"block": (96,)}, {"grid": (1, 65536)}):
        with pytest.raises(cupy.cuda.driver.CUDADriverError, match="INVALID_VALUE"):
            toy("reverse", np.int32(1), **limits)


def test_no_kernel_of_cupy_itself_runs_here_so_the_other_tests_show_that_we_need_none(emulator, cupy):
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="INVALID_IMAGE"):
        cupy.zeros(3).fill(1)


def work_out(folder, jobs, flags=("-O1",), **variables):
    process = subprocess.run(
        [sys.executable, "-m", "tests.pygnep.backends.cuda.workout", folder, *flags],
        input=json.dumps([{"precision": "float64"} | job for job in jobs]),
        cwd=Path(__file__).parents[4],
        env=os.environ | {"OMP_NUM_THREADS": "1"} | variables,
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout), process.stderr


def kernel_lines():
    for path in files("pygnep.backends.kernels").joinpath("cuda").iterdir():
        for number, line in enumerate(path.read_text().splitlines(), 1):
            yield f"cuda/{path.name}:{number}", line


def test_removing_any_barrier_fails(build_folder, cupy):
    barriers = [place for place, line in kernel_lines() if "__syncthreads()" in line]
    (intact, *statuses), errors = work_out(build_folder, [{}, *({"skip": place} for place in barriers)])
    assert intact == 0, errors
    assert len(barriers) > 20
    assert [place for place, status in zip(barriers, statuses, strict=True) if status == 0] == []


def test_shifting_an_index_fails(build_folder, cupy):
    edits = [
        ("number >= pairs_before[Part::layer][type + 1]", "number > pairs_before[Part::layer][type + 1]"),
        ("min(tile_rows, rows - first)", "min(tile_rows - 1, rows - first)"),
        ("first_slot(middle) <= slot", "first_slot(middle) < slot"),
        ("for (int other = 1; other < warps", "for (int other = 2; other < warps"),
        ("round + 2 < seats", "round + 3 < seats"),
    ]
    assert all(sum(old in line for _, line in kernel_lines()) == 1 for old, _ in edits)
    (intact, *statuses), errors = work_out(build_folder, [{}, *({"edit": edit} for edit in edits)], ("-O0",))
    assert intact == 0, errors
    assert [edit for edit, status in zip(edits, statuses, strict=True) if status == 0] == []


def test_clean_under_sanitizers_which_do_see_an_overrun(build_folder, cupy):
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    overruns = [("if (i >= parameter_count)", "if (i > parameter_count)"), ("direction[most_rows]", "direction[9]")]
    statuses, errors = work_out(
        build_folder,
        [{}, {"precision": "float32"}, *({"edit": edit} for edit in overruns)],
        ("-O0", *SANITIZERS),
        LD_PRELOAD=" ".join(runtimes),
        ASAN_OPTIONS="detect_leaks=0:detect_stack_use_after_return=0:symbolize=0",
    )
    assert statuses == [0, 0, 1, 1], errors
    assert "heap-buffer-overflow" in errors
    assert "global-buffer-overflow" in errors


@pytest.fixture
def capture(emulator, cupy):
    """Captures the toy ``reverse`` with an offset of 1, and then whatever it is given to do with the toy's array."""
    kernel = cupy.RawModule(code=TOYS, options=("--std=c++17",)).get_function("reverse")
    values = cupy.zeros(64, "float32")

    def run(more):
        offset = np.array([(1,)], [("value", np.int32)])
        with cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            kernel((1,), (64,), (offset, values))
            offset["value"] = 50
            with suppress(RuntimeError):
                more(kernel, values)
            return stream.end_capture(), values

    return run


def test_a_graph_runs_only_when_it_is_launched_and_keeps_its_arguments(capture):
    graph, values = capture(lambda kernel, values: None)
    assert not values.get().any()
    graph.launch()
    graph.launch()
    assert values.get().tolist() == [2] * 64


@pytest.mark.parametrize("fault", ["wait", "download", "allocation", "legacy stream"])
def test_what_cannot_be_captured_spoils_a_capture(capture, cupy, fault):
    runtime, legacy, host = cupy.cuda.runtime, cupy.cuda.Stream.null, np.empty(1)
    faults = {
        "wait": lambda kernel, values: cupy.cuda.get_current_stream().synchronize(),
        "download": lambda kernel, values: runtime.memcpy(
            host.ctypes.data, values.data.ptr, 8, runtime.memcpyDeviceToHost
        ),
        "allocation": lambda kernel, values: runtime.malloc(8),
        "legacy stream": lambda kernel, values: kernel((1,), (64,), (np.int32(1), values), stream=legacy),
    }
    with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="StreamCaptureInvalidated"):
        capture(faults[fault])
