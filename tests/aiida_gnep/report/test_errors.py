from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

from aiida_gnep.report.errors import PredictedSet, describe_errors
from aiida_gnep.report.page import section
from aiida_gnep.report.sections.accuracy import parity_tables
from pygnep.frames import Frame

OWN = {"Sb": -150.0, "Te": -220.0}
JOB = "0123abcd-0000-0000-0000-000000000000"


def frame(formula, binding, side=5, **info):
    atoms = Atoms(formula, cell=[side] * 3, pbc=True)
    energy = sum(OWN[symbol] + binding for symbol in atoms.symbols)
    return replace(Frame.from_atoms(atoms, f"{formula}.xyz, frame 1 (line 1)"), energy=energy, info=info)


def predicted(name, frames, energy_errors, force_errors):
    """Every reference force component is 2 eV/A, and every component of an atom has the same error."""
    energies = np.array([each.energy / len(each) for each in frames])
    forces = np.repeat(np.concatenate(force_errors)[:, None], 3, axis=1)
    tables = {"energy": np.c_[energies + energy_errors, energies], "force": np.c_[2 + forces, np.full_like(forces, 2)]}
    return PredictedSet(name, frames, tables)


SETS = [
    predicted(
        "train",
        [frame("TeSb2", 0.1, Config_type="<b>"), frame("TeSb2", -0.1, config_type="<b>"), frame("Te2", 3, side=14)],
        [0.003, -0.004, 0.05],
        [[0.3, 0.1, 0.1], [0.3, 0.1, 0.1], [0.3, 0.3]],
    ),
    predicted("test", [frame("Sb2Te3", 0, calculation=JOB, round="2", run="hot")], [0.0], [[0, 0, 0, 1.0, 0]]),
]


def test_errors_by_element_and_by_kind():
    errors = describe_errors(SETS)
    assert errors["by_element"]["train"] == {
        "Sb": {"atoms": 4, "force_rmse": pytest.approx(0.1), "force_rms": 2},
        "Te": {"atoms": 4, "force_rmse": pytest.approx(0.3), "force_rms": 2},
    }
    assert errors["by_config_type"]["train"]["<b>"] == pytest.approx(
        {"frames": 2, "energy_rmse": 12.5e-6**0.5, "force_rmse": (0.11 / 3) ** 0.5}
    )
    assert [list(kinds) for kinds in errors["by_config_type"].values()] == [["<b>", ""], ["round 2"]]


def test_the_worst_frame_has_its_atom_and_only_a_calculation_that_is_known():
    worst, second, *_ = describe_errors(SETS, {JOB})["worst_frames"]
    assert (worst["name"], worst["set"], worst["calculation"]) == ("Sb2Te3.xyz, frame 1", "test", JOB)
    assert worst["worst_atom"] == {"index": 3, "element": "Te", "force_error": pytest.approx(3**0.5)}
    assert (second["formula"], second["energy_error"]) == ("Te2", pytest.approx(0.05))
    assert describe_errors(SETS)["worst_frames"][0]["calculation"] is None


def test_parity_is_relative_to_the_elements_whatever_the_dimers_do():
    fitted = describe_errors(SETS)["element_energies"]
    assert fitted == pytest.approx(OWN, abs=1e-5)
    tables = parity_tables(SETS, fitted)
    assert tables["energy_train"] == pytest.approx(np.array([[0.103, 0.1], [-0.104, -0.1]]), abs=1e-5)
    assert len(tables["force_train"]) == 8


def test_a_kind_from_a_file_stays_text():
    sets = {each.name: {"frames": 1, "atoms": 1} for each in SETS}
    page = section(
        "accuracy",
        accuracy=describe_errors(SETS, {JOB}),
        predicted=SETS,
        held_out=None,
        potential={"elements": list(OWN)},
        quantities=["energy"],
        splits=list(sets),
        datasets=sets,
        errors={name: {"energy_rmse": 0.1, "energy_mae": 0.1} for name in sets},
    )
    assert "<b>" not in page
    for text in ("&lt;b&gt;", "Sb<sub>2</sub>Te<", JOB[:8], "the energy of 1 lone atom or dimer"):
        assert text in " ".join(page.split())
