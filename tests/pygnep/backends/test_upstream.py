"""Predictions against those that GPUMD's own programs wrote, within the tolerances that come with the files."""

import shutil

import numpy as np
import pytest
from ase import Atoms, io

from pygnep import NEPCalculator, train
from pygnep.backends.choice import create_engine
from pygnep.backends.predict import Evaluator, predict
from pygnep.formats.extxyz.files import read_extxyz
from pygnep.formats.nep_txt import format_nep, parse_nep, read_nep
from pygnep.frames import Frame
from tests.oracle import six

ENERGY, FORCE, VIRIAL = 2e-5, 1e-4, 2e-5
TABLES = {"energy": ENERGY, "force": FORCE, "virial": VIRIAL, "stress": 1e-4}
GNEP_BATCH_ORDER = [14, 9, 18, 6, 19, 4, 13, 2, 7, 0, 16, 5, 23, 12, 10, 8, 3, 11, 1, 24, 22, 21, 20, 17, 15]

both_precisions = pytest.mark.parametrize("precision", ["float32", "float64"])


def close(ours, theirs, tolerance):
    np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)


@both_precisions
@pytest.mark.parametrize("rewritten", [False, True], ids=["nep5", "as our nep4"])
def test_the_model_of_upstream_gnep(shared_data, precision, rewritten):
    run = shared_data / "gpumd-runs/gnep"
    model = read_nep(run / "nep.txt")
    if rewritten:
        model = parse_nep(format_nep(model), "rewritten")
    training = read_extxyz(shared_data / "gpumd/pbte_prediction/train.xyz")
    sets = {
        "train": [training[i] for i in GNEP_BATCH_ORDER],
        "test": read_extxyz(shared_data / "gpumd/pbte_static/model.xyz"),
    }
    for name, frames in sets.items():
        ours = predict(model, frames, device="cpu", precision=precision)
        close([f.energy / len(f) for f in ours], np.loadtxt(run / f"energy_{name}.out", ndmin=2)[:, 0], ENERGY)
        close(np.concatenate([f.forces for f in ours]), np.loadtxt(run / f"force_{name}.out")[:, :3], FORCE)
        close([six(f.virial) / len(f) for f in ours], np.loadtxt(run / f"virial_{name}.out", ndmin=2)[:, :6], VIRIAL)


@pytest.mark.parametrize(("case", "potential"), [("pbte_prediction", "nep.txt"), ("mos2_virial", "nep_gen11000.txt")])
def test_prediction_mode_writes_upstreams_tables(shared_data, tmp_path, case, potential):
    source = shared_data / "gpumd" / case
    shutil.copy(source / potential, tmp_path / "nep.txt")
    shutil.copy(source / "train.xyz", tmp_path)
    (tmp_path / "gnep.in").write_text("prediction 1\n")
    train(tmp_path, device="cpu")
    for table, tolerance in TABLES.items():
        close(np.loadtxt(tmp_path / f"{table}_train.out"), np.loadtxt(source / f"{table}_train.out"), tolerance)


@both_precisions
def test_typewise_zbl_and_descriptors(shared_data, precision):
    folder = shared_data / "gpumd/crconi_zbl"
    model, golden = read_nep(folder / "nep_CrCoNi.txt"), np.load(folder / "CrCoNi.gpumd.npz")
    frames = [Frame.from_atoms(atoms) for atoms in io.read(folder / "CrCoNi.xyz", ":")]
    evaluator = Evaluator(model, create_engine(model.architecture, "cpu", 1, precision))
    ours = evaluator.label(frames)
    close([frame.energy / len(frame) for frame in ours], golden["E_per_atom"].ravel(), ENERGY)
    close(np.concatenate([frame.forces for frame in ours]), golden["F"], 5e-4)
    close([six(frame.virial) / len(frame) for frame in ours], golden["V_per_atom"].reshape(-1, 6), 1e-4)
    close(np.concatenate(list(evaluator.describe(frames))), golden["D_per_atom"], 2e-5)


@both_precisions
def test_stress_in_ase_conventions(shared_data, precision):
    folder = shared_data / "gpumd/bazro3"
    atoms, golden = io.read(folder / "BaZrO3-nat40-rattled.xyz"), np.load(folder / "bulk_bazro3.npz")
    atoms.calc = NEPCalculator(folder / "nep_BaZrO3.txt", precision=precision)
    close(atoms.get_potential_energy(), golden["energy"], ENERGY * len(atoms))
    close(atoms.get_forces(), golden["forces"], FORCE)
    close(atoms.get_stress(), golden["stress"], VIRIAL * len(atoms) / atoms.get_volume())


@pytest.mark.parametrize(
    ("potential", "labelled"),
    [("pbte_prediction/nep.txt", "pbte_static/dump.xyz"), ("batio3/nep_BaTiO3.txt", "batio3/train.xyz")],
)
def test_frames_labelled_by_gpumd(shared_data, potential, labelled):
    calculator = NEPCalculator(shared_data / "gpumd" / potential)
    for atoms in io.read(shared_data / "gpumd" / labelled, ":"):
        forces = atoms.arrays["force"] if "force" in atoms.arrays else atoms.get_forces()
        close(calculator.get_potential_energy(atoms), atoms.get_potential_energy(), ENERGY * len(atoms))
        close(calculator.get_forces(atoms), forces, FORCE)
        if "dump" in labelled:
            close(
                -calculator.get_stress(atoms) * atoms.get_volume(),
                atoms.info["virial"].ravel()[[0, 4, 8, 5, 2, 1]],
                VIRIAL * len(atoms),
            )


def test_nep3(shared_data):
    folder = shared_data / "gpumd/pbte_nep3"
    _, cell, *rows = (line.split() for line in (folder / "xyz.in").read_text().strip().splitlines())
    positions, cell = np.array([row[1:4] for row in rows], float), np.array(cell, float).reshape(3, 3)
    atoms = Atoms([row[0] for row in rows], positions, cell=cell, pbc=True)
    close(NEPCalculator(folder / "nep.txt").get_forces(atoms), np.loadtxt(folder / "force_gpu.out"), FORCE)


def test_the_spread_of_a_real_committee(shared_data):
    folder = shared_data / "gpumd/active_inputs"
    atoms = io.read(folder / "model.xyz")
    forces = [NEPCalculator(path, precision="float64").get_forces(atoms) for path in folder.glob("nep_*.txt")]
    spread = np.sqrt(np.var(forces, axis=0).sum(axis=1))
    # Atom 130 has equals by symmetry, and rounding decides which of them is the largest.
    assert [spread[130], spread.max()] == pytest.approx([0.0121171] * 2, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "published"),
    [("mosi2n4", (2.91, 109.4, 23.6)), ("gete", (6.38, 96.6, 29.9)), ("carbon", (42.0, 742, 106.7))],
)
def test_published_models_have_their_published_errors(shared_data, tmp_path, name, published):
    shutil.copy(shared_data / "sets" / name / "nep.txt", tmp_path)
    # These potentials were fitted to `energy`, also where the file has a free energy.
    text = (shared_data / "sets" / name / "test.xyz").read_text()
    (tmp_path / "train.xyz").write_text(text.replace("free_energy=", "unused="))
    (tmp_path / "nep.in").write_text("prediction 1\n")
    errors = train(tmp_path, device="cpu")["errors"]["train"]
    assert [1e3 * errors[f"{kind}_rmse"] for kind in ("energy", "force", "virial")] == pytest.approx(
        published, rel=2e-3
    )
