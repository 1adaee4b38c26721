from pathlib import Path

import ase
import ase.io
import numpy as np
import pytest
import spglib

from pygnep.formats.readers import read_source
from tests.pygnep.formats.samples import edited, refusal

MINERALS = sorted((Path(ase.__file__).parent / "test/testdata/minerals").glob("*.cif"))
SALT = ["Na1 Na 0 0 0 1", "Cl1 Cl 0.5 0.5 0.5 1"]
GENERAL = ["Ge1 Ge 0.12 0.21 0.33 1", "Se1 Se 0.41 0.08 0.12 1"]
CUBE, MONOCLINIC = (5.6, 5.6, 5.6, 90, 90, 90), (5.6, 6.1, 7.3, 90, 101, 90)


def cif(symbol, sites=SALT, cell=CUBE, extra=""):
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    columns = ("label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy")
    lines = ["data_made", *(f"_cell_{name} {value}" for name, value in zip(names, cell, strict=True)), extra]
    lines += [f"_symmetry_space_group_name_H-M '{symbol}'", "loop_", *(f"_atom_site_{name}" for name in columns)]
    return "\n".join([*lines, *sites]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.cif").write_text(text)
        return read_source(tmp_path / "a.cif")

    return read


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", MINERALS, ids=lambda path: path.stem)
def test_what_ase_reads_rightly_keeps_its_order_and_orientation(path):
    reading, atoms = read_source(path), ase.io.read(path)
    (frame,) = reading.frames
    assert (frame.symbols, reading.remarks()) == (list(atoms.symbols), [])
    assert np.array_equal(frame.positions, atoms.positions)
    assert np.array_equal(frame.cell, atoms.cell)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("symbol", "sites", "cell", "extra", "atoms", "group"),
    [
        ("P 1 21/n 1", GENERAL, MONOCLINIC, "", 8, 14),
        ("P 21/a", GENERAL, (5.6, 6.1, 7.3, 90, 90, 101), "", 8, 14),
        ("I 1 2/m 1", GENERAL, MONOCLINIC, "", 16, 12),
        ("P 21/b 21/n 21/m", GENERAL, (7.6, 8.1, 9.3, 90, 90, 90), "", 16, 62),
        ("C m c a", GENERAL, (7.6, 8.1, 9.3, 90, 90, 90), "", 32, 64),
        ("F m 3 m", SALT, CUBE, "", 8, 225),
        ("Fm-3m", SALT, CUBE, "_chemical_formula_sum 'Na4 Cl4'\n_cell_formula_units_Z 4", 8, 225),
        ("F d -3 m Z", ["Si Si 0.125 0.125 0.125 1"], CUBE, "", 8, 227),
        ("F d -3 m S", ["Si Si 0 0 0 1"], CUBE, "", 8, 227),
        ("Fd-3m", ["Si Si .125 .125 .125 1"], CUBE, "_chemical_formula_sum Si\n_cell_formula_units_Z 8", 8, 227),
        ("R -3 m", ["Bi Bi 0.23 0.23 0.23 1"], (4.7, 4.7, 4.7, 57, 57, 57), "", 2, 166),
        ("R -3 m H", ["Bi Bi 0 0 0.23 1"], (4.5, 4.5, 11.8, 90, 90, 120), "_symmetry_cell_setting trigonal", 6, 166),
        ("P 63/m m c", ["Mg Mg 0.333 0.666 0.25 1"], (3.2, 3.2, 5.2, 90, 90, 120), "", 2, 194),
        ("?", GENERAL, MONOCLINIC, "_space_group_name_Hall '-P 2yn'", 8, 14),
        ("?", GENERAL, MONOCLINIC, "loop_\n_space_group_symop.operation_xyz\n'X,Y,Z' '-X, -Y, 1/2-Z'", 4, 2),
    ],
)
def test_settings(read, symbol, sites, cell, extra, atoms, group):
    reading = read(cif(symbol, sites, cell, extra))
    found = reading.frames[0].to_atoms()
    assert (len(found), reading.remarks()) == (atoms, [])
    assert spglib.get_symmetry_dataset((found.cell, found.get_scaled_positions(), found.numbers), 0.03).number == group


def test_the_number_does_not_override_the_setting(read):
    (frame,) = read(cif("P 1 21/n 1", GENERAL[:1], MONOCLINIC, "_symmetry_Int_Tables_number 14")).frames
    assert [0.62, 0.29, 0.83] in frame.to_atoms().get_scaled_positions().round(6).tolist()


@pytest.mark.parametrize("place", ["0 0 0", ".125 .125 .125"])
def test_an_origin_that_would_squeeze_the_atoms_is_not_taken(read, place):
    reading = read(cif("F d -3 m", [f"Si Si {place} 1"], (5.43, 5.43, 5.43, 90, 90, 90)))
    assert (len(reading.frames[0]), reading.remarks()) == (8, [])


