"""Alloys, molecules and sheets get structures that suit them."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, graphene, molecule
from ase.neighborlist import natural_cutoffs, neighbor_list
from ase.spacegroup import crystal

from pygnep.active.exploration import plan_runs, starting_cells
from pygnep.active.settings import LoopSettings
from pygnep.active.start import first_recipes
from pygnep.frames import Frame
from pygnep.structures.materials import is_crystal, is_molecular, mixed_sites
from pygnep.structures.starting import Recipe, starting_structures


def mixed(atoms, symbols, host=None, rattle=0.0):
    sites = [atom.index for atom in atoms if host in (None, atom.symbol)]
    atoms.symbols[sites] = np.random.default_rng(2).permutation(np.resize(symbols, len(sites)))
    atoms.rattle(rattle)
    return Frame.from_atoms(atoms)


def alloy(rattle=0.0):
    return mixed(bulk("Cu", a=3.85, cubic=True).repeat(2), ["Cu", "Ag", "Au", "Ni", "Pd", "Pt"], rattle=rattle)


def liquid_ethanol():
    atoms = molecule("CH3CH2OH", cell=[5.6, 4.6, 4.6], pbc=True).repeat((2, 1, 1))
    atoms.rattle(0.03)
    return Frame.from_atoms(atoms)


def first_structures(structure):
    return [each for keys in first_recipes(structure, 32) for each in starting_structures(structure, Recipe(**keys))]


def kinds_of(frames):
    return {frame.info["config_type"] for frame in frames}


def test_only_the_sites_that_elements_share_at_random_are_mixed():
    assert [len(each) for each in mixed_sites(alloy())] == [len(each) for each in mixed_sites(alloy(0.04))] == [32]
    oxide = mixed(bulk("MgO", "rocksalt", 4.2, cubic=True).repeat(2), ["Mg", "Ni", "Zn"], host="Mg")
    (cations,) = mixed_sites(oxide)
    assert sorted(cations) == np.flatnonzero(oxide.numbers != 8).tolist()
    ordered = bulk("Cu", a=3.75, cubic=True)
    ordered.symbols[0] = "Au"
    assert mixed_sites(Frame.from_atoms(ordered.repeat(2))) == mixed_sites(liquid_ethanol()) == []


def test_a_random_alloy_is_trained_and_explored_in_many_orderings_and_without_dimers():
    frames = first_structures(alloy())
    whole = [frame for frame in frames if frame.info["config_type"] in ("strained", "rattled")]
    assert len({frame.numbers.tobytes() for frame in whole}) == len(whole) == 8
    assert all(sorted(frame.numbers) == sorted(alloy().numbers) for frame in whole)
    assert "dimer" not in kinds_of(frames)
    cells = starting_cells([alloy()], loop := LoopSettings(temperatures=[600]))
    one, two = ({cells[run.structure].numbers.tobytes() for run in plan_runs(cells, loop, number)} for number in (1, 2))
    assert len(one) == len(two) == 6 and one & two == {alloy().numbers.tobytes()}


@pytest.mark.parametrize("rattle", [0, 0.04])
def test_an_alloy_gets_small_cells_of_its_own_lattice_whose_moments_follow_their_atoms(rattle):
    given = replace(alloy(rattle), moments=0.6 * (alloy().numbers == 28))
    none = dict.fromkeys(("strained", "rattled", "vacancies", "surfaces", "dense", "dimers"), 0)
    cells = starting_structures(given, Recipe(**none, perfect=False, orderings=30, max_rattle=0))
    assert len(cells) == 30 and len({tuple(np.linalg.norm(cell.cell, axis=1).round(2)) for cell in cells}) > 3
    assert len({tuple(sorted(cell.numbers)) for cell in cells}) > 20
    for cell in cells:
        assert len(cell) == 8 and cell.volume == pytest.approx(given.volume / 4) and np.linalg.det(cell.cell) > 0
        assert (np.bincount(neighbor_list("i", cell.to_atoms(), 3.2)) == 12).all()
        assert cell.to_atoms().get_initial_magnetic_moments() == pytest.approx(0.6 * (cell.numbers == 28))


def test_no_small_cell_unbalances_a_compound():
    oxide = mixed(bulk("MgO", "rocksalt", 4.2, cubic=True).repeat(2), ["Mg", "Li", "Al"], host="Mg")
    assert "ordering" in kinds_of(first_structures(alloy())) and "ordering" not in kinds_of(first_structures(oxide))
    assert Recipe(orderings=5).suited_to(oxide).orderings == 0


@pytest.mark.parametrize("structure", [Frame.from_atoms(molecule("CH3CH2OH")), liquid_ethanol()], ids=["gas", "liquid"])
def test_no_molecule_is_cut(structure):
    def bonds(frame):
        atoms = frame.to_atoms()
        return len(neighbor_list("i", atoms, natural_cutoffs(atoms, 1.5)))

    assert is_molecular(structure) and not is_crystal(structure)
    frames = first_structures(structure)
    assert kinds_of(frames) == {"crystal", "strained", "rattled", "dimer"}
    assert all(len(frame) % 9 == 0 for frame in frames if frame.info["config_type"] != "dimer")
    assert all(bonds(frame) >= 16 * len(frame) // 9 for frame in frames if frame.info["config_type"] == "strained")
    assert starting_cells([structure], LoopSettings(temperatures=[300]))[0].volume > 0


def test_a_sheet_is_repeated_and_strained_along_itself_only():
    sheet = Frame.from_atoms(graphene(vacuum=None))
    assert not is_molecular(sheet)
    frames = [each for each in first_structures(sheet) if each.info["config_type"] != "dimer"]
    assert kinds_of(frames) == {"crystal", "strained", "rattled", "vacancy"}
    for frame in (*frames, *starting_cells([sheet], LoopSettings(temperatures=[300]))):
        assert frame.pbc.tolist() == [True, True, False] and len(frame) >= 31
        assert np.ptp(frame.positions[:, 2]) < 2.5


def test_a_crystal_whose_slabs_would_have_no_inside_gets_none():
    places = [(0.125, 0, 0.25), (0, 0, 0), (0.375, 0, 0.25), (0.033, 0.0503, 0.6533)]
    pyrope = crystal(["Mg", "Al", "Si", "O"], places, spacegroup=230, cellpar=11.46, primitive_cell=True)
    none = dict.fromkeys(("strained", "rattled", "vacancies", "dense", "dimers"), 0)
    slabs = starting_structures(Frame.from_atoms(pyrope), Recipe(**none, perfect=False))
    assert all(np.ptp(slab.positions[:, 2]) > 3.5 for slab in slabs)


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_crystal_starts_from_small_cells_whose_volumes_span_a_wrong_lattice(repeats):
    silicon = Frame.from_atoms(bulk("Si", cubic=True).repeat((repeats, 1, 1)))
    frames = first_structures(silicon)
    assert sum(map(len, frames)) < 320 and sum(len(frame) <= 8 for frame in frames) > 25
    assert kinds_of(frames) == {"scaled", "strained", "rattled", "vacancy", "surface", "dense", "dimer"}
    ratios = [
        frame.volume / 2 / silicon.volume * len(silicon) for frame in frames if frame.info["config_type"] == "scaled"
    ]
    assert min(ratios) < 1 / 1.12 and max(ratios) > 1.12
