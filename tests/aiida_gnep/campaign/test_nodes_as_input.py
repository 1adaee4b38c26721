"""A node stands wherever a path does, and nothing is stored before the whole campaign is known to be good."""

from dataclasses import replace

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read

from aiida_gnep.campaign.builder import campaign_builder
from aiida_gnep.campaign.file import parse_campaign, read_campaign
from aiida_gnep.campaign.inputs import campaign_inputs
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows import drafts
from aiida_gnep.workflows.campaign_labels import frames_to_label
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import format_nep
from pygnep.frames import Frame
from tests.builders import NO_DEFAULT_CHECKS, emt_frames, random_model


@pytest.fixture
def alloy(loop_folder, aiida_profile):
    return orm.StructureData(ase=read(loop_folder / "alloy.cif"))


@pytest.fixture
def build(pygnep_code, loop_folder):
    def make(content, **arguments):
        builder_of = WorkflowFactory("gnep.campaign").get_builder_from_protocol
        return builder_of(pygnep_code, protocol="fast", overrides=content, folder=loop_folder, **arguments)

    return make


def loop_of(structure):
    return {
        "reference": {},
        "active_learning": {"structures": structure, "temperatures": 500, "atoms": 8},
        "validation": {"eos": structure, "elastic": {"structure": structure, "reference": {"c11": 170}}},
    }


def potential_of(*elements):
    return PotentialData.from_text(format_nep(random_model(elements, seed=1)))


def count_nodes():
    return orm.QueryBuilder().append(orm.Node).count()


def test_a_structure_gives_what_its_file_gives_and_is_an_ancestor(build, alloy):
    from_node, from_file = build(loop_of(alloy)), build(loop_of("alloy.cif"))
    assert from_node.structures.content_hash == from_file.structures.content_hash
    query = orm.QueryBuilder().append(orm.StructureData, filters={"uuid": alloy.uuid}, tag="structure")
    descendants = query.append(DatasetData, with_ancestors="structure", project="uuid").all(flat=True)
    (case,) = from_node.validation.eos.values()
    assert set(descendants) == {from_node.structures.uuid, case["structure"].uuid}
    assert from_node.active_learning.structures.uuid == case["structure"].uuid
    assert list(from_node.validation.eos) == ["Cu3Au"]


def test_potentials_and_datasets_are_taken_as_they_are(build, dataset, alloy):
    teacher, start, prior = potential_of("Cu", "Au"), potential_of("Au", "Cu"), potential_of("Cu", "Ag", "Au")
    builder = build({"data": {"train": dataset}, "training": {"initial_model": start}})
    assert (builder.train_set.uuid, builder.committee.initial_potential.uuid) == (dataset.uuid, start.uuid)
    builder = build({"reference": {"calculator": teacher, "structures": alloy}, "training": {"prior": prior}})
    assert builder.reference.potential.uuid == teacher.uuid
    assert builder.committee.prior.elements == ["Cu", "Au"]
    assert builder.committee.prior.creator.inputs.potential.uuid == prior.uuid


def test_the_sets_of_one_builder_do_not_reach_the_next(build, dataset):
    assert build({}, train_set=dataset).train_set.uuid == dataset.uuid
    with pytest.raises(InputError, match="nothing to train on"):
        build({})


def test_files_and_nodes_join_and_the_stored_frames_do_not_name_the_folder(build, dataset, tmp_path):
    write_extxyz(tmp_path / "more.xyz", emt_frames(3, seed=9, repeat=(1, 1, 1)))
    joined = build({"data": {"train": [dataset, tmp_path / "more.xyz"]}}).train_set
    assert joined.num_frames == dataset.num_frames + 3
    assert joined.get_frames()[0].origin.startswith("more.xyz, frame 1")
    assert joined.creator.inputs.dataset_000001.uuid == dataset.uuid


def test_two_nodes_with_different_zeros_of_energy_are_named(build):
    frames = emt_frames(32, seed=3, rattle=0.2)
    parts = frames[:20], [replace(frame, energy=frame.energy + 0.3 * len(frame)) for frame in frames[20:]]
    first, second = map(DatasetData.from_frames, parts)
    first.label, second.label = "first", "second"
    with pytest.raises(InputError, match=r"second: its energies lie .* above those of DatasetData first"):
        build({"data": {"train": [first, second]}})


