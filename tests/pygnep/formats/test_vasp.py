import re
from dataclasses import replace

import numpy as np
import pytest

from pygnep.formats.readers import read_frames, read_source, read_sources
from pygnep.formats.reading import UnconvergedError
from pygnep.frames import Frame
from tests.pygnep.formats.samples import (
    CLEAN,
    OUTCAR_END,
    assert_same_frames,
    edited,
    outcar,
    parse_extxyz,
    refusal,
    vasprun,
)

STEPS = [replace(frame, energy=-10.0 - index) for index, frame in enumerate(parse_extxyz(CLEAN * 3, "clean"))]
either_file = pytest.mark.parametrize("write", [vasprun, outcar])


@either_file
def test_an_unconverged_step_is_left_out_and_the_rest_kept(read, write):
    reading = read(write(STEPS, scf_steps=[19, 20, 5]))
    assert_same_frames(reading.frames, STEPS[::2], tolerance=1e-5)
    (error,) = reading.rejected
    assert isinstance(error, UnconvergedError)
    assert "ionic step 2: the SCF did not converge in NELM = 20" in str(error)


@either_file
def test_a_run_that_was_cut_off_keeps_its_finished_steps(read, write):
    reading = read(write(STEPS)[:-250])
    assert [frame.energy for frame in reading.frames] == [-10, -11]
    assert "ionic step 3: the file is truncated" in str(reading.rejected[0])


@either_file
def test_steps_of_vasps_force_field_are_no_labels(read, write):
    reading = read(write(STEPS, scf_steps=[9, 0, 9]))
    assert [frame.energy for frame in reading.frames] == [-10, -12]
    assert "force field" in reading.remarks()[0]
    assert "force field" in refusal(read(write(STEPS, scf_steps=[0, 0, 0])).require_frames, "run")


@either_file
def test_both_files_state_the_same_level(read, write):
    assert read(write(STEPS)).level_of_theory() == {
        "engine": "vasp",
        "functional": "PE",
        "encut": 400,
        "ivdw": 0,
        "potential_Si": "PAW_PBE Si_pv 01Jan2000",
        "potential_O": "PAW_PBE O_pv 01Jan2000",
    }


def test_the_pressure_term_is_taken_out_of_the_xml_energy(read):
    assert_same_frames(read(vasprun(STEPS, external_pressure=100)).frames, STEPS, tolerance=1e-9)


def test_settings_that_spoil_labels(read):
    assert read(edited('"ISIF">2', '"ISIF">1', text=vasprun(STEPS))).frames[0].virial is None
    assert "not self-consistent" in str(read(edited('"ICHARG">2', '"ICHARG">11', text=vasprun(STEPS))).rejected[0])
    assert "STOPCAR" in str(read(edited("EDIFF is reached", "hard stop was set", text=outcar(STEPS))).rejected[0])


def test_numbers_that_touch_or_overflow(read):
    grid = 2.0 * np.indices((10, 10, 11)).reshape(3, -1).T
    big = Frame(
        np.repeat([1, 8], [50, 1050]),
        grid,
        np.diag([20.0, 20, 22]),
        np.ones(3, bool),
        -1.0,
        0 * grid,
        np.full((3, 3), -6e4),
    )
    text = outcar([big])
    assert "501050" in text and "-10923.93160-10923" in text
    assert_same_frames(read(text).frames, [big], tolerance=1e-4)
    overflowed = edited("-10923.93160", "*" * 12, text=text)
    assert_same_frames(read(overflowed).frames, [big], tolerance=1e-4)
    assert "virial is NaN" in str(read(edited("-60000.00000", "*" * 12, text=overflowed)).rejected[0])


def test_xml_with_entities_is_refused(tmp_path):
    (tmp_path / "vasprun.xml").write_text(
        '<?xml version="1.0"?>\n<!DOCTYPE m [<!ENTITY a "b">]><modeling>&a;</modeling>'
    )
    assert "document type" in refusal(read_frames, tmp_path / "vasprun.xml")


