"""A node stands wherever a path does, and nothing is stored before the whole campaign is known to be good."""

from dataclasses import replace

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState
from aiida.plugins import WorkflowFactory
from ase.io import read

from aiida_gnep.campaign.file import parse_campaign
from aiida_gnep.campaign.inputs import campaign_inputs
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows import drafts
from aiida_gnep.workflows.campaign_labels import frames_to_label
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import format_nep
from tests.builders import emt_frames, random_model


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


def test_a_continuation_at_another_level_of_theory_stores_nothing(build, dataset, alloy):
    earlier = orm.WorkChainNode()
    earlier.base.links.add_incoming(dataset, LinkType.INPUT_WORK, "previous__train_set")
    earlier.set_process_state(ProcessState.KILLED)
    earlier.store()
    before = count_nodes()
    with pytest.raises(InputError, match="different levels of theory"):
        build(loop_of(alloy), continues=earlier)
    assert count_nodes() == before
