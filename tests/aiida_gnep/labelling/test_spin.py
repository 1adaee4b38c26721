"""Whether spin is on, what it starts from, and what is said about it. Nothing here runs a job."""

import hashlib
import json
from dataclasses import replace

import numpy as np
import pytest
from aiida import orm
from ase import Atoms
from ase.build import bulk
from ase.build import molecule as known_molecule

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.reuse import level_digest, reusable_dataset
from aiida_gnep.labelling.automatic import check_structures, decide
from aiida_gnep.labelling.engine import get_engine
from aiida_gnep.labelling.plan import collect_labels, plan_tasks
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.labelling.spin import starting_moments
from pygnep.errors import InputError
from pygnep.frames import Frame, formula_of
from pygnep.inspection.magnetism import unusual_states
from pygnep.structures.cells import scaled
from pygnep.structures.starting import Recipe, starting_structures
from tests.aiida_gnep.labelling.support import cp2k_inputs, engine, first_settings, molecule, nickel_oxide

IRON = Frame.from_atoms(Atoms("Fe2", [(0, 0, 0), (1.4, 1.4, 1.4)], cell=[2.8] * 3, pbc=True))
SILICON = Frame.from_atoms(bulk("Si", a=5.43, cubic=True).repeat((1, 1, 3)))
SB_TE = Frame.from_atoms(Atoms("TeSbTe", [(0, 0, 0), (1.5, 1.5, 1.5), (3, 3, 3.2)], cell=[4.3, 4.4, 6], pbc=True))
CU_AU = Frame.from_atoms(Atoms("AuCu", [(0, 0, 0), (1.4, 1.4, 1.8)], cell=[2.8, 2.8, 3.6], pbc=True))
RELEASED_LEVELS = {"cp2k": "4ad79823e7b1cc7f", "vasp": "087ec86cbd6ef66b"}


def digests(code, chosen, frame):
    """Of the level of theory, the key for reuse, and the job's parameters and structure."""
    (task,) = plan_tasks(chosen, [frame], False)[0].values()
    inputs = chosen.job_inputs(code, chosen.structure_node([task.placement.placed]), task.mesh, {})
    text = json.dumps([dict(inputs["parameters"]), inputs["structure"].base.attributes.all], sort_keys=True)
    return level_digest(chosen.level)[:16], task.key[:16], hashlib.sha256(text.encode()).hexdigest()[:16]


# The digests are those that the first release gives.
@pytest.mark.parametrize(
    ("name", "frame", "key", "inputs"),
    [
        ("cp2k", SILICON, "88eb98aa528aa2b5", "8a78ce19b450c92d"),
        ("vasp", SILICON, "56597db3b4adf03c", "08457585ef0a9076"),
        ("cp2k", SB_TE, "b6249e58f8d11261", "0712b5800a36e38f"),
        ("vasp", SB_TE, "28e4785800cd393d", "df7bc0d053666927"),
        ("cp2k", CU_AU, "415ce295ca399b4e", "66c46636533c1bdc"),
        ("vasp", CU_AU, "0b64b8b644a7bb45", "ce75778358c5e01a"),
    ],
)
def test_without_magnetism_nothing_has_changed_since_the_first_release(pygnep_code, name, frame, key, inputs):
    chosen = engine(name, frames=[frame], **({"method": "gpw"} if name == "cp2k" and frame is CU_AU else {}))
    assert digests(pygnep_code, chosen, frame) == (RELEASED_LEVELS[name], key, inputs)


@pytest.mark.parametrize(
    ("name", "key", "inputs"),
    [("cp2k", "af3a3f2c9eb5bcb8", "6bb53017bf0b08c9"), ("vasp", "ec98255d7a7877f6", "cbf9e36975799b40")],
)
def test_settings_stored_without_spin_still_mean_none(pygnep_code, name, key, inputs):
    stored = first_settings(name)
    frame = replace(IRON, moments=np.array([2.0, 2.0]))
    assert digests(pygnep_code, get_engine(decide(stored, [frame])), frame) == (RELEASED_LEVELS[name], key, inputs)
    level = engine(name, frames=[IRON]).level
    assert level == {
        **get_engine(stored).level,
        "spin": True,
        **({"cutoff": 560, "rel_cutoff": 60} if name == "cp2k" else {}),
    }