def of_elements(numbers):
    grid = 1.5 * np.indices((4, 4, 4)).reshape(3, -1).T[: len(numbers)]
    return replace(STEPS[0], numbers=np.array(numbers), positions=grid, cell=6 * np.eye(3), forces=grid / 8)


@pytest.mark.parametrize("types", [10, 11, 14, 17])
def test_counts_that_spill_into_a_second_block(read, types):
    frame = of_elements(np.repeat(range(21, 21 + types), np.arange(types) % 3 + 1))
    assert_same_frames(read(outcar([frame])).frames, [frame], tolerance=1e-5)


def test_counts_must_add_up(read):
    assert "add up to 3, but NIONS is 4" in refusal(
        read, edited("NIONS =      3", "NIONS =      4", text=outcar(STEPS))
    )
    assert "add up to 3, not 4" in refusal(read, edited("<atoms>3", "<atoms>4", text=vasprun(STEPS)))
    fewer = edited("NIONS =      3", "", "   2   1\n", "   1   1\n", text=outcar(STEPS))
    assert "more forces than its 2 atoms" in str(read(fewer).rejected[0])


@pytest.mark.parametrize("row", [[0, 0, 104.75], [-12.5, -10.25, 999.5], [100, 200, 300]])
def test_lattice_components_that_touch(read, row):
    frame = replace(STEPS[0], cell=np.array([*STEPS[0].cell[:2], row]))
    assert_same_frames(read(outcar([frame])).frames, [frame], tolerance=1e-4)


@pytest.mark.parametrize(
    ("write", "old", "new", "cause"),
    [
        (outcar, "6.000000000", "7.000000000", "volume of 140.00 A^3, where 120.00 is stated"),
        (vasprun, "6.000000000", "7.000000000", "volume of 140.00 A^3, where 120.00 is stated"),
        (outcar, "160.21766", "  0.21766", "stress in kB does not match"),
        (outcar, "1.37500", "1.3\x00500", "is not a number"),
        (outcar, "-0.500000", "\x000.500000", "is not a number"),
        (outcar, "  volume of", "\0" * 4096, "overwritten with NUL"),
        (outcar, "TOTEN", "", "expected the free energy"),
    ],
)
def test_a_damaged_step_is_left_out_alone(read, write, old, new, cause):
    reading = read(write(STEPS).replace(old, new, 1))
    assert_same_frames(reading.frames, STEPS[1:], tolerance=1e-5)
    assert cause in str(reading.rejected[0])


def test_forces_that_contradict_the_drift_are_left_out(read):
    assert not read(outcar(STEPS)).remarks()
    reading = read(outcar(STEPS).replace("-0.500000", " 0.500000", 1))
    assert_same_frames(reading.frames, STEPS[1:], tolerance=1e-5)
    assert "total drift" in reading.remarks()[0]


def test_nul_bytes_in_text_do_no_harm(read):
    text = edited("LinuxGNU", "LinuxGNU\n SYSTEM = \0\0\0\0", "  in kB", "\0  in kB", text=outcar(STEPS))
    assert_same_frames(read(text).frames, STEPS, tolerance=1e-5)


@pytest.mark.parametrize("lost", [0, len(OUTCAR_END), 100, 300, 330])
def test_joined_outcars_each_keep_their_own_atoms_and_level(read, lost):
    first, other = outcar(STEPS), of_elements([29, 29, 29, 79])
    reading = read(first[: len(first) - lost] + outcar([other], settings="   ISPIN  =      2"))
    assert_same_frames(reading.frames, [*STEPS[: 2 if lost >= 100 else 3], other], tolerance=1e-5)
    assert bool(reading.remarks()) == bool(lost)
    assert "run 2 are at different levels of theory (spin" in refusal(reading.level_of_theory)


def test_the_energy_may_come_before_the_forces(read):
    steps = [
        replace(step, positions=step.positions + index, cell=step.cell * (1 + index))
        for index, step in enumerate(STEPS)
    ]
    assert_same_frames(read(outcar(steps, energy_first=True)).frames, steps, tolerance=1e-4)


