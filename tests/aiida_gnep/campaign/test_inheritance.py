"""A continued campaign has the earlier one's settings, but for those that are changed. Nothing here is run."""

from collections.abc import Mapping

import pytest
from aiida import orm
from aiida.engine import ProcessState
from aiida.plugins import WorkflowFactory
from ase.build import bulk

from aiida_gnep.campaign.builder import campaign_builder
from aiida_gnep.campaign.file import read_campaign, unchanged_campaign
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.data.potential import PotentialData
from pygnep.errors import InputError
from pygnep.formats.nep_txt import format_nep
from tests.builders import NO_DEFAULT_CHECKS, random_model

FEW = {"atoms": 4, "strained": 1, "rattled": 2, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}
LOOP = {
    "name": "alloy",
    "protocol": "fast",
    "reference": {"crystals": {"structure": "alloy.cif", **FEW}, "max_failed_fraction": 0.1, "budget": {"labels": 90}},
    "training": {"seeds": [4, 9], "cutoff": [5, 4], "zbl": 2, "refit": False, "split_seed": 3},
    "active_learning": {"structures": "alloy.cif", "temperatures": 500, "atoms": 8, "options": {"account": "md"}},
    "validation": {
        **dict.fromkeys(("phonons", "vacancies", "surfaces"), ()),
        "eos": {"structure": "alloy.cif", "points": 7},
        "elastic": {"structure": "alloy.cif", "reference": {"c11": 170}, "name": "stiff"},
        "stability": False,
        "tolerances": {"delta": 2},
    },
    "compute": {"threads": 2, "max_concurrent": 3, "clean_workdir": True, "options": {"max_wallclock_seconds": 999}},
}


@pytest.fixture(scope="module")
def build(pygnep_code, loop_folder):
    def make(overrides=None, code=None, **arguments):
        builder_of = WorkflowFactory("gnep.campaign").get_builder_from_protocol
        return builder_of(code, overrides=overrides, folder=loop_folder, **arguments)

    return make


@pytest.fixture(scope="module")
def first(build):
    return build(LOOP)


@pytest.fixture(scope="module")
def earlier(first, ended):
    return ended(first)


def plain(value):
    """Settings are compared by their content, and data and codes by their UUID."""
    if isinstance(value, Mapping):
        inner = value._inputs(prune=True) if hasattr(value, "process_class") else value
        return {
            name: plain(each) for name, each in inner.items() if name not in ("continues", "previous", "not_checked")
        }
    if isinstance(value, orm.Dict | orm.List | orm.BaseType):
        return value.base.attributes.all
    return getattr(value, "uuid", value)


def from_file(text, earlier, folder):
    (folder / "next.yaml").write_text(text)
    campaign = read_campaign(folder / "next.yaml", earlier)
    return campaign_builder(campaign, read_nodes(campaign, earlier), earlier=earlier)


def test_the_node_alone_gives_the_same_inputs_and_stores_nothing(build, first, earlier):
    before = orm.QueryBuilder().append(orm.Node).count()
    builder = build(continues=earlier.uuid)
    assert (builder.process_class, builder.continues.value) == (first.process_class, earlier.uuid)
    assert plain(builder) == plain(first)
    assert orm.QueryBuilder().append(orm.Node).count() == before


def test_a_dft_method_is_kept_with_its_code_and_resources(build, ended, script_code):
    method = {"engine": "cp2k", "code": script_code("exit 1").uuid, "protocol": "fast", "max_concurrent": 5}
    method |= {"overrides": {"cutoff": 300, "dispersion": "none"}, "options": {"max_wallclock_seconds": 60}}
    first = build({"protocol": "paper", "reference": {**LOOP["reference"], **method}, "validation": NO_DEFAULT_CHECKS})
    assert plain(build(continues=ended(first))) == plain(first)


def test_only_what_is_named_changes(build, first, earlier):
    changes = {"active_learning": {"temperatures": [1200]}, "training": {"zbl": None}, "validation": {"elastic": []}}
    expected = plain(first)
    expected["active_learning"]["settings"] = {**expected["active_learning"]["settings"], "temperatures": [1200]}
    expected["committee"]["parameters"] = {k: v for k, v in expected["committee"]["parameters"].items() if k != "zbl"}
    del expected["validation"]["elastic"]
    (case,) = expected["validation"]["md_frames"].values()
    case["settings"] = {**case["settings"], "temperatures": [500, 1200]}
    assert plain(build(changes, continues=earlier)) == expected


def test_another_protocol_changes_training_but_not_the_labels_or_the_checks(build, first, earlier):
    builder = build(continues=earlier, protocol="balanced")
    assert "epoch" not in builder.committee.parameters and builder.committee.parameters["zbl"] == 2
    for namespace in ("reference", "validation"):
        assert plain(builder)[namespace] == plain(first)[namespace]


