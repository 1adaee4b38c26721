"""The test cells, the trials, and the settings that come of made-up labels. Nothing here runs a job."""

import re
from dataclasses import replace

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.geometry import find_mic

from aiida_gnep.labelling.automatic import decide
from aiida_gnep.labelling.engine import get_engine
from aiida_gnep.labelling.precision import Limits, MissingLabels, PrecisionTest
from aiida_gnep.labelling.probes import probe_cells, thicknesses_of
from aiida_gnep.labelling.settings import resolve_settings
from pygnep.errors import InputError
from pygnep.frames import Frame, formula_of
from pygnep.structures.starting import Recipe, starting_structures
from tests.aiida_gnep.labelling.support import engine, molecule, nickel_oxide

ALUMINIUM = [Frame.from_atoms(bulk("Al", a=4.05, cubic=True).repeat(count)) for count in (2, 3)]
SILICON = Frame.from_atoms(bulk("Si", a=5.46))
LARGE_SILICON = Frame.from_atoms(bulk("Si", a=5.46, cubic=True).repeat(3))
MAGNESIA = Frame.from_atoms(bulk("MgO", "rocksalt", 4.25))
PLUS_U = {"kinds": {"Al": {"dft_plus_u": {"l": 1}}}, "kpoints_spacing": None}


def exact(mesh, cutoff):
    return 0, 0, 0


def settle(name, frames, errors=exact, protocol="balanced", **overrides):
    """``errors`` gives a label's error in eV/atom, eV/A and GPa, or None if it fails. Returns the trials too."""
    settings = engine(name, protocol, frames, **overrides).settings.model_dump()
    cells, labels, trials = probe_cells(frames, 1), {}, []
    while True:
        try:
            test = PrecisionTest(settings, cells, thicknesses_of(settings, frames), Limits(), labels)
            return *test.run(), trials
        except MissingLabels as missing:
            for key, trial in missing.trials.items():
                dft, cell = get_engine(trial.settings), cells[trial.cell]
                trials.append((dft.mesh(dft.place(cell).placed)[0], next(iter(dft.cutoffs.values()))))
                labels[key] = (found := errors(*trials[-1])) and replace(
                    cell,
                    energy=len(cell) * found[0],
                    forces=np.full((len(cell), 3), found[1]),
                    virial=found[2] * units.GPa * cell.volume * np.eye(3),
                )


def test_the_cell_is_the_crystals_own_with_its_magnetic_order():
    crystal = nickel_oxide([2, 0, -2, 0])
    frames = starting_structures(crystal, Recipe(strained=1, rattled=1))[::-1]
    (cell,) = probe_cells(frames, 1)
    np.testing.assert_allclose(cell.cell, crystal.cell, atol=1e-12)
    order = [cell.moments.tolist().index(moment) for moment in (2, -2)]
    _, shifts = find_mic(cell.positions[order] - crystal.positions[[0, 2]], crystal.cell)
    assert len(cell) == 4
    assert 0.01 < shifts.max() < 0.2
    assert len(probe_cells([Frame.from_atoms(bulk("Al").repeat(3))], 1)[0]) == 2


def test_every_element_and_a_metal_get_a_cell():
    frames = [SILICON, LARGE_SILICON, Frame.from_atoms(bulk("Mg")), MAGNESIA]
    assert [formula_of(cell.symbols) for cell in probe_cells(frames, 1)] == ["MgO", "Si2", "Mg2"]


@pytest.mark.parametrize(
    ("name", "frames", "overrides", "trials"),
    [
        ("cp2k", ALUMINIUM, {}, [(5, 250), (5, 375), (7, 250), (8, 250)]),
        # Gamma in 108 atoms is 3 x 3 x 3 in four.
        ("cp2k", ALUMINIUM, {"gamma_above": 12}, [(5, 250), (5, 375), (7, 250), (8, 250), (3, 250)]),
        ("cp2k", ALUMINIUM, {"kpoints_spacing": None}, [(2, 250), (2, 375), (3, 250), (4, 250)]),
        ("cp2k", ALUMINIUM, PLUS_U, [(1, 250), (1, 375)]),
        ("vasp", ALUMINIUM, {}, [(9, 520), (9, 676), (11, 520), (13, 520)]),
        ("vasp", [molecule("N2")], {}, [(1, 520), (1, 676)]),
    ],
)
def test_converged_settings_stay_after_a_few_labels(name, frames, overrides, trials):
    settings, report, run = settle(name, frames, **overrides)
    assert (run, report["refined"], report["warnings"], settings["refine"]) == (trials, {}, [], [])
    assert get_engine(settings).level == engine(name, frames=frames, **overrides).level


def test_a_cutoff_in_the_raw_input_is_the_users_own_and_is_compared_with_a_higher_one():
    raw = {"force_eval": {"dft": {"mgrid": {"cutoff": 400}}}}
    _, report, trials = settle("cp2k", ALUMINIUM, lambda mesh, cutoff: (0, 100 / cutoff, 0), parameters=raw)
    assert (trials[:2], report["refined"]) == ([(5, 400), (5, 600)], {})
    assert "not converged in cutoff" in report["warnings"][0]


def slow_in_mesh(mesh, cutoff):
    return 0.3 / mesh**2, 0, 0


def slow_in_cutoff(mesh, cutoff):
    return 1.0 * cutoff, 0.04 * (250 / cutoff) ** 2, 0


