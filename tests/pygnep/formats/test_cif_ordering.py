from collections import Counter

import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from click.testing import CliRunner

from pygnep.cli import main
from pygnep.formats.readers import read_frames, read_source
from pygnep.formats.reading import ReadOptions
from tests.pygnep.formats.samples import refusal
from tests.pygnep.formats.test_cif import SALT, cif

FCC = (3.7, 3.7, 3.7, 90, 90, 90)
ALLOY = ["Cu1 Cu 0 0 0 0.75", "Pd1 Pd 0 0 0 0.25"]


@pytest.fixture
def order(tmp_path):
    def order(text, atoms=32, **options):
        (tmp_path / "a.cif").write_text(text)
        return read_source(tmp_path / "a.cif", ReadOptions(ordered_atoms=atoms, **options))

    return order


@pytest.mark.parametrize(
    ("group", "sites"),
    [
        ("F m -3 m", ALLOY),
        ("F m -3 m", ["Cu/Pd Cu 0 0 0 0.75(2)", "Cu/Pd Pd 0 0 0 25%"]),
        ("F m -3 m", ["Cu1 Cu1+ 0 0 0 1/2", "Cu2 Cu2+ 0 0 0 .25", "Pd1 Pd 0 0 0 .25", "Au1 Au 0 0 0 0"]),
        ("F m -3 m", ["Cu,Pd '0.75Cu + 0.25Pd' 0 0 0 1"]),
        ("F m -3 m", ["M Cu0.75Pd0.25 0 0 0 1"]),
        ("P 1", [site.replace("0 0 0", at) for at in ("0 0 0", "0 .5 .5", ".5 0 .5", ".5 .5 0") for site in ALLOY]),
    ],
)
def test_an_alloy_in_any_spelling_keeps_its_lattice_and_composition(order, group, sites):
    reading = order(cif(group, sites, FCC, "_chemical_formula_sum 'Cu0.75 Pd0.25'\n_cell_formula_units_Z 4"))
    assert len({frame.numbers.tobytes() for frame in reading.frames}) == 4
    for frame in reading.frames:
        assert Counter(frame.symbols) == {"Cu": 24, "Pd": 8}
        assert neighbor_list("d", frame.to_atoms(), 3.0) == pytest.approx(np.full(32 * 12, 3.7 / 2**0.5))
    (remark,) = reading.remarks()
    assert remark.endswith("as Cu24Pd8 in 2 x 2 x 2 cells.")


def test_the_filling_is_random_and_the_seed_decides_it(order):
    def drawn(**options):
        frames = order(cif("F m -3 m", ALLOY, FCC), **options).frames
        return [frame.numbers[np.lexsort(frame.positions.round(3).T)].tolist() for frame in frames]

    many = drawn(ordered_cells=200)
    assert many[:4] == drawn() != drawn(ordering_seed=2)
    assert (np.array(many) == 46).mean(axis=0) == pytest.approx(np.full(32, 0.25), abs=0.1)


def test_each_sublattice_keeps_its_own_atoms_and_vacancies(order):
    sites = ["Te Te 0 0 0 1", "Ge Ge .5 .5 .5 0.4", "Sb Sb .5 .5 .5 0.4"]
    reading = order(cif("F m -3 m", sites, (6, 6, 6, 90, 90, 90)), atoms=64)
    for frame in reading.frames:
        assert Counter(frame.symbols) == {"Te": 32, "Ge": 13, "Sb": 13}
        np.testing.assert_array_equal(np.rint(frame.positions.sum(axis=1) / 3) % 2 == 0, frame.numbers == 52)
    assert "Ge13Sb13Te32 in 2 x 2 x 2 cells. That is rounded from 32.00 Te, 12.80 Ge" in reading.remarks()[0]


def test_an_exact_composition_is_worth_a_slightly_thinner_cell(order):
    (frame,) = order(cif("F m -3 m", ["M Cu0.7Pd0.3 0 0 0 1"], FCC), atoms=80, ordered_cells=1).frames
    assert Counter(frame.symbols) == {"Cu": 56, "Pd": 24}


def test_of_a_split_site_one_place_is_filled(order):
    reading = order(cif("P m m m", ["Ag Ag 0.06 0 0 0.5", "I I .5 .5 .5 1"], (4, 4.1, 4.2, 90, 90, 90)), atoms=16)
    for frame in reading.frames:
        assert Counter(frame.symbols) == {"Ag": 8, "I": 8}
        assert neighbor_list("d", frame.to_atoms(), 4).min() > 3
    assert "check the bonds" in reading.remarks()[0]


def test_an_ordered_crystal_stays_as_it_is(order):
    reading = order(cif("F m -3 m", SALT))
    assert (list(map(len, reading.frames)), reading.remarks()) == ([8], [])


@pytest.mark.parametrize(
    ("sites", "extra", "cause"),
    [
        (["Cu Cu 0 0 0 0.995", "Pd Pd 0 0 0 0.005"], "", "Ask for at least 104,"),
        (["Cu Cu 0 0 0 0.8", "Pd Pd 0 0 0 0.4"], "", "occupancies of over 1"),
        (["M Cu/Pd 0 0 0 1"], "", "a line with its share"),
        (["Cu/Pd ? 0 0 0 0.5"], "", "a line with its share"),
        (["Cu Cu 0 0 0 -0.5"], "", "occupancy '-0.5'"),
        (ALLOY, "_chemical_formula_sum 'Cu0.5 Pd0.5'", "its sites give Cu3 Pd1"),
        (["Cu Cu 0 0 0 0.9", "Pd Pd 0.25 0 0 0.3"], "", "no random filling"),
    ],
)
def test_what_cannot_be_ordered_names_its_cause(order, sites, extra, cause):
    assert cause in refusal(order, cif("F m -3 m", sites, FCC, extra))


def test_disorder_groups_are_refused(order):
    text = cif("P 1", ["C1 C 0 0 0 0.5 1", "C2 C 0.1 0 0 0.5 2"])
    assert "disorder groups" in refusal(order, text.replace("occupancy", "occupancy\n_atom_site_disorder_group"))


def test_convert_orders_only_when_asked(tmp_path):
    (tmp_path / "a.cif").write_text(cif("F m -3 m", ALLOY, FCC))

    def convert(*options):
        return CliRunner().invoke(main, ["convert", str(tmp_path / "a.cif"), "-o", str(tmp_path / "a.xyz"), *options])

    for options in ([], ["--seed", "3"]):
        result = convert(*options)
        assert result.exit_code == 2 and "--order-sites" in result.output
    assert convert("--order-sites", "--atoms", "108", "--cells", "2", "--seed", "0").exit_code == 0
    frames = read_frames(tmp_path / "a.xyz")
    assert [(len(frame), frame.info["ordering_seed"]) for frame in frames] == [(108, "0")] * 2
