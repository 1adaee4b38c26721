"""The level of theory and the magnetic moment of a CP2K run."""

import re
from dataclasses import replace

import numpy as np
import pytest

from pygnep.formats.levels import is_refinement
from pygnep.formats.readers import read_frames, read_source, read_sources
from tests.pygnep.formats.samples import CP2K_RUNS, assert_same_frames, copy_run, edit_file, refusal

FUNCTIONAL = "&XC_FUNCTIONAL PADE\n   &END"


def refinements(path):
    return {key: value for key, value in read_source(path).level_of_theory().items() if is_refinement(key)}


def joined(*paths):
    return read_sources(paths)[0].level_of_theory()


def test_the_moment_is_the_final_one():
    # Both started as triplets. With smearing, the moment fell.
    assert read_frames(CP2K_RUNS / "triplet")[0].info == {"magnetization": "2.0000", "absolute_magnetization": "1.9997"}
    assert read_frames(CP2K_RUNS / "smeared")[0].info == {"magnetization": "0.0011", "absolute_magnetization": "0.0011"}
    assert read_frames(CP2K_RUNS / "point")[0].info == {}


def test_opposite_moments_cancel_only_in_the_total(tmp_path):
    run = copy_run("smeared", tmp_path)
    edit_file(run / "run.out", " 0.000535", " 0.750003", " 0.000593", "-0.500000")
    assert read_frames(run)[0].info == {"magnetization": "0.2500", "absolute_magnetization": "1.2500"}


def test_with_smearing_the_starting_moment_is_never_given_for_the_final_one(tmp_path):
    run = copy_run("smeared", tmp_path)
    edit_file(run / "run.out", "Net charge  Spin moment", "")
    assert "magnetization" not in read_frames(run)[0].info


def test_a_plain_run_has_no_refinements_and_joins_no_other():
    assert refinements(CP2K_RUNS / "point") == {}
    assert refinements(CP2K_RUNS / "plus_u") == {
        "spin": "collinear",
        "vdw": "yes",
        "hubbard_H": "U-J = 2.00 eV on l = 0, MULLIKEN",
    }
    assert "(spin: none and collinear)" in refusal(joined, CP2K_RUNS / "point", CP2K_RUNS / "triplet")


def test_u_in_any_unit(tmp_path):
    run = copy_run("plus_u", tmp_path)
    edit_file(run / "run.inp", "[eV] 2.0", "0.0734986")
    assert joined(run, CP2K_RUNS / "plus_u")
    edit_file(run / "run.inp", "0.0734986", "0.1")
    assert "(hubbard_H: " in refusal(joined, run, CP2K_RUNS / "plus_u")


@pytest.mark.parametrize(
    ("old", "one", "other", "key"),
    [
        ("&MGRID", "&QS\nMETHOD XTB\n&END\n&MGRID", "&QS\nMETHOD DFTB\n&END\n&MGRID", "method_variant"),
        ("&MGRID", "&QS\nMETHOD GAPW\n&END\n&MGRID", "&MGRID", "method_variant"),
        (FUNCTIONAL, *(f"&XC_FUNCTIONAL\n&PBE\nPARAMETRIZATION {p}\n&END\n&END" for p in ("PBESOL", "ORIG")), "xc"),
        (FUNCTIONAL, *(f"{FUNCTIONAL}\n&HF\nFRACTION {share}\n&END" for share in (0.25, 0.5)), "exact_exchange"),
        (
            FUNCTIONAL,
            *(f"{FUNCTIONAL}\n&VDW_POTENTIAL\nPOTENTIAL_TYPE {t}\n&END" for t in ("NON_LOCAL", "NONE")),
            "vdw",
        ),
    ],
)
def test_what_only_the_input_tells(tmp_path, old, one, other, key):
    runs = [copy_run("point", tmp_path / name) for name in "ab"]
    for run, new in zip(runs, (one, other), strict=True):
        edit_file(run / "run.inp", old, new)
    assert f"({key}: " in refusal(joined, *runs)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("Self energy of the core charge distribution", "Repulsive potential energy", "method"),
        ("Hartree energy", "DFT+U energy", "hubbard_H"),
        ("Hartree energy", "Dispersion energy", "vdw"),
        (" Number of electrons", " Spin 1\n Number of electrons", "spin"),
    ],
)
def test_what_the_output_shows_without_its_input(tmp_path, old, new, key):
    run = copy_run("md", tmp_path)
    (run / "run.inp").unlink()
    assert joined(run, CP2K_RUNS / "point")
    edit_file(run / "run.out", old, new)
    assert f"({key}: " in refusal(joined, run, CP2K_RUNS / "point")


