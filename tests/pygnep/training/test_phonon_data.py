"""Sets whose atoms are nearly at rest, as those made for phonons are."""

import json
import tarfile
from functools import cache

import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.optimize import BFGS

from pygnep import read_frames, train
from pygnep.errors import OutOfTimeError
from pygnep.training import defaults, job
from pygnep.training.committee import train_committee
from pygnep.training.phonon_data import is_phonon_data, rms_force
from tests.builders import displaced_frames, emt_frames, label_with
from tests.pygnep.training.support import calorine_force_rmse, write_folder

pytestmark = pytest.mark.slow

displaced = cache(displaced_frames)


def fit(path, keywords, frames, **options):
    return train(write_folder(path, keywords, train=frames), device="cpu", threads=1, **options)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"cutoff": [6.5, 5.5]}, {"architecture": "auto", "search_effort": 0}, {"validation_fraction": 0.2}],
    ids=str,
)
@pytest.mark.parametrize("lattices", [(3.59,), (3.52, 3.56, 3.6, 3.64, 3.68)], ids=["one volume", "five"])
def test_forces_are_fitted_within_two_per_cent_on_unseen_cells(tmp_path, keywords, lattices):
    errors = fit(tmp_path, keywords | {"epoch": 150}, displaced(15, 0, lattices))["errors"]["train"]
    unseen = displaced(3, 1, lattices)
    assert calorine_force_rmse(tmp_path / "nep.txt", unseen) < 0.02 * rms_force(unseen)
    assert errors["energy_rmse"] < 0.001
    assert errors["virial_rmse"] < 0.01


def test_a_crystal_that_is_barely_rattled_is_fitted_too(tmp_path):
    frames = displaced(12, 0, moved=32, width=0.015)
    assert not is_phonon_data(frames)
    result = fit(tmp_path, {"cutoff": [6.5, 5.5], "epoch": 100}, frames)
    assert result["errors"]["train"]["force_rmse"] < 0.02 * rms_force(frames)
    assert result["settings"]["start_lr"] == 0.02


def test_only_displaced_copies_with_small_forces_are_phonon_data():
    relaxed = []
    for frame in emt_frames(6, seed=3):
        atoms = frame.to_atoms()
        atoms.calc = EMT()
        BFGS(atoms, logfile=None).run(fmax=0.05)
        relaxed.append(label_with(EMT(), atoms))
    at_rest = [label_with(EMT(), bulk("Cu", a=lattice)) for lattice in (3.5, 3.6, 3.7)]
    assert rms_force(relaxed) < 0.05
    assert not any(map(is_phonon_data, (relaxed, at_rest, emt_frames(6, seed=3))))
    assert all(map(is_phonon_data, (displaced(1, 0), displaced(5, 0, (3.5, 3.7)), [*at_rest, *displaced(5, 0)])))


def test_the_users_own_values_and_the_papers_hold(tmp_path):
    own = {"cutoff": [8.0, 4.0], "lambda_f": 3.0, "start_lr": 0.015}
    assert own.items() <= fit(tmp_path / "own", own | {"epoch": 1}, displaced(3, 0))["settings"].items()
    paper = fit(tmp_path / "paper", {"recipe": "paper", "epoch": 1}, displaced(3, 0))["settings"]
    assert (paper["cutoff"], paper["lambda_f"], paper["start_lr"]) == ([8, 4], 2, 0.001)


def test_a_run_resumes_with_the_model_and_loss_that_it_began_with(tmp_path, monkeypatch):
    keywords, frames = {"epoch": 6, "validation_fraction": 0.2}, displaced(10, 0)
    with monkeypatch.context() as patch:
        patch.setattr(defaults, "force_emphasis", lambda frames: 1.0)
        patch.setattr(job, "default_model", lambda settings, frames: {})
        fit(tmp_path / "whole", keywords, frames)
        with pytest.raises(OutOfTimeError):
            fit(tmp_path / "parts", keywords, frames, max_seconds=0)
    assert train(tmp_path / "parts", device="cpu", threads=1, resume=True)["settings"]["cutoff"] == [8, 4]
    assert (tmp_path / "parts" / "nep.txt").read_bytes() == (tmp_path / "whole" / "nep.txt").read_bytes()


@cache
def vasp_cells(archive, folder):
    with tarfile.open(archive) as packed:
        packed.extractall(folder, filter="data")
    return [frame for path in sorted(folder.rglob("vasprun*.xml*")) if path.is_file() for frame in read_frames(path)]


@pytest.fixture
def silicon(shared_data, tmp_path_factory):
    def cells(name):
        archive = shared_data / "thermal" / name / "vasprun_xmls.tar.lzma"
        return vasp_cells(archive, tmp_path_factory.getbasetemp() / name)

    return cells


def assert_well_fitted(errors, frames):
    assert errors["force_rmse"] < 0.02 * rms_force(frames)
    assert errors["energy_rmse"] < 0.003
    assert errors["virial_rmse"] < 0.01


@pytest.mark.parametrize("keywords", [{}, {"cutoff": [6.5, 5.5]}], ids=str)
@pytest.mark.parametrize("name", ["si-conductivity", "si-expansion"])
def test_vasps_silicon_is_fitted_within_two_per_cent(silicon, tmp_path, name, keywords):
    frames = silicon(name)
    errors = fit(tmp_path, keywords, frames)["errors"]["train"]
    assert_well_fitted(errors, frames)
    assert calorine_force_rmse(tmp_path / "nep.txt", frames[::10]) < 0.02 * rms_force(frames[::10])


def test_a_search_a_committee_and_the_last_fit_keep_that_precision(silicon, tmp_path):
    frames = silicon("si-expansion")
    sets = {"train": frames[1:], "validation": frames[:1]}
    path = write_folder(tmp_path / "members", {"architecture": "auto"}, **sets)
    request = {"format_version": 1, "seeds": [1, 2], "fit": True, "search": None, "drop_outgrown": False}
    (path / "committee.json").write_text(json.dumps(request))
    train_committee(path, "cpu", 1, None)
    members = [str(path / f"seed_{seed}" / "nep.txt") for seed in (1, 2)]
    keywords = {"architecture": "auto", "initial_model": members[0], "refit": 1, "teachers": members}
    result = train(write_folder(tmp_path, keywords, **sets), device="cpu", threads=1)
    assert_well_fitted(result["errors"]["train"], frames)
    assert calorine_force_rmse(tmp_path / "nep.txt", frames) < 0.02 * rms_force(frames)
