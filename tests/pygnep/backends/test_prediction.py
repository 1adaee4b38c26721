"""Energies, forces and virials against the oracle, calorine, finite differences and symmetry."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from calorine.calculators import CPUNEP
from scipy.spatial.transform import Rotation

from pygnep.backends import kernels
from pygnep.backends.cpu import repulsion_alone
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.predict import predict
from pygnep.errors import DeviceError, InputError
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.frames import Frame
from pygnep.model import MANY_BODY_TERMS, Zbl
from tests.builders import label_with, random_frame, random_model
from tests.oracle import Oracle, repulsion, six

ELEMENTS = ["Si", "O", "C", "H"]


def exact(model, frame, threads=1):
    return predict(model, [frame], device="cpu", threads=threads, precision="float64")[0]


def assert_same(first, second, tolerance):
    assert first.energy == pytest.approx(second.energy, abs=tolerance, rel=0)
    np.testing.assert_allclose(first.forces, second.forces, atol=tolerance, rtol=0)
    if first.pbc.any():
        np.testing.assert_allclose(first.virial, second.virial, atol=tolerance, rtol=0)


def from_oracle(model, frame):
    energies, forces, virial = Oracle(model, frame).evaluate()
    offsets = model.offsets[model.architecture.types_of(frame.numbers, "")]
    return replace(frame, energy=energies.sum() + offsets.sum(), forces=forces, virial=virial)


@pytest.mark.parametrize("instruction_set", kernels.available_instruction_sets())
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-11), ("float32", 5e-5)])
def test_every_instruction_set_matches_the_oracle(monkeypatch, instruction_set, precision, tolerance):
    monkeypatch.setenv("PYGNEP_SIMD", instruction_set)
    model = random_model(
        ELEMENTS[:2], 1, l_max=8, many_body=MANY_BODY_TERMS, cutoff_radial=(5.5, 4.0), cutoff_angular=(3.0, 4.0)
    )
    frame = random_frame(ELEMENTS[:2], 2, atoms=9)
    assert_same(predict(model, [frame], device="cpu", precision=precision)[0], from_oracle(model, frame), tolerance)


def test_an_instruction_set_that_is_not_there_is_refused(monkeypatch):
    monkeypatch.setenv("PYGNEP_SIMD", "mmx")
    with pytest.raises(DeviceError, match="portable"):
        kernels.cpu_module()


def awkward_frames():
    slab = fcc111("Si", (1, 2, 3), a=3.9, vacuum=0.1)
    slab.cell[2] = 0
    wire = Atoms(
        "SiO", [[0, 0, 0], [1.5, 0.3, 0.2]], cell=[[3, 0.4, 0], [0, 0, 0], [0, 0, 0]], pbc=[True, False, False]
    )
    skewed = bulk("Si")
    skewed.set_cell([[1, 0, 0], [7, 1, 0], [-3, 5, 1]] @ skewed.cell.array)
    cases = {
        "one atom in a cell thinner than the cutoff": Atoms(
            "Si", cell=[[2.1, 0, 0], [0.5, 2.3, 0], [0.3, -0.6, 2.6]], pbc=True
        ),
        "slab": slab,
        "wire": wire,
        "skewed cell": skewed,
        "molecule without a cell": molecule("CH3OH"),
        "molecule in a huge box": Atoms(molecule("H2O"), cell=[1e5] * 3, pbc=True),
        "pair between the two cutoffs": Atoms("SiO", [[0, 0, 0], [0, 0, 4.5]]),
        "lone atom": Atoms("O"),
    }
    for atoms in cases.values():
        atoms.rattle(0.05, seed=1)
    return [pytest.param(Frame.from_atoms(atoms), id=name) for name, atoms in cases.items()]


@pytest.mark.parametrize("frame", awkward_frames())
def test_awkward_geometry(frame):
    model = random_model(ELEMENTS, 3, many_body=("222",))
    assert_same(exact(model, frame), from_oracle(model, frame), 1e-9)


def test_a_radial_model_without_angular_terms():
    model, frame = random_model(["Si"], 4, l_max=0), random_frame(["Si"], 4)
    assert_same(exact(model, frame), from_oracle(model, frame), 1e-11)


def against_calorine(tmp_path, model, frame):
    path = tmp_path / "nep.txt"
    path.write_text(format_nep(model))
    atoms = frame.to_atoms()
    atoms.wrap()
    assert_same(exact(read_nep(path), frame), label_with(CPUNEP(str(path)), atoms), 1e-8)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize("l_max", range(1, 9))
def test_calorine_agrees_on_random_models(tmp_path, count, l_max):
    seed = 10 * l_max + count
    against_calorine(tmp_path, random_model(ELEMENTS[:count], seed, l_max=l_max), random_frame(ELEMENTS[:count], seed))


@pytest.mark.parametrize(
    "extra",
    [
        {"many_body": ("222", "1111")},
        {"many_body": MANY_BODY_TERMS},
        {"cutoff_radial": (5.5, 4.0), "cutoff_angular": (3.0, 4.0)},
        {"zbl": Zbl(1.2, 2.4)},
        {"zbl": Zbl(1.25, 2.5, typewise_factor=1.3)},
        {"zbl": Zbl(0, 0, table=tuple(np.outer([1, 1.1, 0.9], [1, 2.2, 0.2, 3, 0.5, 1, 0.3, 0.4, 0.03, 0.2]).ravel()))},
    ],
    ids=["222 and 1111", "all terms", "cutoff for each type", "ZBL", "typewise ZBL", "flexible ZBL"],
)
def test_calorine_agrees_on_each_extension(tmp_path, extra):
    elements = ["O", "C"]  # calorine rounds the typewise radii to six digits, which leaves these two exact
    model, frame = random_model(elements, 5, **extra), random_frame(elements, 5, atoms=12, volume_per_atom=6)
    if "zbl" in extra:
        without = replace(model, architecture=replace(model.architecture, zbl=None))
        assert exact(model, frame).energy - exact(without, frame).energy > 0.5
    against_calorine(tmp_path, model, frame)


ZBL_FORMS = {
    "universal": Zbl(1.9, 2.8),
    "typewise": Zbl(1.4, 2.8, typewise_factor=1.3),
    "flexible": Zbl(
        0, 0, table=tuple(np.outer([1, 1.3, 0.9], [1.7, 2.4, 0.2, 3, 0.5, 1, 0.3, 0.4, 0.03, 0.2]).ravel())
    ),
    "beyond the angular cutoff": Zbl(2, 4),
}


@pytest.mark.parametrize("instruction_set", kernels.available_instruction_sets())
@pytest.mark.parametrize("form", ZBL_FORMS)
def test_zbl_matches_the_oracle_alone_and_beside_the_networks(monkeypatch, instruction_set, form):
    monkeypatch.setenv("PYGNEP_SIMD", instruction_set)
    l_max = 0 if form == "typewise" else 2
    model = random_model(ELEMENTS[:2], 5, l_max=l_max, zbl=ZBL_FORMS[form], cutoff_angular=(3.0, 3.4))
    frame = random_frame(ELEMENTS[:2], 5, atoms=20, volume_per_atom=6)
    energies, forces, virial = repulsion(model.architecture, frame)
    assert energies.sum() > 1
    for precision, tolerance in [("float64", 1e-12), ("float32", 3e-6)]:
        found = repulsion_alone(model.architecture, build_pairs(model.architecture, [frame], precision))
        for values, expected in zip(found, (energies, forces, [six(virial)]), strict=True):
            np.testing.assert_allclose(values, expected, atol=tolerance * np.abs(expected).max(), rtol=0)
    rest = exact(replace(model, architecture=replace(model.architecture, zbl=None)), frame)
    total = replace(rest, energy=rest.energy + energies.sum(), forces=rest.forces + forces, virial=rest.virial + virial)
    assert_same(exact(model, frame), total, 1e-9)


def test_forces_and_virial_are_derivatives_of_the_energy():
    model = random_model(ELEMENTS[:3], 6, many_body=MANY_BODY_TERMS, zbl=Zbl(1.2, 2.4))
    frame = random_frame(ELEMENTS[:3], 6, volume_per_atom=10)
    result, rng, step = exact(model, frame), np.random.default_rng(6), 1e-5
    for _ in range(3):
        move, strain = rng.normal(size=(len(frame), 3)), rng.normal(size=(3, 3))
        energies = [
            exact(
                model,
                replace(
                    frame,
                    positions=frame.positions + size * (move + frame.positions @ strain),
                    cell=frame.cell + size * frame.cell @ strain,
                ),
            ).energy
            for size in (step, -step)
        ]
        expected = -(result.forces * move).sum() - (result.virial * strain).sum()
        assert (energies[0] - energies[1]) / (2 * step) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
class TestSymmetry:
    @pytest.fixture
    def case(self, seed):
        rng = np.random.default_rng(seed)
        elements = ELEMENTS[: rng.integers(1, 5)]
        model = random_model(elements, seed, l_max=int(rng.integers(4, 9)), many_body=MANY_BODY_TERMS[: seed % 7])
        frame = random_frame(elements, seed + 100, atoms=int(rng.integers(4, 12)), pbc=[True, seed % 2, seed % 4 < 3])
        return rng, model, exact(model, frame)

    def test_rotation_and_reflection(self, case, seed):
        rng, model, before = case
        turn = Rotation.from_rotvec(rng.normal(size=3)).as_matrix() * (-1) ** seed
        turned = replace(before, positions=before.positions @ turn, cell=before.cell @ turn)
        expected = replace(turned, forces=before.forces @ turn, virial=turn.T @ before.virial @ turn)
        assert_same(exact(model, turned), expected, 1e-10)

    def test_translation(self, case):
        rng, model, before = case
        images = (rng.integers(-20, 20, (len(before), 3)) * before.pbc) @ before.cell
        assert_same(
            exact(model, replace(before, positions=before.positions + rng.normal(0, 30, 3) + images)), before, 1e-10
        )

    def test_permutation(self, case):
        rng, model, before = case
        order = rng.permutation(len(before))
        expected = replace(
            before, numbers=before.numbers[order], positions=before.positions[order], forces=before.forces[order]
        )
        assert_same(exact(model, expected), expected, 1e-10)

    def test_supercell_on_several_threads(self, case):
        rng, model, before = case
        repeat = np.where(before.pbc, rng.integers(2, 5, 3), 1)
        copies, large = repeat.prod(), Frame.from_atoms(before.to_atoms() * tuple(repeat))
        expected = replace(
            large,
            energy=copies * before.energy,
            forces=np.tile(before.forces, (copies, 1)),
            virial=copies * before.virial,
        )
        assert_same(exact(model, large, threads=3), expected, 1e-9)


def test_many_frames_at_once_give_what_each_gives_alone():
    model = random_model(ELEMENTS[:3], 7)
    small = [random_frame(ELEMENTS[: 1 + seed % 3], seed, atoms=1 + seed) for seed in range(6)]
    frames = [Frame.from_atoms(frame.to_atoms() * (size, 3, 3)) for frame in small for size in (1, 2, 5, 9)]
    for together in predict(model, frames, device="cpu", threads=2, precision="float64"):
        assert_same(together, exact(model, together), 1e-9)


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("SiGe", [[0, 0, 0], [2, 0, 0]]), "atom 2 is Ge, but the potential is for Si"),
        (Atoms("Si2"), "atoms 1 and 2 coincide"),
        (Atoms("Si", cell=[0.01] * 3, pbc=True), "over 20000 neighbours"),
        (Atoms("Si", pbc=True), "no volume"),
        (Atoms("Si", [[np.nan, 0, 0]]), "not a finite number"),
        (Atoms(), "no atoms"),
    ],
)
def test_impossible_structures_are_named(atoms, message):
    with pytest.raises(InputError, match=f"a.xyz, frame 3.*{message}"):
        exact(random_model(["Si"], 0), Frame.from_atoms(atoms, "a.xyz, frame 3"))
