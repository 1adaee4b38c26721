"""``benchmarks/card.py``, the one command for a machine with a card."""

import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

SCRIPT = Path(__file__).parents[4] / "benchmarks/card.py"
# It checks that gnep would know each keyword, and reports errors that any fit undercuts.
GNEP = """#!/bin/sh
grep -Ev '^(type|cutoff|n_max|basis_size|l_max|neuron|epoch) ' gnep.in && exit 1
printf '1 9 9 9 9 9 9 9 0.001 20.0\\n2 9 9 9 9 5.0 7.0 9 0.001 40.0\\n3 9 9' > loss.out
"""


def card(folder, *arguments, without):
    """Runs the command in a Python that cannot import some packages."""
    (folder / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({without}))")
    variables = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1", "PYGNEP_LOCK_DIR": str(folder)}
    return subprocess.run([sys.executable, SCRIPT, *arguments], env=variables, capture_output=True, text=True)


def test_it_runs_to_its_end_on_the_emulator_without_aiida(emulator, build_folder, tmp_path):
    (gnep := tmp_path / "gnep").write_text(GNEP)
    gnep.chmod(0o755)
    process = card(tmp_path, "--emulate", build_folder, "--gnep", gnep, without=["aiida", "aiida_gnep"])
    assert process.returncode == 0, process.stdout + process.stderr
    *_, table, caveat = process.stdout.split("\n\n")
    rows = {cells[1].split(",")[0].strip(): cells[4] for row in table.split("\n")[2:] if (cells := row.split("|"))}
    assert list(rows) == ["self-test", "gpu tests", "fit", "committee", "prediction", "search", "race with gnep"]
    assert "1 passed" in rows["gpu tests"]
    assert "gnep 40.00 s for 2 of 2 epochs (5000.0 meV/atom, 7000 meV/Å), ours" in rows["race with gnep"]
    for task in ("prediction", "search"):
        on_card, _, on_cpu = rows[task].split()[-4:-1]
        assert float(on_card) == pytest.approx(float(on_cpu), abs=0.11)
    assert "say nothing of a GPU" in caveat


def test_it_says_all_that_the_machine_lacks_before_it_runs_anything(tmp_path):
    process = card(tmp_path, "--gnep", tmp_path / "absent", without=["ase", "vesin", "cupy", "numpy"])
    assert (process.returncode, process.stdout) == (1, "")
    assert "the Python packages ase, cupy, numpy, " in process.stderr
    assert f"an executable at {tmp_path}/absent" in process.stderr
    assert "Traceback" not in process.stderr


def test_it_carries_on_after_a_crash_or_a_hang_and_does_not_take_skipped_tests_for_passed(tmp_path):
    script = runpy.run_path(str(SCRIPT))
    part, marker = script["Part"], f"1000.{os.getpid()}"
    parts = [
        part("crash", ["sh", "-c", "echo wrong; kill -KILL $$"], 600),
        part("hang", ["sh", "-c", f"sleep {marker} & wait"], 0.3),
        part("skips", ["echo", "9 skipped"], 600, proof="passed"),
        part("last", ["echo", "9 passed"], 600, proof="passed"),
    ]
    outcomes = script["run_all"](parts, time.monotonic() + 600)
    assert [outcome.status for outcome in outcomes.values()] == ["FAILED", "TIMED OUT", "FAILED", "ok"]
    assert outcomes["crash"].last_line == "wrong"
    sleepers = [each for each in psutil.process_iter(["cmdline"]) if marker in (each.info["cmdline"] or [])]
    assert psutil.wait_procs(sleepers, 30)[1] == []
