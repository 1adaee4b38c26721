from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from calorine.calculators import CPUNEP

from pygnep.backends.predict import predict
from pygnep.errors import InputError
from pygnep.formats.nep_txt import format_nep, neighbor_counts_with_headroom, parse_nep, read_nep
from pygnep.frames import Frame
from pygnep.model import ELEMENTS, Zbl
from tests.builders import random_frame, random_model

# One radial descriptor entry and one neuron: small enough to evaluate by hand.
HEADER = "{} 2 Si O\ncutoff 4 4 10 10\nn_max 0 0\nbasis_size 0 0\nl_max 0 0 0\nANN 1 0\n"
TAIL = [0.25, 1, 2, 3, 4, 0, 0, 0, 0, 0.5]  # common bias, radial c[I][J], angular c, scaler


@pytest.mark.parametrize(
    ("tag", "networks", "silicon", "oxygen"),
    [
        ("nep3", [0.7, 0.1, 2], (0.7, 0.1, 2, 0), (0.7, 0.1, 2, 0)),
        ("nep4", [0.7, 0.1, 2, -0.3, 0.2, 5], (0.7, 0.1, 2, 0), (-0.3, 0.2, 5, 0)),
        ("nep5", [0.7, 0.1, 2, 6, -0.3, 0.2, 5, 9], (0.7, 0.1, 2, 6), (-0.3, 0.2, 5, 9)),
    ],
)
def test_each_version_by_hand(tag, networks, silicon, oxygen):
    model = parse_nep(HEADER.format(tag) + "\n".join(map(str, networks + TAIL)), "nep.txt")
    dimer = replace(random_frame(["Si", "O"], 0, atoms=2, pbc=False), positions=np.array([[0, 0, 0], [0, 2.0, 0]]))
    basis = 0.5  # f_0 at half the cutoff
    expected = sum(
        w1 * np.tanh(w0 * 0.5 * c * basis - b0) - b - 0.25 for c, (w0, b0, w1, b) in ((2, silicon), (3, oxygen))
    )
    assert predict(model, [dimer], device="cpu", precision="float64")[0].energy == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("elements", [["Si"], ["Te", "Sb", "Ge"]])
def test_write_then_read_keeps_the_model_and_huge_energies(elements):
    model = random_model(elements, 1, many_body=("222", "123"), zbl=Zbl(1, 2, 0.7))
    model = replace(model, offsets=np.array([-7874.123456789, -180123.987654321, -3.5])[: len(elements)])
    text = format_nep(model)
    again = parse_nep(text, "nep.txt")
    assert text.startswith("nep4_zbl")
    assert again.architecture == model.architecture
    frame = random_frame(elements, 1)
    exact, read = (predict(each, [frame], precision="float64")[0].energy for each in (model, again))
    assert read == pytest.approx(exact, abs=1e-5)
    # Single precision rounds the networks and the repulsion. It must keep the offsets, which it would move by 0.03 eV.
    bonding = replace(again, offsets=np.zeros(len(elements)))
    rounding = predict(bonding, [frame])[0].energy - predict(bonding, [frame], precision="float64")[0].energy
    assert predict(again, [frame])[0].energy - rounding == pytest.approx(exact, abs=1e-5)