def test_columns_without_the_van_der_waals_term_are_passed_over(read):
    text = edited(
        "(eV/Angst)",
        "(eV/Angst),   FORCE-w/o vdW (eV/Angst)",
        "000 eV",
        "000 eV  w/o vdW = -1.0 eV",
        text=outcar(STEPS),
    )
    reading = read(re.sub(r"(?m)^((?: +-?\d\.\d{5}){3}(?: +-?\d\.\d{6}){3})$", r"\1" + "   9.000000" * 3, text))
    assert_same_frames(reading.frames, STEPS, tolerance=1e-5)
    assert reading.level_of_theory()["vdw_without_ivdw"] == "yes"


def test_a_linear_response_is_no_ionic_step(read):
    response = " Linear response DOF   1 progress :\n" + outcar(STEPS[1:]).partition("NELMIN=  2\n")[2]
    reading = read(outcar(STEPS[:1]).removesuffix(OUTCAR_END) + response)
    assert_same_frames(reading.frames, STEPS[:1], tolerance=1e-5)
    assert not reading.remarks()


def test_a_changing_cell_is_never_taken_from_the_step_before(read):
    head, _, tail = outcar(STEPS, settings="   ISIF = 3").rpartition("direct lattice")
    assert "ionic step 3: it lacks the structure" in str(read(head + tail).rejected[0])


def moment_table(axis, moments):
    rows = "".join(f"{n:5d}        0.010   0.000   1.000{moment:8.3f}\n" for n, moment in enumerate(moments, start=1))
    return f" magnetization ({axis})\n \n# of ion       s       p       d       tot\n---\n{rows}---\ntot  9.999\n"


def magnetic_outcar(total="1.2500000", tables=None, settings="   ISPIN  =      2"):
    line = " number of electron      14.0000000 magnetization       {}\n"
    text = outcar(STEPS, settings=settings).replace("(   1)  -----\n", "(   1)  -----\n" + line.format("3.0000000"))
    text = text.replace("----- aborting", line.format(total) + "----- aborting")
    return text.replace(OUTCAR_END, (tables or moment_table("x", [2.5, -1.5, 0.125])) + OUTCAR_END)


def test_the_final_moments_of_an_outcar(read):
    first, _, last = read(magnetic_outcar()).frames
    assert first.info == {"magnetization": "1.2500"}
    assert last.info == {"magnetization": "1.2500", "absolute_magnetization": "4.1250"}
    assert read(re.sub(r"(?<=magnetization) +[\d.]+", "", magnetic_outcar(tables="\n"))).frames[-1].info == {}
    tables = moment_table("x", [3, 0, 0]) + moment_table("y", [0, 0, 0]) + moment_table("z", [-4, 1, 0])
    vectors = read(magnetic_outcar("3.0000000 0.0000000 -4.0000000", tables, "   LNONCOLLINEAR =      T"))
    assert vectors.frames[-1].info == {"magnetization": "5.0000", "absolute_magnetization": "6.0000"}


def test_the_moment_of_a_vasprun_comes_from_its_occupations(read):
    spins = "".join(
        "<set>" + "".join(f"<set><r>-1.0 1.0</r><r>0.5 {filled}</r></set>" for filled in points) + "</set>"
        for points in ([1.0, 0.8], [0.5, 0.0])
    )
    weights = '<kpoints><varray name="weights"><v>0.25</v><v>0.75</v></varray></kpoints><parameters>'
    head, end, tail = edited("<parameters>", weights, text=vasprun(STEPS)).rpartition("</calculation>")
    frames = read(f"{head}<eigenvalues><array><set>{spins}</set></array></eigenvalues>{end}{tail}").frames
    assert [frame.info for frame in frames] == [{}, {}, {"magnetization": "0.7250"}]


def in_xml(**tags):
    return "".join(f'<i name="{tag}">{value}</i>' for tag, value in tags.items())


def in_outcar(**tags):
    lines = [f"   {tag} = {value}    a comment" for tag, value in tags.items() if not tag.startswith("LDAU")]
    if "LDAU" in tags:
        lines += [" LDA+U is selected, type is set to LDAUTYPE =  2"]
        lines += [f"   for each species LDAUL = {tags['LDAUL']}"]
        lines += ["   U (eV) for each species LDAUU = " + "".join(f"{float(u):5.1f}" for u in tags["LDAUU"].split())]
    return "\n".join(lines)


