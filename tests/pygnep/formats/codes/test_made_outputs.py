from dataclasses import replace

import pytest

from pygnep.errors import InputError
from pygnep.formats.readers import read_source, read_sources
from pygnep.formats.reading import UnconvergedError
from tests.builders import emt_frames
from tests.pygnep.formats.codes import outputs
from tests.pygnep.formats.samples import assert_same_frames, edited, refusal

FRAMES = emt_frames(3, seed=1, elements=("Cu",), repeat=(1, 1, 1))
WRITERS = (outputs.espresso, outputs.castep, outputs.aims, outputs.abacus)
each_code = pytest.mark.parametrize("write", WRITERS)


@each_code
def test_energy_forces_and_stress(read, write):
    reading = read(write(FRAMES))
    assert_same_frames(reading.frames, FRAMES, tolerance=1e-6)
    assert reading.remarks() == []


@each_code
def test_an_unconverged_step_is_left_out_and_shifts_no_other(read, write):
    reading = read(write(FRAMES, unconverged=[1]))
    assert_same_frames(reading.frames, FRAMES[::2], tolerance=1e-6)
    (error,) = reading.rejected
    assert isinstance(error, UnconvergedError)
    assert "step 2" in str(error)


@each_code
def test_a_cut_output_gives_whole_steps_and_says_so(read, write):
    text, counts = write(FRAMES), set()
    for end in range(len(text) - 25, 300, -53):
        try:
            reading = read(text[:end])
        except InputError:
            continue
        assert reading.remarks()
        for found, frame in zip(reading.frames, FRAMES, strict=False):
            assert_same_frames([found], [replace(frame, virial=None) if found.virial is None else frame], 1e-6)
        counts.add(len(reading.frames))
    assert counts == {0, 1, 2, 3}


@each_code
def test_runs_in_one_file_have_each_their_own_atoms(read, write):
    gold = emt_frames(1, seed=2, elements=("Au",))
    assert_same_frames(read(write(FRAMES) + write(gold)).frames, FRAMES + gold, tolerance=1e-6)


def test_a_folder_of_several_codes_is_not_joined_in_silence(tmp_path):
    for write in WRITERS:
        (tmp_path / write.__name__).write_text(write(FRAMES[:1]))
    reading = read_source(tmp_path)
    assert len(reading.frames) == 4
    assert "(engine: quantum espresso and abacus)" in refusal(reading.level_of_theory)
    assert len(read_sources([tmp_path, tmp_path / "aims"])[0].frames) == 4


@pytest.mark.parametrize(
    ("write", "old", "new", "key"),
    [
        (outputs.espresso, "40.0000", "60.0000", "ecutwfc"),
        (outputs.espresso, "4.0000\n", "5.0000\n", "hubbard_Cu"),
        (outputs.espresso, "     site n.", "     Starting magnetic structure\n     site n.", "spin"),
        (outputs.espresso, "     site n.", "     Reading Hubbard V parameters\n     site n.", "hubbard"),
        (outputs.espresso, "     site n.", "     EXX-fraction = 0.30\n     site n.", "exact_exchange"),
        (outputs.abacus, "soft.upf", "hard.upf", "potential_Cu"),
        (outputs.castep, "TS correction", "G06 correction", "vdw"),
        (outputs.aims, "Using PBE", "Using PBEsol", "functional"),
    ],
)
def test_settings_that_move_the_energy_are_compared(read, write, old, new, key):
    text = write(FRAMES[:1])
    assert f"({key}: " in refusal(read(text + edited(old, new, text=text)).level_of_theory)


def test_castep_in_other_units_and_with_fixed_atoms(read):
    text = outputs.castep(FRAMES[:1])
    (frame,) = read(edited("(GPa)", "(kbar)", text=text)).frames
    assert frame.virial == pytest.approx(FRAMES[0].virial / 10, abs=1e-6)
    assert "'psi'" in read(edited("(GPa)", "(psi)", text=text)).remarks()[0]
    fixed = read(edited(f"{FRAMES[0].forces[0, 0]:.10f}", "0.00000(cons'd)", text=text))
    assert fixed.frames[0].forces is None
    assert "constraint" in fixed.remarks()[0]