def test_a_node_that_does_not_fit_is_refused(build, alloy):
    mixed = orm.StructureData(cell=[[3, 0, 0], [0, 3, 0], [0, 0, 3]])
    mixed.append_atom(position=(0, 0, 0), symbols=("Cu", "Au"), weights=(0.5, 0.5))
    for content, message in (
        ({"data": {"train": potential_of("Cu")}}, "PotentialData .* holds no structures"),
        ({"reference": {"structures": alloy, "calculator": alloy}}, "StructureData .* is no potential"),
        ({"reference": {"crystals": mixed}}, "partly occupied sites"),
        ({"data": {"train": 3}}, "data.train: give a path"),
    ):
        with pytest.raises(InputError, match=message):
            build(content)


def test_each_file_is_read_once_and_the_labels_are_known_with_nothing_stored(pygnep_code, loop_folder, monkeypatch):
    paths, read_sources = [], drafts.read_sources
    monkeypatch.setattr(drafts, "read_sources", lambda given, how: paths.extend(given) or read_sources(given, how))
    before, campaign = count_nodes(), parse_campaign(loop_of("alloy.cif"), loop_folder, str)
    inputs = campaign_inputs(campaign, read_nodes(campaign), pygnep_code)
    planned = frames_to_label(inputs)
    assert (paths, count_nodes()) == ([loop_folder / "alloy.cif"], before)
    stored = frames_to_label(campaign.drafts.stored(inputs))
    assert [frame.positions.tolist() for frame in planned] == [frame.positions.tolist() for frame in stored]


def test_a_continuation_at_another_level_of_theory_stores_nothing(build, dataset, alloy, ended):
    earlier = ended(build(loop_of(alloy)), previous__train_set=dataset)
    before = count_nodes()
    with pytest.raises(InputError, match="different levels of theory"):
        build(loop_of(alloy), continues=earlier)
    assert count_nodes() == before


def trajectory_of(frames, **arrays):
    node = orm.TrajectoryData()
    node.set_trajectory(
        frames[0].symbols,
        np.array([frame.positions for frame in frames]),
        cells=np.array([frame.cell for frame in frames]),
        times=0.02 * np.arange(len(frames)),
        pbc=[True] * 3,
    )
    for name, values in arrays.items():
        node.set_array(name, np.array(values))
    return node


@pytest.fixture
def rattled():
    """Returns ASE's own EMT results, which are the independent side of the conversion."""
    cells = [bulk("Cu", cubic=True) * (2, 1, 1) for _ in range(6)]
    for seed, atoms in enumerate(cells):
        atoms.rattle(0.1, seed)
        atoms.calc = EMT()
    return cells


def test_a_trajectory_with_labels_is_training_data(build, rattled):
    labels = {
        "energies": [atoms.get_potential_energy() for atoms in rattled],
        "forces": [atoms.get_forces() for atoms in rattled],
        "stress": [atoms.get_stress() for atoms in rattled],
    }
    node = trajectory_of([Frame.from_atoms(atoms) for atoms in rattled], **labels)
    stored = build({"data": {"train": node}}).train_set
    assert node.uuid in [link.node.uuid for link in stored.creator.base.links.get_incoming()]
    frame, atoms = stored.get_frames()[3], rattled[3]
    assert (frame.energy, frame.info["time_fs"]) == (atoms.get_potential_energy(), "60")
    np.testing.assert_allclose(frame.forces, atoms.get_forces())
    np.testing.assert_allclose(frame.virial, -atoms.get_volume() * atoms.get_stress(voigt=False))
    with pytest.raises(InputError, match="its array 'forces' has the shape"):
        build({"data": {"train": trajectory_of(stored.get_frames(), forces=labels["energies"])}})