@pytest.mark.parametrize(
    ("name", "overrides", "frame", "spin", "reason"),
    [
        ("cp2k", {}, IRON, True, "Fe can be magnetic"),
        ("vasp", {"spin": "Auto"}, SILICON, False, "no element"),
        ("vasp", {}, Frame.from_atoms(bulk("W")), False, "no element"),
        ("cp2k", {}, Frame.from_atoms(bulk("CuO", "rocksalt", 4.2)), True, "Cu can be magnetic"),
        ("cp2k", {}, Frame.from_atoms(bulk("CuCl", "zincblende", 5.4)), False, "no element"),
        ("vasp", {}, Frame.from_atoms(bulk("TiO", "rocksalt", 4.2)), True, "Ti can be magnetic"),
        ("vasp", {}, Frame.from_atoms(bulk("TiO2", "fluorite", 4.8)), False, "no element"),
        ("vasp", {}, replace(CU_AU, moments=np.array([0, 0.5]), origin="a.xyz, frame 1"), True, "a.xyz gives"),
        ("vasp", {}, replace(CU_AU, moments=np.array([0, 0.002])), False, "no element"),
        ("cp2k", {"moments": {"cu": 1}}, CU_AU, True, "the settings give"),
        ("cp2k", {"parameters": {"force_eval": {"dft": {"uks": ".TRUE."}}}}, CU_AU, True, "UKS"),
        ("vasp", {"incar": {"ISPIN": 1}}, IRON, False, "ISPIN"),
        ("vasp", {"incar": {"ISPIN": 2, "MAGMOM": "2*3"}}, IRON, None, "itself"),
        ("cp2k", {"spin": False}, IRON, False, ""),
        ("ase", {}, Frame.from_atoms(bulk("Ni")), False, "has no spin"),
        ("ase", {"calculator": "gpaw"}, Frame.from_atoms(bulk("Ni")), True, "gives magnetic moments"),
    ],
)
def test_auto_is_decided_with_a_reason(name, overrides, frame, spin, reason):
    settings = engine(name, frames=[frame], **overrides).settings
    assert settings.spin is spin
    assert reason in settings.spin_reason


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("cp2k", {"spin": "collinear"}, "spin: use auto, true or false"),
        ("cp2k", {"moments": {"Fx": 2}}, "'Fx' is not an element"),
        ("vasp", {"spin": False, "incar": {"ispin": 2}}, "says the opposite"),
        ("vasp", {"incar": {"ldauu": {"Fe": "high"}}}, "LDAUU of Fe must be a number"),
        ("cp2k", {"parameters": {"force_eval": {"dft": {"multiplicity": 2}}}}, "cannot have MULTIPLICITY 2"),
        ("cp2k", {"parameters": {"force_eval": {"dft": {"scf": {"smear": None}}}}}, "Give moments for Fe"),
    ],
)
def test_spin_settings_that_cannot_work_are_refused(name, overrides, message):
    with pytest.raises(InputError, match=message):
        check_structures(resolve_settings(name, None, overrides).model_dump(), [IRON])


def test_other_starting_moments_are_another_label_at_the_same_level():
    frames = [IRON, *(replace(IRON, moments=np.array(pair)) for pair in ([5.0, 5.0], [2.0, 2.0], [2.0, -2.0]))]
    default, given = engine("vasp", frames=frames), engine("vasp", frames=frames, moments={"Fe": 2})
    keys, (key, *_) = ([task.key for task in plan_tasks(each, frames, False)[0].values()] for each in (default, given))
    assert (keys[0], len(set(keys)), key) == (keys[1], 3, keys[2])
    assert default.level == given.level


@pytest.mark.parametrize(
    ("frame", "multiplicity", "kinds"),
    [
        (IRON, 9, {"Fe": 4}),
        (nickel_oxide(), 7, {"Ni": 2, "O": 0.6}),
        (nickel_oxide([1.72, 0, -1.68, 0]), 1, {"Ni1": 1.7, "Ni2": -1.7, "O": 0}),
        (nickel_oxide([-2, 0, -2, 0]), 5, {"Ni": 2, "O": 0}),
        (molecule("C"), 3, {"C": 0.6}),
        (molecule("NO"), 2, {"N": 0.6, "O": 0.6}),
        (molecule("Mg2"), 1, {"Mg": 0}),
        (molecule("Gd"), 9, {"Gd": 7}),
    ],
)
def test_cp2k_gets_kinds_and_a_multiplicity_that_agree(pygnep_code, frame, multiplicity, kinds):
    inputs = cp2k_inputs(pygnep_code, frame, spin=True)
    force_eval = inputs["parameters"]["FORCE_EVAL"]
    assert (force_eval["DFT"]["UKS"], force_eval["DFT"]["MULTIPLICITY"]) == (True, multiplicity)
    assert {kind["_"]: kind["MAGNETIZATION"] for kind in force_eval["SUBSYS"]["KIND"]} == kinds
    assert set(inputs["structure"].get_kind_names()) == set(kinds)