def test_an_origin_that_nothing_settles_is_refused(read):
    sites, cell = ["Si Si 0 0 0 1"], (9, 9, 9, 90, 90, 90)
    assert "could be Fd-3m:1 or Fd-3m:2" in refusal(read, cif("F d -3 m", sites, cell))
    assert [len(read(cif(f"Fd-3m:{origin}", sites, cell)).frames[0]) for origin in (1, 2)] == [8, 16]


@pytest.mark.parametrize(
    ("site", "symbol"),
    [
        *(("X1 Fe2.5+", "Fe"), ("X1 O-2", "O"), ("X1 FE", "Fe"), ("D1 D1+", "H"), ("X1 Si0+", "Si")),
        *(("Oh1 ?", "O"), ("SiT1 ?", "Si"), ("C1A ?", "C"), ("ZN1 ?", "Zn")),
    ],
)
def test_spellings_of_a_site(read, site, symbol):
    (frame,) = read(cif("P 1", [f"{site} 0.25(3) 1/2 0. 1.000(0)"], ("5.6(1)", *CUBE[1:]))).frames
    assert frame.symbols == [symbol]
    assert frame.positions[0] == pytest.approx([1.4, 2.8, 0])


@pytest.mark.parametrize(
    ("sites", "extra"),
    [
        *(([f"M {kind} 0 0 0 1"], "") for kind in ("'0.5Fe + 0.5Ni'", "Fe/Ni", "Fe0.9", "Fe0.5Ni0.5", "FeNi", "Fe,Ni")),
        *(([f"Fe Fe 0 0 0 {share}"], "") for share in ("0.5(1)", "1/2", "50%", "0")),
        (["Fe Fe 0 0 0 1", "Ni Ni 0 0 0 1"], ""),
        (["Fe Fe 0.02 0 0 1"], ""),
        (SALT, "_chemical_formula_sum 'Cl K0.25 Na0.75'\n_cell_formula_units_Z 4"),
    ],
)
def test_disorder_in_any_spelling(read, sites, extra):
    assert "Give an ordered supercell" in refusal(read, cif("F m -3 m", sites, extra=extra))


@pytest.mark.parametrize(
    ("extra", "problem"),
    [
        ("_chemical_formula_sum 'Ge Se2'", "its sites give Ge4 Se4"),
        ("_cell_volume 300", "states 300"),
    ],
)
def test_what_the_file_states_is_checked(read, extra, problem):
    assert problem in refusal(read, cif("P 21/c", GENERAL, MONOCLINIC, extra))
    assert problem in refusal(read, cif("P 1 21/n 1", GENERAL, MONOCLINIC, extra))


BRUCITE = ["Mg1 Mg 0 0 0 1", "O1 O 0.3333 0.6667 0.22 1", "H1 H 0.3333 0.6667 0.42 1"]


def brucite(extra, sites=BRUCITE):
    return cif("P -3 m 1", sites, (3.15, 3.15, 4.77, 90, 90, 120), extra)


@pytest.mark.parametrize(
    "extra",
    [
        *(f"_chemical_formula_sum '{formula}'" for formula in ("H2 Mg O2", "Mg (O H)2", "Mg(OD)2", "H2 MG O2")),
        "_chemical_formula_sum 'H4 Mg2 O4'",
        "_chemical_formula_sum 'H0.4 Mg0.2 O0.4'",
        "_chemical_formula_sum 'H2 Mg O2'\n_cell_formula_units_Z 1",
        "_chemical_formula_moiety 'Mg 2+, 2(H O -)'",
        "_chemical_formula_structural 'Mg (O H)2'",
    ],
)
def test_a_crystal_needs_the_hydrogen_that_it_states(read, extra):
    reading = read(brucite(extra))
    assert (sorted(reading.frames[0].symbols), reading.remarks()) == (["H", "H", "Mg", "O", "O"], [])
    assert "lacks hydrogen" in refusal(read, brucite(extra, BRUCITE[:2]))


def test_other_signs_of_missing_hydrogen(read):
    for label in ("Wat1", "OW", "O-H1", "OH2"):
        assert "water or hydroxide" in refusal(read, brucite("", [BRUCITE[0], BRUCITE[1].replace("O1", label)]))
    text = brucite("", [f"{BRUCITE[0]} 0", f"{BRUCITE[1]} 1"])
    text = edited("_occupancy\n", "_occupancy\n_atom_site_attached_hydrogens\n", text=text)
    assert "O1 has 1 attached" in refusal(read, text)
    assert len(read(edited("1 1\n", "1 0\n", text=text.replace("0.22 1", "0.221 1"))).frames[0]) == 3
    assert "lacks hydrogen" in refusal(read, brucite("_chemical_formula_sum 'H3 Mg O2'"))
    assert "its formula is Mg O2" in refusal(read, brucite("_chemical_formula_sum 'Mg O2'"))