def joined(folder, *runs):
    """The level of runs, each a frame and its tags, which alternate between the two kinds of file."""
    for index, (frame, tags) in enumerate(runs):
        write, settings = [(outcar, in_outcar), (vasprun, in_xml)][index % 2]
        (folder / str(index)).write_text(write([frame], settings=settings(**tags)))
    return read_sources(folder / str(index) for index in range(len(runs)))[0].level_of_theory()


OXIDE, OXYGEN = of_elements([26, 26, 8, 8, 8]), of_elements([8, 8])
PLUS_U = {"LDAU": "T", "LDAUL": "2 -1", "LDAUU": "5.32 0"}
HYBRID = {"LHFCALC": "T", "AEXX": "0.25", "HFSCREEN": "0.2"}


@pytest.mark.parametrize(
    ("one", "other", "key"),
    [
        ({"ISPIN": 2}, {"ISPIN": 1}, "spin"),
        ({"LSORBIT": "T", "LNONCOLLINEAR": "T"}, {"LNONCOLLINEAR": "T"}, "spin_orbit"),
        (PLUS_U, {}, "hubbard_Fe"),
        (PLUS_U, PLUS_U | {"LDAUU": "4.0 0"}, "hubbard_Fe"),
        (PLUS_U | {"LDAUL": "2 1", "LDAUU": "5.3 7"}, PLUS_U, "hubbard_O"),
        ({"IVDW": 12}, {}, "ivdw"),
        ({"LVDW": "T"}, {}, "vdw_without_ivdw"),
        ({"LUSE_VDW": "T"}, {"LUSE_VDW": "F"}, "vdw_nonlocal"),
        ({"LUSE_VDW": "T", "Zab_VDW": -1.8867}, {"LUSE_VDW": "T"}, "vdw_nonlocal"),
        ({"METAGGA": "SCAN"}, {"METAGGA": "R2SCAN"}, "functional"),
        (HYBRID, HYBRID | {"HFSCREEN": "0"}, "exact_exchange"),
        (HYBRID, HYBRID | {"AEXX": "0.4"}, "exact_exchange"),
    ],
)
def test_what_belongs_to_the_level_of_theory(tmp_path, one, other, key):
    assert key in joined(tmp_path, (OXIDE, one), (OXIDE, one))
    assert f"({key}: " in refusal(joined, tmp_path, (OXIDE, one), (OXIDE, other))
    assert f"({key}: " in refusal(joined, tmp_path, (OXIDE, other), (OXIDE, one))


def test_u_goes_with_the_element_whatever_the_composition(tmp_path):
    turned = of_elements([8, 26]), PLUS_U | {"LDAUL": "-1 2", "LDAUU": "0 5.32"}
    level = joined(tmp_path, (OXIDE, PLUS_U), (OXYGEN, {}), turned)
    assert {key: value for key, value in level.items() if "hubbard" in key} == {"hubbard_Fe": "U-J = 5.3 eV on l = 2"}


def test_u_is_taken_from_the_incar_where_the_parameters_cut_it_short(read):
    lists = '<v name="LDAUL">{}</v><v name="LDAUU">{}</v>'
    text = vasprun([of_elements([8, 26])], settings=in_xml(LDAU="T") + lists.format("-1", "0"))
    text = edited("<parameters>", f"<incar>{lists.format('-1 2', '0 4')}</incar><parameters>", text=text)
    assert read(text).level_of_theory()["hubbard_Fe"] == "U-J = 4.0 eV on l = 2"


def test_a_line_that_only_says_whether_there_is_a_meta_gga_does_not_hide_its_name(read):
    text = outcar(STEPS, settings="   METAGGA = SCAN\n   METAGGA=      F    non-selfconsistent MetaGGA calc.")
    assert read(text).level_of_theory()["functional"] == "SCAN"


