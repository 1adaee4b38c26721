"""Everything worth knowing from a machine with an NVIDIA card, in under eight minutes, without AiiDA or a network.

It runs the self-test and the gpu tests, and times the card beside this machine's CPU. Each part is a process with a
time limit, so a failure or a hang costs only that part. If pygnep is not installed, it is built from this tree.
"""

# Only the standard library is imported here, so that the command can say what else the machine lacks.
import argparse
import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
TOTAL_SECONDS = 460
RESERVED_SECONDS = 10
"""Each part is sure of this much time, whatever happens before it."""
PACKAGES = (
    "ase",
    "chardet",
    "click",
    "cupy",
    "filelock",
    "numpy",
    "pydantic",
    "pytest",
    "scipy",
    "threadpoolctl",
    "vesin",
    "xopen",
)
BUILD_PACKAGES = ("pip", "scikit_build_core", "nanobind")
TASKS = ("fit", "committee", "prediction", "search")
PIP_INSTALL = (sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-compile")
PYTEST = (sys.executable, "-m", "pytest", "-q", "--tb=short", "--disable-warnings", "-p", "no:cacheprovider")
IMPORT_ALL = """
import importlib, sys
for name in sys.argv[1:]:
    try:
        importlib.import_module(name)
    except Exception as error:
        print(getattr(error, "name", None) or name)
"""


class Part(NamedTuple):
    name: str
    command: Sequence[object]
    most_seconds: float
    variables: Mapping[str, str] = {}
    proof: str = ""
    """Its last line must hold this, since pytest also succeeds when it skips every test."""


class Outcome(NamedTuple):
    status: str
    seconds: float
    last_line: str


def run(part: Part, seconds: float | None) -> Outcome:
    """Runs a part and prints its output. After ``seconds`` it is killed, with all that it started."""
    print(f"\n== {part.name}", flush=True)
    started, variables = time.monotonic(), {**os.environ, "PYTHONUNBUFFERED": "1", **part.variables}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            [str(word) for word in part.command],
            cwd=ROOT,
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = "FAILED" if process.wait(seconds) else "ok"
        except subprocess.TimeoutExpired:
            status = "TIMED OUT"
        finally:
            # A process that is stuck in the driver may never end.
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGKILL)
                process.wait(1)
        log.seek(0)
        output = log.read().strip()
    print(output, flush=True)
    last_line = output.rpartition("\n")[2]
    if status == "ok" and part.proof not in last_line:
        status = "FAILED"
    return Outcome(status, time.monotonic() - started, last_line)


def run_all(parts: Sequence[Part], deadline: float | None) -> dict[str, Outcome]:
    """Runs every part by the ``deadline``, which is on the monotonic clock. With None, no part has a limit."""
    outcomes = {}
    for later, part in zip(reversed(range(len(parts))), parts, strict=True):
        seconds = deadline and min(part.most_seconds, deadline - time.monotonic() - later * RESERVED_SECONDS)
        outcomes[part.name] = run(part, seconds)
    return outcomes


def lacking(arguments: argparse.Namespace, must_build: bool) -> Iterator[str]:
    if not arguments.emulate:
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            yield "an NVIDIA driver (--emulate rehearses without one)"
    names = [*PACKAGES, *BUILD_PACKAGES] if must_build else PACKAGES
    if missing := subprocess.check_output([sys.executable, "-c", IMPORT_ALL, *names], text=True).split():
        yield f"the Python packages {', '.join(dict.fromkeys(missing))} (install them, or bring them with --wheels)"
    for program in ("cmake", "c++") if must_build else ():
        if not shutil.which(program):
            yield f"{program}, to build pygnep"
    for program in (arguments.gnep, arguments.gpumd):
        if program and not shutil.which(program):
            yield f"an executable at {program}"
    if arguments.data:
        yield from (str(path) for name in ("train", "test") if not (path := arguments.data / f"{name}.xyz").is_file())