@pytest.mark.parametrize(
    ("frame", "named"),
    [
        (molecule("O2"), "(O2)"),
        (molecule("H"), "(H)"),
        (molecule("Si2", 2.3), "(Si2)"),
        (Frame.from_atoms(known_molecule("CH3")), "(CH3)"),
        (Frame.from_atoms(bulk("CuO", "rocksalt", 4.2)), "Cu can be magnetic"),
        (IRON, "Fe can be magnetic"),
        (molecule("N2", 1.1), None),
        (molecule("Ar"), None),
        (Frame.from_atoms(known_molecule("H2O")), None),
        (Frame.from_atoms(bulk("Al")), None),
        (Frame.from_atoms(bulk("NaCl", "rocksalt", 5.64)), None),
    ],
)
def test_what_may_need_spin_gets_a_notice_without_it(frame, named):
    off, on = (engine("cp2k", spin=spin) for spin in (False, True))
    placed = [off.place(frame).placed]
    assert [named in notice for notice in off.notices(placed)] == ([True] if named else [])
    assert on.notices(placed) == []


@pytest.mark.parametrize("name", ["cp2k", "vasp"])
def test_open_shells_get_spin_at_the_level_of_a_crystal_that_needs_none(name):
    frames = starting_structures(Frame.from_atoms(bulk("MgO", "rocksalt", 4.25)), Recipe(atoms=8, rattled=2))
    dft = engine(name, frames=frames)
    placed = [dft.place(frame).placed for frame in frames]
    polarised = {formula_of(frame.symbols) for frame in placed if frame.moments is not None}
    assert (polarised, dft.notices(placed)) == ({"O2", "MgO"}, [])
    assert dft.level == engine(name, frames=frames, spin=False).level


def test_only_the_open_shells_of_a_mixture_start_with_a_moment():
    water, oxygen = known_molecule("H2O"), known_molecule("O2")
    oxygen.translate([4, 0, 0])
    frame = replace(Frame.from_atoms(water + oxygen), moments=None)
    placement = engine("cp2k", frames=[frame]).place(frame)
    assert placement.placed.moments[np.argsort(placement.order)].tolist() == [0, 0, 0, 0.6, 0.6]


def test_a_label_in_another_magnetic_state_is_left_out(aiida_profile):
    def ended(seed, net, absolute):
        atoms = nickel_oxide().to_atoms()
        atoms.rattle(0.02, seed=seed)
        info = {"magnetization": str(net), "absolute_magnetization": str(absolute)}
        return replace(Frame.from_atoms(atoms), energy=0.0, forces=np.zeros((4, 3)), info=info)

    frames = [ended(seed, *pair) for seed, pair in enumerate([(0, 3.4), (-4, 4), (0.1, 3.5), (0, 0.2), (0, 3.3)])]
    vasp = engine("vasp", frames=frames)
    tasks = plan_tasks(vasp, frames, False)[0].values()
    results = [
        replace(task.placement.placed, energy=0.0, forces=np.zeros((4, 3)), info=task.placement.original.info)
        for task in tasks
    ]
    outputs = collect_labels(
        DatasetData.from_frames(frames),
        orm.Dict(vasp.settings.model_dump()),
        orm.Bool(False),
        orm.Dict({}),
        job_0=reusable_dataset(results, [task.key for task in tasks], vasp.level),
    )
    assert [frame.info["absolute_magnetization"] for frame in outputs["dataset"].get_frames()] == ["3.4", "3.5", "3.3"]
    assert [(each["index"], "magnetic state" in each["reason"]) for each in outputs["summary"]["failed"]] == [
        (1, True),
        (3, True),
    ]


def test_a_moment_that_the_geometry_explains_is_usual():
    def iron(ratio, moment, force=0.0):
        return replace(scaled(IRON, ratio), forces=np.full((2, 3), force), info={"magnetization": str(2 * moment)})

    squeezed = [iron(ratio, 2.2 * np.clip((ratio - 0.6) / 0.4, 0, 1.2)) for ratio in np.linspace(0.6, 1.1, 15)]
    hot, dimer = iron(1, 1.2, force=1.5), replace(molecule("Fe2", 2.0), info={"magnetization": "6"})
    assert unusual_states([iron(1, 0.1), *squeezed, hot, dimer]) == [0]


@pytest.mark.parametrize(("element", "moment"), [("Co", 5), ("Pu", 5), ("Fe", 5), ("Gd", 7), ("O", 0.6)])
def test_magnetic_elements_start_high(element, moment):
    assert starting_moments(molecule(element), {}).tolist() == [moment]


def test_a_new_label_replaces_the_moment_of_an_old_one():
    old = replace(IRON, info={"magnetization": "9", "name": "a"})
    placement = engine("vasp", spin=False).place(old)
    result = replace(placement.placed, energy=0.0, forces=np.zeros((2, 3)), info={"calculation": "x"})
    assert placement.restore(result).info == {"name": "a", "calculation": "x"}