def test_a_file_saved_on_windows_reads_the_same(tmp_path):
    text = format_nep(random_model(["Si"], 1))
    (tmp_path / "nep.txt").write_bytes((text.replace("e-0", "D-0") + "\n").replace("\n", "\r\n").encode("utf-16"))
    assert np.array_equal(read_nep(tmp_path / "nep.txt").parameters, parse_nep(text, "").parameters)


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (1, "nep4_dipole 1 Si", "line 1: 'nep4_dipole' is not a supported"),
        (1, "nep4_charge1 1 Si", "line 1: 'nep4_charge1' is not a supported"),
        (1, "gnep 1 Si", "line 1: 'gnep' is not a supported"),
        (1, "nep4 2 Si", "line 1: expected the number of elements"),
        (1, "nep4 1 Xx", "'Xx' is not an element"),
        (2, "cutoff 5 4 50 50 2.5 2 0", "line 2: the typewise cutoff factors"),
        (2, "cutoff 4 5 50 50", "angular <= radial"),
        (3, "n_max 3", "line 3: expected 'n_max' and 2 numbers"),
        (3, "n_max 1000000000 2", "the header calls for"),
        (5, "l_max 4 0 0 0 1", "line 5: .*the term 1122"),
        (5, "l_max 1 2 0", "the term 222 needs"),
        (6, "ANN 7 20", "line 6: a second hidden layer"),
        (9, "nan", "line 9: 'nan' is not a usable number"),
        (9, "", "but .* follow"),
    ],
)
def test_what_is_unsupported_or_damaged_is_refused_by_name(line, text, message):
    lines = format_nep(random_model(["Si"], 1)).split("\n")
    lines[line - 1] = text
    with pytest.raises(InputError, match=f"nep.txt.*{message}"):
        parse_nep("\n".join(lines), "nep.txt")


def test_a_model_that_would_overrun_gpumd_is_not_written():
    with pytest.raises(InputError, match="GPUMD allows 103 and 90"):
        format_nep(random_model(["Si"], 1, n_max=(4, 12), l_max=8))


@pytest.mark.parametrize(("cutoff", "limit"), [(4, 419), (6, 515), (8, 575)])
def test_neighbour_counts_have_headroom_within_gpumds_limit(cutoff, limit):
    architecture = random_model(["Si"], 1, cutoff=(cutoff, 4)).architecture
    assert neighbor_counts_with_headroom(architecture, (60, 4)) == (90, 20)
    assert neighbor_counts_with_headroom(architecture, (400, 400)) == (limit, limit)


def with_cutoff_line(model, line):
    return "\n".join(line if old.startswith("cutoff") else old for old in format_nep(model).split("\n"))


@pytest.mark.parametrize("line", ["cutoff 5 4", "cutoff 5 4 90 50 -1 -1 -1", "cutoff 5 4 90 50 0 0 0.65"])
def test_older_cutoff_lines(line):
    model = random_model(["Si", "O"], 1)
    old = parse_nep(with_cutoff_line(model, line), "nep.txt")
    assert format_nep(replace(old, max_neighbors=model.max_neighbors)) == format_nep(parse_nep(format_nep(model), ""))
    # Diamond has 86 neighbours within 5 angstrom, and 46 within 4.
    assert old.max_neighbors[0] >= 86
    assert old.max_neighbors[1] >= 46


@pytest.mark.parametrize(("pair", "outer"), [(["O", "O"], 0.7 * 4 / 3 * 1.26), (["Ba", "O"], 2.0)])
def test_the_old_typewise_zbl_starts_to_fade_at_half_its_radius(tmp_path, pair, outer):
    model = random_model(["Ba", "O"], 1, zbl=Zbl(1, 2))
    old = parse_nep(with_cutoff_line(model, "cutoff 5 4 90 50 -1 -1 0.7"), "nep.txt")
    plain = replace(model, architecture=replace(model.architecture, zbl=Zbl(outer / 2, outer)))
    # calorine is the judge, of a plain ZBL with this pair's radii and of the file that we write back.
    atoms, energies = Atoms(pair, [[0, 0, 0], [0, 0, 0.8 * outer]], cell=[20, 20, 20], pbc=True), []
    for name, written in (("plain", plain), ("old", old)):
        (tmp_path / name).write_text(format_nep(written))
        energies.append(CPUNEP(str(tmp_path / name)).get_potential_energy(atoms))
    (ours,) = predict(old, [Frame.from_atoms(atoms)], device="cpu", precision="float64")
    assert energies == pytest.approx([ours.energy] * 2, abs=1e-5)


def test_the_old_typewise_zbl_of_many_elements_is_not_written_as_something_else():
    model = random_model(ELEMENTS[:11], 1, zbl=Zbl(1, 2))
    with pytest.raises(InputError, match=r"typewise ZBL .* up to 10 elements"):
        format_nep(parse_nep(with_cutoff_line(model, "cutoff 5 4 90 50 -1 -1 0.7"), "nep.txt"))