def folder_of(folder, **files):
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text)
    return read_source(folder)


def test_a_folder_gives_each_run_once(tmp_path):
    # The later run starts where the earlier one stopped.
    earlier = [replace(STEPS[0], energy=-5.0, positions=STEPS[0].positions + 0.25), STEPS[0]]
    files = {"OUTCAR": outcar(STEPS), "OUTCAR_bak": outcar(STEPS[:2]), "OUTCAR_1": outcar(earlier)}
    reading = folder_of(tmp_path, vasprun_xml=vasprun(STEPS), **files)
    assert_same_frames(reading.frames, STEPS + earlier, tolerance=1e-5)
    assert {path.name for path in reading.files} == {"vasprun.xml", "OUTCAR.1"}
    assert not reading.remarks()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text.replace("</varray>", "/varray>", 1), "is damaged at line"),
        (lambda text: text[:-200], "truncated"),
        (lambda text: text.replace("<c>2</c>", "<c>two</c>"), "not as VASP writes it"),
    ],
)
def test_the_outcar_stands_in_for_a_broken_vasprun(tmp_path, damage, cause):
    reading = folder_of(tmp_path, vasprun_xml=damage(vasprun(STEPS)), OUTCAR=outcar(STEPS))
    assert_same_frames(reading.frames, STEPS, tolerance=1e-5)
    (remark,) = reading.remarks()
    assert cause in remark and "OUTCAR was read instead" in remark


def test_the_outcar_adds_what_the_vasprun_does_not_tell(tmp_path):
    stopped = magnetic_outcar().replace("EDIFF is reached", "hard stop was set", 1)
    reading = folder_of(tmp_path, vasprun_xml=vasprun(STEPS), OUTCAR=stopped)
    assert_same_frames(reading.frames, STEPS[1:], tolerance=1e-9)
    assert [frame.info["magnetization"] for frame in reading.frames] == ["1.2500"] * 2
    assert len(reading.files) == 2


def test_joined_vaspruns_are_not_called_truncated(read):
    assert "as if files were joined" in str(read(vasprun(STEPS) * 2).rejected[0])


def with_iterations(text, energies):
    steps = "".join(f'<scstep><energy><i name="e_fr_energy">{energy}</i></energy></scstep>' for energy in energies)
    return edited("<scstep/>" * 9, steps, text=text)


def test_dispersion_shows_in_a_vasprun_that_does_not_name_it(tmp_path):
    for name, last in (("plain", -10), ("corrected", -9.5)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "vasprun.xml").write_text(
            with_iterations(vasprun(STEPS[:1], external_pressure=5), [3, last])
        )
    assert "vdw_without_ivdw: yes and none" in refusal(read_source(tmp_path).level_of_theory)
    (tmp_path / "corrected/OUTCAR").write_text(outcar(STEPS[:1], settings=" IVDW         = 12"))
    reading = read_source(tmp_path / "corrected")
    assert reading.level_of_theory() == read_source(tmp_path / "corrected/OUTCAR").level_of_theory()
    assert len(reading.files) == 2


def test_the_parameters_of_a_dispersion_correction_are_compared(read):
    one, other = (outcar(STEPS[:1], settings=f" IVDW         = 12\n VDW_S8       =    {s8}") for s8 in (0.7875, 2.9491))
    assert "s8: 0.7875 and 2.9491" in refusal(read(one + other).level_of_theory)


def test_the_iterations_of_a_response_do_not_count_against_nelm_in_a_vasprun(read):
    text = vasprun(STEPS[:1])
    assert_same_frames(read(with_iterations(text, [3, -10, *[-190] * 30])).frames, STEPS[:1], tolerance=1e-8)
    assert not read(with_iterations(text, [-10, *[3] * 18, -10, *[-190] * 30])).frames


@pytest.mark.parametrize(("echo", "name"), [("", "R2SCAN"), ("   METAGGA = r2scanl\n", "R2SCANL")])
def test_a_meta_gga_keeps_the_name_that_outcar_cuts_short(read, echo, name):
    reading = read(outcar(STEPS[:1], settings=f"{echo} METAGGA = R2SCA    LMAXTAU =  6"))
    assert reading.level_of_theory()["functional"] == name


