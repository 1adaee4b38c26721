import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import write
from click.testing import CliRunner

from pygnep import train, write_extxyz
from pygnep.cli import main
from pygnep.extrapolation import RANGE_FILE, format_range
from tests.builders import label_with


def warm_copper(count, seed):
    rng, frames = np.random.default_rng(seed), []
    for _ in range(count):
        atoms = bulk("Cu", a=rng.uniform(3.52, 3.7), cubic=True) * (2, 2, 1)
        atoms.rattle(rng.uniform(0.03, 0.12), rng=rng)
        frames.append(label_with(EMT(), atoms))
    return frames


@pytest.fixture(scope="session")
def copper(tmp_path_factory):
    """A folder with crystal.xyz, and a nep.txt with its range that knows only EMT's warm copper crystal."""
    folder, frames, texts = tmp_path_factory.mktemp("copper"), warm_copper(40, 1), []
    write(folder / "crystal.xyz", bulk("Cu", a=3.6, cubic=True))
    write_extxyz(folder / "train.xyz", frames)
    for seed in (1, 2, 3):
        (folder / "gnep.in").write_text(f"cutoff 5 4\nn_max 4 3\nl_max 3\nneuron 12\nzbl 2\nepoch 80\nseed {seed}\n")
        train(folder, device="cpu", threads=1)
        texts.append((folder / "nep.txt").read_text())
    (folder / RANGE_FILE).write_text(format_range(texts[-1], texts, frames, warm_copper(10, 2)))
    return folder


@pytest.fixture
def pygnep(copper, tmp_path, monkeypatch):
    """Runs a command in a folder with the files of ``copper``, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for name in ("nep.txt", RANGE_FILE, "crystal.xyz"):
        (tmp_path / name).write_bytes((copper / name).read_bytes())

    def run(words, status=0):
        result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run
