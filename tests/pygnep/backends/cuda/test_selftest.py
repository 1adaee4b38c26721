"""``pygnep selftest``."""

from dataclasses import replace

import pytest
from click.testing import CliRunner

from pygnep.backends.cuda import discovery
from pygnep.cli import main
from pygnep.model import Zbl
from pygnep.training import selftest
from tests.pygnep.backends.cuda.support import model_named


@pytest.fixture
def short_selftest(monkeypatch):
    shape = replace(model_named("plain").architecture, zbl=Zbl(1.5, 3.0))
    monkeypatch.setattr(selftest, "WORKLOAD", selftest.Workload(shape, 8, (2, 1, 1), 4, (1,), 0.0))
    return lambda device: CliRunner().invoke(main, ["selftest", "--device", device, "--threads", "1"])


def test_selftest_passes_with_a_report_that_fits_on_a_screen(any_gpu, stand_in_machine, short_selftest):
    if stand_in_machine:
        stand_in_machine.with_nvrtc = True  # so that one test goes the whole of CuPy's way
    outcome = short_selftest("cuda")
    assert outcome.exit_code == 0, outcome.output
    assert outcome.output.count("  ok\n") == 16
    for part in ("aiida-gnep 0.", "compute capability", "cuda_driver", "nvrtc", "with ZBL", "batch 1, 4 seeds"):
        assert part in outcome.output
    assert outcome.output.endswith("please send us this report.\n")
    assert outcome.output.count("\n") < 34


def test_selftest_says_that_it_did_not_test_a_gpu(monkeypatch, short_selftest):
    monkeypatch.setattr(discovery, "has_driver", lambda: False)
    lines = short_selftest("auto").output.splitlines()
    assert lines[1] == "Device: cpu, since this machine has no NVIDIA driver."
    assert lines[-1] == "The device 'cpu' passed."


def test_selftest_fails_on_a_wrong_update(emulator, short_selftest):
    emulator.edit = lambda code: code.replace("S(shrink) - direction", "S(shrink) + direction")
    outcome = short_selftest("cuda")
    assert outcome.exit_code == 3
    assert "This device is wrong in: force error after a fit with adam" in outcome.output