def test_z_shows_a_lost_space_group(read):
    stated = "_chemical_formula_sum 'Cl Na'\n_cell_formula_units_Z 4"
    assert "2 atoms, but its formula and Z = 4 give 8" in refusal(read, cif("P 1", extra=stated))
    wrong = stated.replace("Z 4", "Z 2")
    assert "Z = 2" in refusal(read, cif("Fm-3m", extra=wrong))
    assert len(read(cif("Fm-3m", extra=f"{wrong}\n_exptl_crystal_density_diffrn 2.21")).frames[0]) == 8


@pytest.mark.parametrize("formula", ["Cu0.75 Au0.25", "Cu0.8 Au0.2", "CU3 AU", "Auricupride", "Cu~3~Au", "?"])
def test_a_formula_that_is_rounded_or_not_understood_refuses_nothing(read, formula):
    sites = ["Au1 Au 0 0 0 1", "Cu1 Cu 0 .5 .5 1"]
    assert len(read(cif("Pm-3m", sites, extra=f"_chemical_formula_sum '{formula}'")).frames[0]) == 4


def test_multiplicities_may_be_the_order_of_the_site_symmetry(read):
    def with_counts(count):
        text = cif("Fm-3m", [f"{site} {count}" for site in SALT])
        return edited("_occupancy\n", "_occupancy\n_atom_site_symmetry_multiplicity\n", text=text)

    assert [len(read(with_counts(count)).frames[0]) for count in (4, 48)] == [8, 8]
    assert "gives 4 atoms, but states 8" in refusal(read, with_counts(8))


def test_a_block_of_placeholders_spares_the_others(read):
    empty = cif("?", ["? ? ? ? ? ?"], "??????")
    reading = read(empty + cif("Fm-3m") + cif("P 1", [". . . . . ."]))
    assert (list(map(len, reading.frames)), reading.remarks()) == ([8], [])
    assert "have no coordinates" in read(cif("P 1", ["Na1 Na ? ? ? 1"]) + cif("Fm-3m")).remarks()[0]
    assert "lists no atomic positions" in refusal(read, empty)


def test_several_blocks(read):
    text = "data_global\n_journal_year 1990\n" + cif("Fm-3m") + cif("Pm-3m")
    assert list(map(len, read(text).frames)) == [8, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (cif("Q 7"), "space group is unknown"),
        (cif("Fm-3m", cell=MONOCLINIC), "does not fit"),
        (cif("P 1", ["CA1 ? 0 0 0 1"]), "which element"),
        (cif("P 1")[:-8], "cannot be read as a CIF"),
        (cif("P 1", cell=(5, 5, "?", 90, 90, 90)), "_cell_length_c"),
    ],
)
def test_refusals(read, text, cause):
    assert cause in refusal(read, text)


def test_a_magnetic_cif(read):
    operations = "loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n-x,-y,-z,+1\n"
    operations += "loop_\n_space_group_symop_magn_centering.xyz\nx,y,z,+1\nx+1/2,y,z,-1\n"
    moments = "loop_\n_atom_site_moment.label\n" + "".join(f"_atom_site_moment.crystalaxis_{x}\n" for x in "xyz")
    text = cif("?", ["Mn1 Mn 0.1 0.2 0.3 1", "O1 O 0 0 0 1"], extra=operations + moments + "Mn1 0 0 4.5(1)")
    (frame,) = read(text).frames
    assert dict(zip((frame.positions[:, 0] / 5.6).round(3), frame.moments, strict=True)) == pytest.approx(
        {0.1: 4.5, 0.9: 4.5, 0.6: -4.5, 0.4: -4.5, 0: 0, 0.5: 0}
    )
    assert "not collinear" in read(edited("4.5(1)", "4.5\nO1 1 0 0", text=text)).remarks()[0]


@pytest.mark.parametrize("site", ["M 'Cu Pd'", "M Cu-Pd", "M 'Cu;Pd'", "M KNa", "M CuPd", "M FeO", "Si1/Al1 Si"])
def test_a_site_that_names_several_elements_is_disorder(read, site):
    assert "disordered" in refusal(read, cif("F m -3 m", [f"{site} 0 0 0 1"]))


def test_ammonium_is_not_nihonium(read):
    assert "group of atoms" in refusal(read, cif("F m -3 m", ["N1 NH4 0 0 0 1"]))
    assert read(cif("P m -3 m", ["CO1 CO2+ 0 0 0 1"])).frames[0].symbols == ["Co"]


def test_a_lone_point_is_zero_only_in_an_icsd_entry(read):
    sites = ["Na1 Na . . . 1", "Cl1 Cl .5 . . 1"]
    (frame,) = read(cif("F m -3 m", sites, extra="_database_code_ICSD 1")).frames
    assert frame.positions[[0, 4]] == pytest.approx(np.array([[0, 0, 0], [2.8, 0, 0]]))
    assert "not a number" in refusal(read, cif("F m -3 m", sites))