def test_castep_with_smearing_may_print_dispersion_only_for_the_internal_energy(read):
    text = edited("Dispersion corrected final free", "", text=outputs.castep(FRAMES[:1]))
    assert read(text).frames[0].energy == pytest.approx(FRAMES[0].energy)


def test_a_castep_relaxation_prints_its_forces_after_the_final_structure(read):
    scf, labels = outputs.castep(FRAMES[:1]).split(" ********** Symmetrised Forces")
    structure = scf[scf.index("      Unit Cell") : scf.index("Calculating")]
    reading = read(f"{scf} BFGS: Final Configuration:\n{structure} ********** Symmetrised Forces{labels}")
    assert_same_frames(reading.frames, FRAMES[:1], tolerance=1e-6)


def test_espresso_tells_d2_from_d3(read):
    text = outputs.espresso(FRAMES[:1])
    d2, d3 = (
        edited("     site n.", f"Parameters for {n}Dispersion Correction:\n site n.", text=text)
        for n in ("", "DFT-D3 ")
    )
    assert "(vdw: D2 and D3)" in refusal(read(d2 + d3).level_of_theory)


def test_an_espresso_hybrid_that_stopped_between_its_outer_loops_gives_no_energy(read):
    scf = outputs.espresso(FRAMES[:1]).partition("     Forces acting")[0]
    assert read(f"{scf}   JOB DONE.\n").frames
    reading = read(f"{scf}     EXX: now go back to refine exchange calculation\n   JOB DONE.\n")
    assert "exact exchange" in refusal(reading.require_frames, "")


def test_an_espresso_atom_that_ase_cannot_read_gives_no_traceback(read):
    assert not read(edited("tau( 2) = (", "tau( 2) = (****", text=outputs.espresso(FRAMES[:1]))).frames


@each_code
def test_spaces_at_line_ends_change_nothing(read, write):
    text = write(FRAMES[:1])
    reading = read(text.replace("\n", " \n"))
    assert_same_frames(reading.frames, FRAMES[:1], tolerance=1e-6)
    assert reading.level_of_theory() == read(text).level_of_theory()


SPECIES = (
    "     number of electrons = {}\n     atomic species valence mass pseudopotential\n  {} 11.00 63.5 Cu( 1.00)\n\n"
)
BERRY = " Using Berry phase electric field\n In a.u.(Ry)  cartesian system of reference\n 0.000\n 0.000\n {}\n"
VALENCE = " valence electrons = 11\n number of atom for this type = 4\n electron number of element Cu = 11\n"