def test_a_plugins_trajectory_gives_its_geometry_and_never_its_labels(build, rattled, local_computer):
    frames = [Frame.from_atoms(atoms) for atoms in rattled]
    in_fractions = [replace(frame, positions=frame.positions @ np.linalg.inv(frame.cell)) for frame in frames]
    with pytest.raises(InputError, match="look like fractions"):
        build({"reference": {"structures": trajectory_of(in_fractions)}})
    node = trajectory_of(in_fractions, energies=np.ones(6), forces=np.ones((6, 8, 3)))
    job = orm.CalcJobNode(computer=local_computer, process_type="aiida.calculations:vasp.vasp").store()
    node.base.links.add_incoming(job, LinkType.CREATE, "trajectory")
    node.store()
    rdf = {"rdf": {"reference": node.uuid, "temperature": 900, "name": "melt"}}
    reference = build({"reference": {"structures": node}, "validation": rdf}).validation.rdf["melt"]["reference"]
    np.testing.assert_allclose(reference.get_frames()[2].positions, frames[2].positions, atol=1e-12)
    assert reference.base.attributes.get_many(["energies", "forces"]) == [0, 0]
    with pytest.raises(InputError, match=f"aiida-gnep import --node {job.pk}"):
        build({"data": {"train": node}, "reference": {}})


def test_a_file_names_nodes_and_groups(pygnep_code, alloy, tmp_path):
    group = orm.Group(f"crystals {alloy.uuid}").store()
    group.add_nodes([alloy.store(), orm.StructureData(ase=bulk("Cu")).store()])
    teacher = potential_of("Cu", "Au").store()
    (tmp_path / "nodes.yaml").write_text(
        f"reference: {{calculator: {teacher.uuid}, crystals: {group.uuid}}}\n"
        f"active_learning: {{structures: {{group: {group.label}}}, temperatures: 500}}\n"
        f"validation: {{eos: [{{group: {group.label}}}], phonons: [{{node: {alloy.pk}}}], "
        "elastic: [], vacancies: [], surfaces: [], md_frames: []}\n"
    )
    campaign = read_campaign(tmp_path / "nodes.yaml")
    builder = campaign_builder(campaign, read_nodes(campaign), pygnep_code)
    assert builder.reference.potential.uuid == teacher.uuid
    assert (list(builder.validation.eos), list(builder.validation.phonons)) == (["Cu3Au", "Cu"], ["Cu3Au"])
    assert len(builder.structures.creator.inputs.recipes) == 2
    assert len(builder.active_learning.structures.creator.base.links.get_incoming().all()) == 2


def test_the_structure_argument_is_the_loops_or_else_the_crystal(build, alloy):
    loop = build(
        {"active_learning": {"temperatures": 500, "atoms": 4}, "validation": NO_DEFAULT_CHECKS}, structure=alloy
    )
    assert loop.active_learning.structures.get_frames()[0].symbols == ["Au", "Cu", "Cu", "Cu"]
    plain = build({"validation": NO_DEFAULT_CHECKS}, structure=alloy, options={"max_wallclock_seconds": 77})
    assert plain.structures.creator.inputs.crystal_0.creator.inputs.node_000000.uuid == alloy.uuid
    assert plain.committee.options["max_wallclock_seconds"] == 77


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ({}, {"structure": bulk("Cu")}, r"structure: .* type Atoms\. Wrap it: StructureData"),
        ({"validation": {"eos": bulk("Cu")}}, {}, r"type Atoms\. Wrap it"),
        ({}, {"train_set": 3.5}, "train_set: give a path, a node"),
        ({}, {"continues": 10**8}, "is no campaign of this profile"),
        ({}, {"options": "fast"}, "options: give a dictionary"),
        ({"reference": bulk("Cu")}, {}, "reference takes a dictionary, not a value of the type Atoms"),
        ({"reference": {"crystals": "alloy.cif", "calculator": "emtt"}}, {}, "Did you mean 'emt'"),
        ({"validation": {"stability": {"reference": 1}}}, {}, r"'validation.stability.reference'\. The keys here"),
        ({"data": {"train": {"group": "absent"}}}, {}, "'absent' is not one group"),
        ({"data": {"train": "0" * 8 + "-0000" * 3 + "-" + "0" * 12}}, {}, "is not one node of this profile"),
    ],
)
def test_a_wrong_argument_is_named(build, content, arguments, message):
    with pytest.raises(InputError, match=message):
        build(content, **arguments)
