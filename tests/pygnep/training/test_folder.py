"""No run destroys a file that it did not write."""

import json
import shutil
from contextlib import suppress

import pytest
from click.testing import CliRunner

from pygnep import train
from pygnep.cli import main
from pygnep.errors import GnepError, OutOfTimeError
from pygnep.training.committee import train_committee
from pygnep.training.trainer import Trainer
from tests.builders import emt_frames
from tests.pygnep.training.support import write_folder

FRAMES = emt_frames(6, seed=2, rattle=0.1)
TINY = {"cutoff": [4.5, 4], "n_max": [2, 2], "l_max": 2, "neuron": 4, "epoch": 3}
USERS_FILES = (
    *("nep.txt", "nep.previous.txt", "nep.failed.txt", "loss.out", "result.json", "search.json", "stage.txt"),
    *("checkpoint.npz", "energy_train.out", "force_test.out", "descriptor.out", "previous_1"),
)


def contents(path):
    return {file.read_bytes() for file in path.rglob("*") if file.is_file() and file.name != "gnep.in"}


def fill(path):
    path.mkdir(exist_ok=True)
    for name in USERS_FILES:
        (path / name).write_text(f"the user's own {path.name}/{name}")


def run(path, keywords, **options):
    return train(write_folder(path, keywords, train=FRAMES), device="cpu", threads=1, **options)


def test_no_run_in_a_long_row_loses_anything(tmp_path):
    fill(tmp_path)
    for keywords, options in [
        (TINY | {"patience": 1}, {}),
        (TINY, {}),
        (TINY | {"seed": 1}, {}),
        (TINY | {"seed": 2}, {"resume": True}),
        ({"prediction": 1, "output_descriptor": 1}, {}),
        (TINY | {"seed": 4}, {"resume": True}),
        (TINY | {"architecture": "auto", "search_effort": 0}, {"max_seconds": 0}),
        (TINY | {"start_lr": 1e30}, {}),
        (TINY | {"seed": 3}, {}),
    ]:
        before = contents(tmp_path)
        with suppress(GnepError):
            run(tmp_path, keywords, **options)
        assert before <= contents(tmp_path), keywords
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "finished"


def test_an_earlier_runs_files_stay_together_and_none_poses_as_the_new_runs(tmp_path):
    write_folder(tmp_path, TINY, test=emt_frames(2, seed=9))
    run(tmp_path, TINY)
    first = {file.name: file.read_bytes() for file in tmp_path.iterdir() if file.suffix not in (".in", ".xyz")}
    (tmp_path / "test.xyz").unlink()
    assert "The files that this run replaces are kept in previous_1." in run(tmp_path, TINY | {"seed": 1})["notices"]
    assert {file.name: file.read_bytes() for file in (tmp_path / "previous_1").iterdir()} == first
    assert (tmp_path / "nep.previous.txt").read_bytes() == first["nep.txt"]
    assert not (tmp_path / "force_test.out").exists()


def test_an_interrupted_run_loses_nothing(tmp_path, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    fill(tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(Trainer, "run_epoch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, TINY)
    assert before <= contents(tmp_path)


def test_resuming_keeps_no_copy_of_its_own_files_but_keeps_what_was_put_in_their_place(tmp_path):
    for _ in range(2):
        with pytest.raises(OutOfTimeError):
            run(tmp_path, TINY, resume=True, max_seconds=0)
    assert not list(tmp_path.glob("*previous*"))
    (tmp_path / "nep.txt").write_text("another potential")
    run(tmp_path, TINY, resume=True)
    assert [file.read_text() for file in (tmp_path / "previous_1").iterdir()] == ["another potential"]


def test_a_committee_loses_nothing(tmp_path):
    for folder in (tmp_path, tmp_path / "seed_1"):
        fill(folder)
    write_folder(tmp_path, TINY | {"architecture": "auto", "search_effort": 0}, train=FRAMES)
    request = {"format_version": 1, "seeds": [1, 2], "fit": True, "search": None, "drop_outgrown": False}
    (tmp_path / "committee.json").write_text(json.dumps(request))
    for _ in range(2):
        before = contents(tmp_path)
        train_committee(tmp_path, "cpu", 2, None)
        assert before <= contents(tmp_path)


def test_predict_keeps_the_file_that_it_replaces(tmp_path, emt_potential):
    write_folder(tmp_path, {}, train=FRAMES)
    shutil.copy(emt_potential, tmp_path / "nep.txt")
    (tmp_path / "labels.xyz").write_text("a week of DFT")
    arguments = [tmp_path / "nep.txt", tmp_path / "train.xyz", "-o", tmp_path / "labels.xyz", "--device", "cpu"]
    for _ in range(2):
        assert CliRunner().invoke(main, ["predict", *map(str, arguments)]).exit_code == 0
    assert (tmp_path / "previous_1" / "labels.xyz").read_text() == "a week of DFT"
    assert (tmp_path / "labels.xyz").read_text().count("Lattice") == len(FRAMES)