def test_a_trajectory_that_was_continued_at_another_level(tmp_path):
    run = copy_run("md", tmp_path)
    (run / "second.out").write_text((run / "run.out").read_text().replace("run.inp", "second.inp"))
    (run / "second.inp").write_text((run / "run.inp").read_text().replace("CUTOFF 60", "CUTOFF 90"))
    assert "(cutoff: " in refusal(joined, run)


@pytest.mark.parametrize(
    ("setting", "key", "value"),
    [
        ("CHARGE -2", "charge", -2),
        ("&PERIODIC_EFIELD\nINTENSITY 1e-3\n&END", "field", "0.001 in PERIODIC_EFIELD along 0 0 1"),
        ("&EFIELD\nINTENSITY 5\nPOLARISATION 1.0 0 0\n&END", "field", "5 in EFIELD along 1 0 0"),
        ("&EXTERNAL_POTENTIAL\nFUNCTION 0.1*z\n&END", "field", "external potential 0.1*Z"),
        ("&SCCS\n&END", "solvent", "SCCS"),
        ("CHARGE 0\n&PERIODIC_EFIELD\nINTENSITY 0\n&END\n&SCCS OFF\n&END", None, None),
    ],
)
def test_charge_field_and_solvent(tmp_path, setting, key, value):
    run = copy_run("point", tmp_path)
    edit_file(run / "run.inp", "&MGRID", f"{setting}\n&MGRID")
    assert refinements(run) == ({key: value} if key else {})
    assert f"({key}: " in refusal(joined, run, CP2K_RUNS / "point") if key else joined(run, CP2K_RUNS / "point")


@pytest.mark.parametrize("line", [" DFT| Charge      2", "  Total charge density on r-space grids:   1.9999"])
def test_the_output_overrules_the_input_on_the_charge(tmp_path, line):
    run = copy_run("point", tmp_path)
    edit_file(run / "run.out", " Number of electrons", f"{line}\n Number of electrons")
    assert refinements(run) == {"charge": 2}


@pytest.mark.parametrize(
    ("section", "is_biased"),
    [
        ("&CONSTRAINT\n&G3X3\n&END\n&END", False),
        ("&CONSTRAINT\n&COLLECTIVE\n&RESTRAINT\n&END\n&END\n&END", True),
        ("&FREE_ENERGY\n&METADYN\n&END\n&END", True),
    ],
)
def test_biased_dynamics_gives_no_labels(tmp_path, section, is_biased):
    run = copy_run("md", tmp_path)
    edit_file(run / "run.inp", "&MOTION\n", f"&MOTION\n{section}\n")
    reading = read_source(run)
    assert (not reading.frames, "adds its bias" in "".join(reading.remarks())) == (is_biased, is_biased)


def test_the_dynamics_of_version_7_without_its_input(tmp_path):
    run = copy_run("md", tmp_path)
    first = read_frames(run)[0]
    (run / "run.inp").unlink()
    (run / "h2he-1.cell").unlink()
    text = re.sub(r"MD_PAR\| Ensemble type.*", "MD| Ensemble Type  NVT", (run / "run.out").read_text())
    text = re.sub(r"MD(_INI)?\| Potential energy \[hartree\]", "POTENTIAL ENERGY[hartree] =", text)
    text = re.sub(r"MD(_INI)?\| Cell lengths \[bohr\]", "CELL LNTHS[bohr] =", text)
    cell = "".join(
        " CELL| Vector {} [angstrom]: {:.3f} {:.3f} {:.3f} |a| = {:.3f}\n".format(name, *row, np.linalg.norm(row))
        for name, row in zip("abc", first.cell, strict=True)
    )
    cell += "".join(f" CELL| Angle [degree]: {angle:.3f}\n" for angle in first.to_atoms().cell.angles())
    (run / "run.out").write_text(re.sub(r" MD(_\w+)?\| (?!Ens).*\n", "", text).replace(" MD| Ens", f"{cell} MD| Ens"))
    expected = [replace(frame, cell=first.cell, virial=None) for frame in read_frames(CP2K_RUNS / "md")]
    assert_same_frames([replace(frame, virial=None) for frame in read_frames(run)], expected, tolerance=2e-5)