def test_a_core_hole_gives_no_label(read):
    setting = " Core level calculations are selected ICORELEVEL =  "
    assert read(outcar(STEPS, settings=f"{setting}1")).frames
    assert "core hole" in refusal(read(outcar(STEPS, settings=f"{setting}2")).require_frames, "")


def test_a_whole_vasprun_without_a_step_is_not_called_truncated(read):
    text = vasprun(STEPS).partition("<calculation>")[0] + "</modeling>\n"
    assert "ended without printing" in read(text).remarks()[0]


def test_the_outcar_stands_in_for_a_vasprun_with_one_damaged_number(tmp_path):
    (tmp_path / "OUTCAR").write_text(outcar(STEPS))
    (tmp_path / "vasprun.xml").write_text(edited("-11.000000000000", "-11.00x", text=vasprun(STEPS)))
    reading = read_source(tmp_path)
    assert_same_frames(reading.frames, STEPS, tolerance=1e-5)
    assert "OUTCAR was read instead" in reading.remarks()[0]


def test_forces_that_differ_between_the_two_files_are_left_out(tmp_path):
    (tmp_path / "OUTCAR").write_text(outcar(STEPS))
    (tmp_path / "vasprun.xml").write_text(vasprun([*STEPS[:2], replace(STEPS[2], forces=STEPS[2].forces / 2)]))
    reading = read_source(tmp_path)
    assert_same_frames(reading.frames, STEPS[:2], tolerance=1e-5)
    assert "but other forces" in reading.remarks()[0]


def with_tags(write, **tags):
    """Of two Si and one O, whose potentials hold 14 electrons."""
    if write is outcar:
        return outcar(STEPS, settings="".join(f" {k} = {v}\n" for k, v in {"ZVAL": "4.00 6.00", **tags}.items()))
    text = vasprun(STEPS, settings="".join(f'<i name="{tag}">{value}</i>' for tag, value in tags.items()))
    return edited("<c>1</c><c>PAW_PBE Si", "<c>4</c><c>PAW_PBE Si", "<c>1</c><c>PAW", "<c>6</c><c>PAW", text=text)


@pytest.mark.parametrize("write", [outcar, vasprun])
@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"NELECT": 14.0, "EFIELD": 0.0, "IDIPOL": 3}, {}),
        ({"NELECT": 15.0}, {"charge": -1}),
        ({"NELECT": 13.9}, {"charge": 0.1}),
        ({"EFIELD": 0.2, "IDIPOL": 3}, {"field": "0.2 V/A along axis 3"}),
        ({"EFIELD_PEAD": "0 0 0.01"}, {"field": "0 0 0.01 V/A"}),
        ({"EFIELD_PEAD": "0.01 0.01 0.01", "LCALCEPS": "T"}, {}),
        ({"LSOL": "T"}, {"solvent": "yes"}),
    ],
)
def test_charge_field_and_solvent_are_part_of_the_level(read, write, tags, expected):
    assert read(with_tags(write, **tags)).level_of_theory() == read(write(STEPS)).level_of_theory() | expected


def test_rounded_valences_are_no_charge(read):
    assert "charge" not in read(with_tags(outcar, ZVAL="0.33 6.00", NELECT=6.6666)).level_of_theory()


@pytest.mark.parametrize("block_size", [1, 97, 1000])
def test_an_outcar_reads_alike_wherever_its_blocks_end(read, monkeypatch, block_size):
    monkeypatch.setattr("pygnep.formats.vasp.outcar._BLOCK_SIZE", block_size)
    text = outcar(STEPS)
    assert_same_frames(read(text + text.rstrip()).frames, STEPS * 2, tolerance=1e-5)
    last_forces = text.rindex(" POSITION")
    reading = read(text[:last_forces] + " band" + "\0" * 100 + "\n" + text[last_forces:])
    assert_same_frames(reading.frames, STEPS[:2], tolerance=1e-5)
    assert "NUL bytes" in str(reading.rejected[0])
