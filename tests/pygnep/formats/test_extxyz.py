import subprocess
import sys
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT

from pygnep.formats.extxyz.files import format_extxyz, load_extxyz, read_extxyz, write_extxyz
from pygnep.formats.reading import ReadOptions
from tests.builders import emt_frames
from tests.pygnep.formats.samples import (
    CLEAN,
    LATTICE,
    PROPERTIES,
    STRESS,
    VIRIAL,
    assert_same_frames,
    edited,
    parse_extxyz,
    refusal,
)


def parse(text):
    return parse_extxyz(text, "train.xyz")


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "train.xyz").write_text(text)
        return load_extxyz(tmp_path / "train.xyz", ReadOptions(**options))

    return load


def test_the_clean_frame():
    (frame,) = parse(CLEAN)
    assert (frame.symbols, frame.energy, frame.volume) == (["Si", "Si", "O"], -12.5, pytest.approx(120))
    assert frame.cell[1].tolist() == [0.5, 4, 0]
    assert frame.positions[2].tolist() == [2.75, 2.5, 3.5]
    assert frame.forces[0].tolist() == [0.5, -0.25, 0.0015]
    assert frame.virial[2].tolist() == [-2.4, 1.2, -36]
    assert frame.origin == "train.xyz, frame 1 (line 1)"