def worse_at_gamma(mesh, cutoff):
    return (mesh % 2) * 0.2 / mesh**2, 0, 0


@pytest.mark.parametrize(
    ("name", "frames", "errors", "refined"),
    [
        ("cp2k", ALUMINIUM, slow_in_mesh, {"kpoints_spacing": 0.026}),
        ("cp2k", ALUMINIUM, lambda mesh, cutoff: (0, 0, 0.4 * (mesh < 7)), {"kpoints_spacing": 0.04}),
        ("cp2k", [SILICON], lambda mesh, cutoff: (0.002 * (mesh < 8), 0, 0.4 * (mesh < 8)), {}),
        ("cp2k", ALUMINIUM, slow_in_cutoff, {"cutoff": 375, "rel_cutoff": 60}),
        ("cp2k", [SILICON], worse_at_gamma, {"kpoints_spacing": 0.04, "gamma_above": None}),
        ("cp2k", [LARGE_SILICON], lambda mesh, cutoff: (0.01 * (mesh == 3), 0, 0), {"gamma_above": None}),
        ("vasp", ALUMINIUM, lambda mesh, cutoff: (0, 0, 2 * (cutoff < 600)), {"encut": 676}),
        ("vasp", ALUMINIUM, lambda mesh, cutoff: (0.01 * (mesh < 11), 0, 0), {"kpoints_spacing": 0.024}),
    ],
)
def test_what_was_left_unset_is_refined_until_it_passes(name, frames, errors, refined):
    settings, report, trials = settle(name, frames, errors)
    assert (report["refined"], report["warnings"]) == (refined, [])
    assert all(report[key] <= limit for key, limit in Limits().model_dump().items())
    assert len(set(trials)) == len(trials)
    level = get_engine(settings).level
    assert {key: {**level, **level.get("incar", {})}[key] for key in refined} == refined


@pytest.mark.parametrize(
    ("name", "protocol", "overrides", "errors", "warning"),
    [
        (
            "cp2k",
            "balanced",
            {"kpoints_spacing": 0.05},
            slow_in_mesh,
            "kpoints_spacing: a test cell changes by 7.3 meV",
        ),
        ("cp2k", "balanced", {"cutoff": 150}, slow_in_cutoff, "cutoff: .* 62 meV/A, where the tolerances allow 25"),
        ("cp2k", "balanced", {"gamma_above": 12}, lambda mesh, _: (0.02 * (mesh < 4), 0, 0), "20 meV/atom.*: null"),
        ("cp2k", "paper", {}, lambda _, cutoff: (0, 100 / cutoff, 0), "not converged in cutoff"),
        ("vasp", "balanced", {"incar": {"ENCUT": 520}}, lambda _, cutoff: (0, 0, 2 * (cutoff < 600)), "encut.*2 GPa"),
    ],
)
def test_own_values_and_the_papers_stay_and_get_a_warning(name, protocol, overrides, errors, warning):
    _, report, _ = settle(name, ALUMINIUM, errors, protocol, **overrides)
    assert report["refined"] == {}
    (found,) = report["warnings"]
    assert re.search(warning, found)


def test_labels_that_no_refinement_converges_are_refused():
    with pytest.raises(InputError, match=r"do not converge in kpoints_spacing: even with .*Set kpoints_spacing"):
        settle("cp2k", ALUMINIUM, lambda mesh, cutoff: (0.01 * mesh, 0, 0))


def test_a_test_that_failed_is_not_taken_for_agreement():
    _, report, _ = settle("cp2k", ALUMINIUM, lambda *trial: (0, 0, 0) if trial == (5, 250) else None)
    assert report["energy"] is None
    assert "known only in part" in report["warnings"][0]


@pytest.mark.parametrize(
    ("frame", "protocol", "overrides", "method"),
    [
        (MAGNESIA, "balanced", {}, "gapw"),
        (MAGNESIA, "fast", {"cutoff": 300}, "gapw"),
        (SILICON, "balanced", {}, None),
        (MAGNESIA, "paper", {}, None),
        (nickel_oxide(), "balanced", {}, None),
        (MAGNESIA, "balanced", {"functional": "SCAN"}, None),
        (MAGNESIA, "balanced", {"method": "GPW"}, None),
        (MAGNESIA, "balanced", {"parameters": {"force_eval": {"dft": {"qs": {"method": "GPW"}}}}}, None),
    ],
)
def test_elements_that_a_grid_cannot_resolve_get_gapw(frame, protocol, overrides, method):
    assert engine("cp2k", protocol, [frame], **overrides).level.get("method") == method


@pytest.mark.parametrize(
    ("name", "frame", "earlier"),
    [
        ("cp2k", MAGNESIA, {"method": "gpw"}),
        ("cp2k", nickel_oxide(), {"method": "gpw"}),
        ("cp2k", SILICON, {"kpoints_spacing": 0.04, "cutoff": 375, "gamma_above": None}),
        ("vasp", SILICON, {"incar": {"encut": 676}}),
    ],
)
def test_new_labels_take_the_level_of_those_that_they_join_unless_it_differs_anyway(name, frame, earlier):
    level = engine(name, frames=[frame], **earlier).level
    kept = decide(resolve_settings(name).model_dump(), [frame], levels=[None, level])
    assert (get_engine(kept).level, kept["refine"]) == (level, [])
    fast = resolve_settings(name, "fast").model_dump()
    assert decide(fast, [frame], levels=[level]) == decide(fast, [frame])