def parts_for(arguments: argparse.Namespace) -> Iterator[Part]:
    """Yields the parts, with those that say most first."""
    own = [sys.executable, ROOT / "benchmarks/card_parts.py"]
    own += ["--emulate", arguments.emulate] if arguments.emulate else []
    own += ["--data", arguments.data] if arguments.data else []
    yield Part("self-test", [*own, "selftest"], 90)

    tests = [*PYTEST, "-m", "gpu", "tests/pygnep/backends/cuda"]
    if arguments.emulate:
        tests += ["-k", "array_form and radial and adam"]
    elif find_spec("xdist"):
        tests += ["-n", "4"]  # most of their time is spent compiling
    yield Part("gpu tests", tests, 150, {"PYGNEP_JOBS_PER_GPU": "8"}, proof="passed")

    if arguments.gpumd:
        variables = {"AIIDA_GNEP_GPUMD": str(arguments.gpumd), "AIIDA_GNEP_GPUMD_VERSION": arguments.gpumd_version}
        yield Part("GPUMD tests", [*PYTEST, "tests/pygnep/simulation/test_gpumd_engine.py"], 60, variables, "passed")
    for size in ("tiny",) if arguments.emulate else ("small", "large"):
        for task in TASKS:
            yield Part(f"{task}, {size} set", [*own, task, "--size", size], 120 if task == "search" else 60)
        if arguments.gnep:
            yield Part(f"race with gnep, {size} set", [*own, "race", "--size", size, "--gnep", arguments.gnep], 80)


def print_table(outcomes: Mapping[str, Outcome], emulated: bool) -> None:
    print("\n| Part | Status | Seconds | Result |\n|---|---|--:|---|")
    for name, (status, seconds, last_line) in outcomes.items():
        print(f"| {name} | {status} | {seconds:.0f} | {last_line[:160]} |")
    if emulated:
        print("\nThe card was emulated on the CPU, so these times say nothing of a GPU.")


def parse_arguments() -> argparse.Namespace:
    def path(text: str) -> Path:
        return Path(text).absolute()

    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--gnep", type=path, help="GPUMD's gnep, which is raced to its final test errors")
    options.add_argument("--gpumd", type=path, help="GPUMD's gpumd, which our GPUMD tests are run on")
    options.add_argument("--gpumd-version", default="5", help="the version of that gpumd (default: 5)")
    options.add_argument("--data", type=path, help="a folder with train.xyz and test.xyz (default: examples/sbte)")
    options.add_argument("--wheels", type=path, help="a folder of wheels that the machine lacks, used for this run")
    options.add_argument("--emulate", type=path, metavar="FOLDER", help="rehearse on the emulator, compiling there")
    return options.parse_args()


def main(scratch: str) -> int:
    arguments, deadline = parse_arguments(), time.monotonic() + TOTAL_SECONDS
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [scratch, os.environ.get("PYTHONPATH")]))
    if arguments.wheels:
        if not (wheels := sorted(arguments.wheels.glob("*.whl"))):
            sys.exit(f"{arguments.wheels} holds no wheel.")
        if run(Part("wheels", [*PIP_INSTALL, "--target", scratch, *wheels], 60), 60).status != "ok":
            sys.exit("The wheels could not be installed. They must be for this machine's Python and processor.")
    must_build = not find_spec("pygnep")
    if missing := list(lacking(arguments, must_build)):
        sys.exit("\n- ".join(["This machine lacks:", *missing]))
    outcomes = {}
    if must_build:
        command = [
            *PIP_INSTALL,
            "--no-build-isolation",
            "-Cbuild-dir=build/card",
            "--upgrade",
            "--target",
            scratch,
            ".",
        ]
        outcomes = run_all([Part("build", command, 200)], None if arguments.emulate else deadline)
    if all(outcome.status == "ok" for outcome in outcomes.values()):
        outcomes |= run_all(list(parts_for(arguments)), None if arguments.emulate else deadline)
    print_table(outcomes, bool(arguments.emulate))
    return int(any(outcome.status != "ok" for outcome in outcomes.values()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(folder))
