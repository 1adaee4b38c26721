"""What is remembered of a layout of keys and columns changes no frame, remark or refusal."""

import io
import re

import numpy as np
import pytest

from pygnep.errors import InputError
from pygnep.formats.extxyz import files
from pygnep.formats.reading import ReadOptions
from tests.pygnep.formats.samples import parse_extxyz

HEADER = (
    'Lattice="5.0 0 0 0.5 5 0 0 0 5.5" Properties=species:S:1:pos:R:3:tag:S:1:forces:R:3:magmoms:R:1 energy=-3.25 '
    'free_energy=-3.25 virial="1.375 0 0 0 2.75 0 0 0 -1.375" stress="-0.01 -0.02 0.01 0 0 0" weight=2 '
    'config_type=bulk energy_unit=eV config_virial_weight=1 pbc="T T T"'
)
ATOMS = "Si 0.0 0.25 0.5 a 0.125 -0.5 1e-05 1.0\nO 1.5 1.75 1.0 b -0.125 0.5 -1.5e-05 -1.0\n"
FRAME = f"2\n{HEADER}\n{ATOMS}"
# Each makes one frame among tidy ones odd in another way.
CHANGES = [
    *[("2\n", new) for new in ("3\n", "1\n", "0\n", " 2 # two\n", "\n2\n", "2.0\n", "two\n", "2\n\n", "99999\n")],
    *[("5.0 0 0", new) for new in ("nan 0 0", "0.1 0 0", "5e7 0 0", "5,0 0 0", "5.0 0", "0.5 5 0", "5.0d0 0 0")],
    ("5.0 0 0 0.5 5 0 0 0 5.5", "0 0 0 0 0 0 0 0 0"),
    *[(" energy=-3.25", f" energy={new}") for new in ("-3.5", "nan", "1e9", "-3,25", '"1 2"', "-3.25 Ha", "-3_2", "")],
    *[("1.375 0 0 0", new) for new in ("9 0 0 0", "inf 0 0 0", "1.375 0 0", "1e9 0 0 0")],
    *[("1.375 0 0 0 2.75 0 0 0 -1.375", new) for new in ("1.375 2.75 -1.375 0 0 0", " ".join(["-1e6"] * 9))],
    *[("-0.01 -0.02", new) for new in ("0.01 0.02", "nan -0.02", "-0.01")],
    *[(" weight=2", f" weight={new}") for new in ("0", "-1", "inf", "x", "0.5")],
    *[("=bulk", new) for new in ('="a b"', "=a,", "='a'", "=[1, 2]", "=é", '="a', '=a"', "=a 1", '="a\\"b"', '=""')],
    *[("=bulk", new) for new in ("=\ufffd", '="\ufffd"', '="a\u200bb"', "=a=b", "={a}", "=a ENERGY=1")],
    *[("unit=eV", new) for new in ("unit=Ha", "unit=furlong")],
    ("virial_weight=1", "virial_weight=0"),
    *[('"T T T"', new) for new in ('"T T F"', '"F F F"', "T T T", '"T T"')],
    *[
        ("Si ", new)
        for new in ("si ", "SI ", "sI ", "Xx ", "X ", "14 ", "Si1 ", "# Si ", "\nSi ", "\tSi\t", "\ufeffSi ")
    ],
    *[("0.25 0.5 a", new) for new in ("0.25 0.5", "0.25 0.5 a a", '0.25 0.5 "a b"', "0.25 0.5 é", "0.25 0.5 a\xa0b")],
    *[(" 0.25 ", f" {new} ") for new in ("nan", "1e7", "1.0D-1", "1_0", "0,25", "***", "-", ".", "1..2", "1-2", "\0")],
    *[("0.0 0.25 0.5", new) for new in ("1.5 1.75 1.04", "6.5 1.76 -4.5", "1.5 1.75 1.06")],
    *[(" 0.125", f" {new}") for new in ("2e7", "-inf", "1e400", "+.5", "5.", "-0.0", "7")],
    *[("05 1.0\n", new) for new in ("05 nan\n", "05 1.0 \n", "05 1.0 # up\n", "05\n1.0 ", "05 1.0\x0c\n")],
]


def outcome(text, options=None):
    try:
        reading = files._load(io.StringIO(text), "a.xyz", options or ReadOptions())
    except InputError as error:
        return str(error)
    frames = [
        {
            name: (value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
            for name, value in vars(frame).items()
        }
        for frame in reading.frames
    ]
    return frames, reading.remarks()


@pytest.fixture
def compare(monkeypatch):
    def compare(text, options=None):
        with monkeypatch.context() as patch:
            patch.setattr(files, "_MOST_LAYOUTS", 0)
            patch.setattr(files, "_FRAMES_PER_GROUP", 1)
            alone = outcome(text, options)
        assert outcome(text, options) == alone, text

    return compare


def test_a_long_file_is_read_to_its_end_and_its_first_fault_is_named():
    frames = parse_extxyz(FRAME * 209, "a.xyz")
    assert (len(frames), frames[-1].origin) == (209, "a.xyz, frame 209 (line 833)")
    coincident = FRAME.replace("0.0 0.25 0.5", "1.5 1.75 1.04")
    assert "frame 103 (line 409): atoms 1 and 2 coincide" in outcome(FRAME * 102 + coincident + "two\n")


@pytest.mark.parametrize("without", ["", ' virial="[^"]*"', ' stress="[^"]*"', r" energy=\S*", ' pbc="T T T"'])
def test_an_odd_frame_among_tidy_ones(compare, without):
    tidy = re.sub(without, "", FRAME)
    for old, new in CHANGES:
        assert old in FRAME
        compare(tidy * 3 + tidy.replace(old, new, 1) + tidy * 3)


def test_a_file_of_odd_frames(compare):
    for old, new in CHANGES:
        compare(FRAME.replace(old, new, 1) * 4)


def test_options_molecules_and_mixed_layouts(compare):
    molecule = "2\nProperties=species:S:1:pos:R:3 pbe=-1.5 box=1\nH 0.0 0.0 0.0\nH 0.0 0.0 0.74\n"
    stress_only = re.sub(' virial="[^"]*"', "", FRAME)
    text = (FRAME + stress_only + molecule * 4 + FRAME * 3) * 3
    compare(text, ReadOptions(energy_key="pbe"))
    compare(text, ReadOptions(virial_positive="tension", stress_positive="compression"))
    compare(stress_only.replace('0 0 0" w', '1 2 3" w') * 5, ReadOptions(tensor_order="vasp", stress_unit="GPa"))
    compare(text + molecule.replace("box=1", 'box="1 0 0 0 1 0"') + molecule)
    compare(molecule * 4 + molecule.replace("0.74", "-0.04") + molecule)


def test_a_file_that_is_cut_anywhere(compare):
    for end in range(0, len(FRAME), 11):
        compare((FRAME * 10)[: -end or None])