SPELLINGS = {
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "force": edited("forces", "force"),
    "REF_": edited("forces", "REF_forces", "energy", "REF_energy", "virial", "REF_virial"),
    "dft_": edited("forces", "dft_force", "energy", "dft_energy", VIRIAL, f"dft_{STRESS}"),
    "free energy alone": edited("energy", "free_energy"),
    "the same energy twice": edited("energy=-12.5", "energy=-12.5 REF_energy=-12.50"),
    "stress": edited(VIRIAL, STRESS),
    "both": edited(VIRIAL, f"{STRESS} {VIRIAL}"),
    "six stresses": edited(VIRIAL, 'stress="-0.1 -0.2 0.3 -0.01 0.02 -0.05"'),
    "six virials": edited(VIRIAL, 'virial="12 24 -36 1.2 -2.4 6"'),
    "spaces round =": edited("=", " = "),
    "tabs": edited(" ", "\t"),
    "no-break spaces": edited(" ", "\u00a0"),
    "indented": edited("\n", "  \n  "),
    "blank lines": "\n" + edited("\n", "\n\n"),
    "comments": "# made by a script\n" + edited("0.0015\nSi", "0.0015 # first\nSi"),
    "no last line end": CLEAN.rstrip(),
    "mark inside": "\n\ufeff" + CLEAN,
    "Fortran": edited("-12.5", "-0.125D+02", "0.0015", "1.5d-3", "24.0", "2.4D1"),
    "signs": edited(" 1.5 ", " +1.5 ", "-0.25", "\u22120.25", "-12.5", "\u221212.5", "0.125", ".125"),
    "single quotes": edited('"', "'"),
    "typeset quotes": edited('="', "=\u201c", '"', "\u201d"),
    "no quotes": edited('"', ""),
    "quoted scalars": edited("-12.5", '"-12.5"', PROPERTIES, PROPERTIES.replace("=", '="') + '"'),
    "commas between keys": edited(" energy=-12.5", ", energy=-12.5,"),
    "unit": edited("-12.5", "-12.5 eV"),
    "nested lattice": edited(LATTICE, "Lattice=[[5, 0, 0], [0.5, 4, 0], [0, 0.25, 6]]"),
    "commas in the lattice": edited(LATTICE, 'Lattice="5,0,0,0.5,4,0,0,0.25,6"'),
    "atomic numbers": edited("species:S", "Z:I", "Si ", "14 ", "O ", "8 "),
    "text that looks like a key": edited("pbc", 'note="energy=3 \\" pbc=F" pbc'),
    "extra columns": edited("=species", "=id:I:1:name:S:1:species", "\nSi", "\n7 bulk Si", "\nO", '\n8 "a b" O'),
    "no pbc": edited(' pbc="T T T"', ""),
    **{
        f"pbc={pbc}": edited('"T T T"', pbc)
        for pbc in ('"True True True"', "TTT", '"1 1 1"', "[T, T, T]", '"t,t,t"', "true", '".TRUE. .TRUE. .TRUE."')
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings_give_the_same_frames(name):
    assert_same_frames(parse(f"{SPELLINGS[name]}\n{SPELLINGS[name]}"), parse(CLEAN * 2))


FAULTS = {
    "NaN force": (edited("-0.25", "NaN"), "frame 2 (line 8): 'NaN' is NaN"),
    "NaN energy": (edited("-12.5", "nan"), "frame 2 (line 6): the energy is NaN"),
    "NaN cell": (edited("4.0 0.0", "nan 0.0"), "the cell is NaN"),
    "infinite stress": (edited(VIRIAL, STRESS.replace("0.3", "inf")), "stress is NaN or infinite"),
    "overflow": (edited("-0.25", "*******"), "overflowed"),
    "missing atom": (CLEAN[: CLEAN.rindex("O ")], "frame 2 (line 9): the file is truncated: it ends after 2 of"),
    "cut in a line": (CLEAN[:-15], "frame 2 (line 10): the file is truncated"),
    "cut in the header": (CLEAN[:30], "frame 2 (line 6): the file is truncated"),
    "count too high": (edited("3\nL", "4\nL") + CLEAN, "(line 11): the next frame starts after 3"),
    "count too low": (edited("3\nL", "2\nL"), "more atoms than it declares"),
    "a billion atoms": (edited("3\nL", "1000000000\nL"), "declares 1,000,000,000 atoms"),
    "no atoms": ("0\n\n", "declares 0 atoms"),
    "coincident": (edited("2.75 2.5 3.5", "1.5 1.375 1.25"), "frame 2 (line 6): atoms 2 and 3 coincide"),
    "coincident image": (edited("2.75 2.5 3.5", "5.0 0.125 0.25"), "atoms 1 and 3 coincide"),
    "element": (edited("O ", "Xx "), "frame 2 (line 10): unknown element 'Xx'"),
    "numbered element": (edited("O ", "O1 "), "Did you mean 'O'?"),
    "type number": (edited("O ", "2 "), "a type or an atomic number"),
    "atomic number": (edited("species:S", "Z:I", "Si ", "14 ", "O ", "0 "), "atom 3 has atomic number 0"),
    "stress sign": (edited(VIRIAL, f'{VIRIAL} stress=".1 .2 -.3 .01 -.02 .05"'), "the stress has the opposite sign"),
    "stress unit": (edited(VIRIAL, f'{VIRIAL} stress="-16 -32 48 -1.6 3.2 -8"'), "the stress is in GPa"),
    "stress order": (edited(VIRIAL, f'{VIRIAL} stress="-.1 -.2 .3 -.05 -.01 .02"'), "contradicts the virial"),
    "two energies": (edited("pbc", "REF_energy=-11 pbc"), "energy and REF_energy differ"),
    "two cells": (edited("pbc", 'lattice="9 0 0 0 9 0 0 0 9" pbc'), "lattice is given twice"),
    "hartree": (edited("-12.5", "-0.46 Ha"), "the energy is in Ha"),
    "decimal comma": (edited(".", ","), "has a comma"),
    "decimal comma in the energy": (edited("-12.5", "-12,5"), "in energy, '-12,5' has a comma"),
    "commas that make nine of six": (edited(VIRIAL, 'virial="1,5 2,5 3,5 0 0 0"'), "has a comma"),
    "tiny cell": (edited(LATTICE, 'Lattice="0.01 0 0 0 0.01 0 0 0 0.01"'), "0.01 A thick"),
    "dense cell": (edited(LATTICE, 'Lattice="1 0 0 0 1 0 0 0 1"'), "A^3 per atom"),
    "flat cell": (edited("0.0 0.25 6.0", "5.0 0.0 0.0"), "no volume"),
    "huge cell": (edited("5.0 0.0", "5e10 0.0"), "Check the units"),
    "short lattice": (edited(LATTICE, 'Lattice="5 4 6"'), "Lattice has 3 numbers"),
    "no lattice": (edited(LATTICE, ""), "periodic but has no Lattice"),
    "misspelt lattice": (edited("Lattice", "Latice", 'pbc="T T T"', ""), "Did you mean 'Lattice'?"),
    "misspelt properties": (edited("Properties", "Propertes"), "Did you mean 'Properties'?"),
    "undeclared columns": (edited(":forces:R:3", ""), "(line 8): 7 columns where 4 are declared"),
    "a billion columns": (edited(":forces:R:3", ":x:R:999999999"), "declares 1,000,000,003 columns"),
    "open quote": (edited('T T"', "T T"), "not closed"),
    "pbc": (edited("T T T", "T T"), "cannot read pbc"),
    "weight": (edited("pbc", "weight=-1 pbc"), "positive weight"),
    "endless blanks": ("\n" * 20_000, "empty lines in a row"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_name_their_place_and_cause(name):
    text, expected = FAULTS[name]
    message = refusal(parse, CLEAN + text)
    assert message.startswith("train.xyz, ")
    assert expected in message


def test_a_cut_within_the_last_number_of_a_fixed_format():
    text = "4\n\n" + "".join(f"H 0.000000 0.000000 {z}.123456\n" for z in range(4))
    assert parse(text[:-1])[0].positions[3, 2] == 3.123456
    assert "truncated within the number '3.123'" in refusal(parse, text[:-4])


def test_molecules_slabs_and_missing_labels():
    slab = edited("0.0 0.25 6.0", "0 0 0", "T T T", "T T F", VIRIAL, 'virial="' + "-1e6 " * 9 + '"')
    molecule, slab = parse("2\nwater's oxygen\nO 0 0 0\nO 0 0 1.2\n" + slab)
    assert not molecule.pbc.any()
    assert (molecule.energy, molecule.forces, molecule.info) == (None, None, {"comment": "water's oxygen"})
    assert (slab.pbc.tolist(), slab.virial) == ([True, True, False], None)


def test_named_keys_win_and_unread_ones_are_pointed_out(load):
    text = edited("energy=-12.5", "pbe_energy=-12.5", "forces", "pbe_forces", "virial", "viral")
    reading = load(text)
    assert reading.frames[0].energy is None
    assert all(key in "".join(reading.remarks()) for key in ("'pbe_energy'", "'pbe_forces'", "'viral'"))
    named = load(
        edited("pbc", "energy=1 stress='1 1 1 0 0 0' pbc", text=text),
        energy_key="PBE_energy",
        forces_key="pbe_forces",
        virial_key="viral",
    )
    assert_same_frames(named.frames, parse(CLEAN))
    assert named.frames[0].info == {}
    assert "Did you mean 'pbe_energy'?" in refusal(lambda: load(text, energy_key="pbe_enrgy"))


def test_notes_reach_the_log_of_those_who_ask_only_for_frames(tmp_path, caplog):
    (tmp_path / "train.xyz").write_text(edited("virial", "viral"))
    assert read_extxyz(tmp_path / "train.xyz")[0].virial is None
    assert "no virial was found, but there is 'viral'" in caplog.text


def test_stress_as_vasp_prints_it(load):
    kbar = " ".join(str(value * 1602.176634) for value in (0.1, 0.2, -0.3, 0.05, 0.01, -0.02))
    reading = load(
        edited(VIRIAL, f'stress="{kbar}"'), stress_unit="kbar", stress_positive="compression", tensor_order="vasp"
    )
    assert_same_frames(reading.frames, parse(CLEAN))
    assert load(CLEAN, virial_positive="tension").frames[0].virial[0, 0] == -12


DUMP = edited(
    LATTICE, f'Time=10.0 pbc="T T T" {LATTICE}', VIRIAL, f'{VIRIAL} stress=".11 .05 -.02 .05 .21 .01 -.02 .01 -.29"'
)


def test_a_gpumd_dump_gives_no_labels_even_after_ase_saved_it(load, tmp_path):
    reading = load(DUMP)
    ase.io.write(tmp_path / "again.xyz", ase.io.read(tmp_path / "train.xyz"))
    for frame in (*reading.frames, *read_extxyz(tmp_path / "again.xyz")):
        assert (frame.energy, frame.forces, frame.virial) == (None, None, None)
        assert "GPUMD dump" in frame.origin
    assert "GPUMD dump" in refusal(lambda: load(DUMP, energy_key="energy"))


def test_reference_labels_beside_a_time_or_a_dump_are_read():
    assert_same_frames(parse(edited(VIRIAL, f"Time=10 {VIRIAL} {STRESS}")), parse(CLEAN))
    assert parse(edited("energy=", "REF_energy=-7 energy=", text=DUMP))[0].energy == -7


def test_ase_and_we_read_each_other(tmp_path):
    frames = [replace(frame, weight=2.0, info={"name": 'a "b" c'}) for frame in emt_frames(2, seed=1)]
    write_extxyz(tmp_path / "ours.xyz.gz", frames)
    images = ase.io.read(tmp_path / "ours.xyz.gz", ":")
    for atoms in images:
        fresh = atoms.copy()
        fresh.calc = EMT()
        assert atoms.info["name"] == 'a "b" c'
        assert atoms.get_potential_energy() == pytest.approx(fresh.get_potential_energy(), abs=1e-10)
        np.testing.assert_allclose(atoms.get_forces(), fresh.get_forces(), atol=1e-10)
        np.testing.assert_allclose(atoms.get_stress(), fresh.get_stress(), atol=1e-12)
        del atoms.info["virial"]
    ase.io.write(tmp_path / "theirs.xyz", images)
    assert_same_frames(read_extxyz(tmp_path / "theirs.xyz"), frames, tolerance=1e-8)


@pytest.mark.parametrize("scale", [1, 1000])
def test_written_tensors_pass_gpumds_single_precision_check(scale):
    (frame,) = parse(CLEAN)
    text = format_extxyz([replace(frame, virial=frame.virial * scale * np.pi)])
    tensors = [
        np.float32(text.split(f'{key}="')[1].split('"')[0].split()) for key in ("virial", "stress") if key in text
    ]
    assert len(tensors) == (2 if scale == 1 else 1)
    assert len(tensors) == 1 or np.abs(tensors[0] + np.float32(120) * tensors[1]).max() < 1e-3


def test_reading_imports_nothing_heavy(tmp_path):
    (tmp_path / "train.xyz").write_text(CLEAN)
    script = "import sys; from pygnep.formats.readers import read_frames; read_frames('train.xyz'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).split()
    assert not {"ase.io", "scipy", "aiida"} & set(modules)