def test_a_file_of_changes_inherits_and_a_whole_file_keeps_only_the_checks(first, earlier, loop_folder):
    changed = plain(from_file("training: {neuron: 9}\n", earlier, loop_folder))
    assert changed["committee"]["parameters"] == {**plain(first)["committee"]["parameters"], "neuron": 9}
    assert changed["metadata"]["label"] == "alloy"
    whole = (
        "reference: {}\nactive_learning: {structures: alloy.cif, temperatures: 700, atoms: 4}\ntraining: {neuron: 9}\n"
    )
    builder = from_file(whole + "validation: {dimers: false}\n", earlier, loop_folder)
    assert "cutoff" not in builder.committee.parameters and "account" not in builder.active_learning.options
    for kind in ("eos", "elastic"):
        assert plain(builder)["validation"][kind] == plain(first)["validation"][kind]


def test_a_block_that_is_removed_from_the_campaigns_own_file_has_its_defaults_again(earlier, loop_folder):
    own = "name: alloy\nreference: {}\nactive_learning: {structures: alloy.cif, temperatures: 500, atoms: 4}\n"
    (loop_folder / "own.yaml").write_text(own)
    settings = read_campaign(loop_folder / "own.yaml", earlier).settings
    assert (settings.protocol, settings.training.keywords, settings.compute.clean_workdir) == ("balanced", {}, False)


def test_a_later_default_adds_no_check_and_a_new_loop_starts_from_the_crystal(build, ended):
    earlier = ended(build({"reference": LOOP["reference"], "validation": {**NO_DEFAULT_CHECKS, "eos": "alloy.cif"}}))
    builder = build({"active_learning": {"temperatures": 900, "atoms": 4}}, continues=earlier)
    assert builder.active_learning.structures.uuid == earlier.inputs.structures.creator.inputs.crystal_0.uuid
    validation = plain(builder)["validation"]
    assert set(validation) & set(NO_DEFAULT_CHECKS) == {"eos"}


def test_a_file_that_names_no_method_does_not_fall_back_to_emt(first, ended, loop_folder):
    earlier = ended(first, reference__settings=orm.Dict(first.reference.settings.get_dict() | {"calculator": "lj"}))
    (loop_folder / "more.yaml").write_text("reference: {structures: alloy.cif}\n")
    reference = read_campaign(loop_folder / "more.yaml", earlier).settings.reference
    assert (reference.calculator, reference.structures, len(reference.crystals)) == ("lj", ("alloy.cif",), 1)


def test_a_loop_that_spent_its_rounds_gets_as_many_again(first, ended, monkeypatch):
    history = orm.Dict({"format_version": 2, "rounds": [{"round": n, "selection": {}} for n in (1, 2)]}).store()
    monkeypatch.setattr("aiida_gnep.campaign.inheritance.history_node", lambda _: history)
    settings = orm.Dict(first.active_learning.settings.get_dict() | {"iterations": 2})
    for state, rounds in ((ProcessState.FINISHED, 4), (ProcessState.KILLED, 2)):
        campaign = unchanged_campaign(ended(first, state, active_learning__settings=settings))
        assert campaign.settings.active_learning.iterations == rounds


def test_a_colleagues_cluster_must_be_replaced_and_its_resources_are_not_kept(build, first, ended, pygnep_code):
    computer = orm.Computer(f"theirs {first.structures.uuid}", "localhost", "", "core.local", "core.slurm").store()
    theirs = orm.InstalledCode(computer=computer, filepath_executable="pygnep", label="pygnep").store()
    codes = {f"{name}__code": theirs for name in ("committee", "validation", "reference", "active_learning")}
    earlier = ended(first, **codes)
    with pytest.raises(InputError, match=r"not set up in this profile.*compute: \{code: LABEL\}"):
        build(continues=earlier)
    builder = build(code=pygnep_code.full_label, continues=earlier)
    for namespace in (builder.committee, builder.validation, builder.reference, builder.active_learning):
        assert (namespace.code.uuid, namespace.options.get_dict()) == (pygnep_code.uuid, {})


@pytest.fixture(scope="module")
def judging(build):
    general = PotentialData.from_text(format_nep(random_model(("Cu", "Ag", "Au"), seed=1)))
    copper = orm.StructureData(ase=bulk("Cu"))
    checks = {"eos": copper, "rdf": {"structure": copper, "temperature": 1500}}
    return build({"potential": general, "reference": {}, "validation": checks, "protocol": "fast"})


def test_an_interrupted_judgement_goes_on_judging(build, judging, ended):
    builder = build(continues=ended(judging))
    assert (builder.process_class, judging.potential.elements) == (WorkflowFactory("gnep.judge"), ["Cu"])
    assert plain(builder) == plain(judging)


def test_a_finished_judgement_is_fine_tuned_on_the_structures_and_temperatures_of_its_checks(build, judging, ended):
    builder = build({"active_learning": {"atoms": 4}}, continues=ended(judging, ProcessState.FINISHED))
    assert builder.committee.initial_potential.uuid == judging.potential.uuid
    assert builder.active_learning.structures.num_frames == 1
    assert builder.active_learning.settings["temperatures"] == [300, 1500, 1800]
    assert plain(builder)["validation"] == plain(judging)["validation"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"data": {"train": "alloy.cif"}}, "only judged"), ({}, "nothing to judge it by")],
)
def test_a_potential_is_judged_by_checks_and_not_trained(build, judging, changes, message):
    with pytest.raises(InputError, match=message):
        build({"potential": judging.potential, **changes})