@pytest.mark.parametrize(
    ("write", "before", "setting", "off", "on", "key", "value"),
    [
        (outputs.espresso, "     site n.", SPECIES.format("{}", "Cu"), "44.00", "45.00", "charge", -1),
        (outputs.espresso, "     site n.", BERRY, "0.000", "0.004", "field", "0 0 0.004 Ry a.u."),
        (outputs.espresso, "!    total", " E field amplitude [Ha a.u.]: {}\n", 0, 2, "field", "2 Ha a.u., sawtooth"),
        (outputs.aims, "  XC:", " Charged system requested: Charge = {}.\n", "0.0", "0.1E+01", "charge", 1),
        (outputs.aims, "  XC:", " homogeneous_field 0 0 {}\n", 0, 0.1, "field", "0 0 0.1 V/A"),
        (outputs.castep, " SEDC", " net charge of system : {}\n", "0.000", "-2.000", "charge", -2),
        (outputs.castep, "Final energy", " External electric field (eV/A/e)\n 0 0 {}\n", 0, 1, "field", "0 0 1 eV/A/e"),
        (outputs.abacus, "K-POINTS", VALENCE + " nelec_delta:  = {}\n", 0, 1, "charge", -1),
        (outputs.abacus, "K-POINTS", " Amplitute of Efield (Hartree) = {}\n", 0, 0.01, "field", "0.01 Ha a.u."),
    ],
)
def test_charge_and_field_are_part_of_the_level(read, write, before, setting, off, on, key, value):
    text = write(FRAMES[:1])
    plain, other = (edited(before, setting.format(each) + before, text=text) for each in (off, on))
    assert read(text + plain).level_of_theory() == read(text).level_of_theory()
    assert read(other).level_of_theory() == read(text).level_of_theory() | {key: value}
    assert f"({key}: none and" in refusal(read(text + other).level_of_theory)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("nelec 44\nefield_flag 0\nefield_amp 0.1", {}),
        ("nelec 42", {"charge": 2}),
        ("nelec 0\nnelec_delta 0.5", {"charge": -0.5}),
        ("efield_flag 1\nefield_amp 0.1", {"field": "0.1 Ha a.u."}),
    ],
)
def test_abacus_has_its_charge_and_field_in_its_settings(read, tmp_path, settings, expected):
    (tmp_path / "INPUT").write_text(settings)
    level = read(edited("K-POINTS", VALENCE + "K-POINTS", text=outputs.abacus(FRAMES[:1]))).level_of_theory()
    assert {key: level[key] for key in ("charge", "field") if key in level} == expected


@pytest.mark.parametrize(
    ("write", "label", "old", "new"),
    [
        (outputs.espresso, "Co", "     site n.", SPECIES.format(44, "Co") + "     site n."),
        (outputs.espresso, "A", "     site n.", SPECIES.format(44, "A") + "     site n."),
        (outputs.aims, "Co", "  XC:", "  species Co\n    nucleus 29\n  XC:"),
        (outputs.abacus, "Cux", "soft.upf", "Cu_ONCV.upf"),
    ],
)
def test_the_potential_or_nucleus_decides_the_element(read, write, label, old, new):
    text = edited(old, new, text=write(FRAMES).replace("Cu", label))
    assert_same_frames(read(text).frames, FRAMES, tolerance=1e-6)


def test_so_it_does_in_an_input_of_espresso(tmp_path):
    cards = "ATOMIC_SPECIES\nOs 15.999 O.pbe.upf\nMg 24.3 pseudo.upf\nCELL_PARAMETERS angstrom\n4 0 0\n0 4 0\n0 0 4\n"
    cards += "ATOMIC_POSITIONS angstrom\nOs 0 0 0\nMg 2 0 0\n"
    (tmp_path / "a.pwi").write_text(f"&system\nibrav=0, nat=2, ntyp=2\n/\n{cards}")
    assert read_source(tmp_path / "a.pwi").frames[0].symbols == ["O", "Mg"]


def test_older_aims_prints_the_stress_before_it_announces_convergence(read):
    converged = "  Self-consistency cycle converged.\n"
    text = edited(converged, "", "  | Total energy unc", converged + "  | Total energy unc", text=outputs.aims(FRAMES))
    assert_same_frames(read(text).frames, FRAMES, tolerance=1e-6)


def test_the_last_step_of_aims_dynamics_has_another_heading(read):
    first, update, rest = outputs.aims(FRAMES[:2]).partition("  Updated atomic structure:")
    structure, _, step = rest.partition("-" * 60 + "\n")
    final = f"  Final atomic structure (and velocities) as used in the preceding time step:{structure}{'-' * 60}\n"
    assert update
    assert_same_frames(read(first + step + final).frames, FRAMES[:2], tolerance=1e-6)


@each_code
def test_an_output_needs_no_last_line_end(read, write):
    reading = read(write(FRAMES).rstrip())
    assert_same_frames(reading.frames, FRAMES, tolerance=1e-6)
    assert reading.remarks() == []
