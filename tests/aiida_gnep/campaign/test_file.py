import unicodedata
from dataclasses import replace
from pathlib import Path

import pytest
from aiida import orm
from click.testing import CliRunner

from aiida_gnep.campaign.file import read_campaign
from aiida_gnep.campaign.inputs import campaign_inputs
from aiida_gnep.campaign.nodes import read_nodes
from aiida_gnep.cli import main
from aiida_gnep.protocols import PROTOCOLS
from aiida_gnep.workflows.campaign import CampaignWorkChain
from pygnep.formats.extxyz.files import write_extxyz
from pygnep.formats.nep_txt import format_nep
from pygnep.training.gnep_in import format_gnep_in
from tests.builders import emt_frames, random_model

DATA = "data: {train: train.xyz}\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, frames, pygnep_code):
    path = tmp_path_factory.mktemp("campaign")
    bare = [replace(frame, energy=None, forces=None, virial=None) for frame in frames]
    write_extxyz(path / "train.xyz", frames)
    write_extxyz(path / unicodedata.normalize("NFC", "données.xyz"), frames)
    write_extxyz(path / "bare.xyz", bare)
    write_extxyz(path / "some.xyz", [*frames[:2], bare[2]])
    write_extxyz(path / "silver.xyz", emt_frames(1, seed=1, elements=("Ag",), repeat=(1, 1, 1)))
    (path / "copper.txt").write_text(format_nep(random_model(["Cu"], seed=1)))
    (path / "alloy.txt").write_text(format_nep(random_model(["Cu", "Au"], seed=1)))
    return path


def campaign_of(folder, text):
    (folder / "c.yaml").write_text(text, encoding="utf-8")
    return read_campaign(folder / "c.yaml")


@pytest.mark.parametrize(
    ("text", "clues"),
    [
        ("", ["not a campaign file"]),
        ("name: x", ["nothing to train on"]),
        (DATA + "trainig: {}", ["line 2", "Did you mean 'training'"]),
        (DATA + "protocol: quick", ["line 2", "'fast', 'balanced' or 'paper'"]),
        (DATA + "training:\n  seeds: 2\n  epochs: 5", ["line 4", "Did you mean 'epoch'"]),
        (DATA + "training:\n  epoch: 5\n  cutoff: [4, 6]", ["line 4", "radial cutoff comes first"]),
        (DATA + "training:\n  start_lr: 0,001", ["line 3", "decimal point"]),
        (DATA + "training: {start_lr: 0,001}", ["line 2", "decimal point"]),
        (DATA + "training: {seeds: 1000000000}", ["line 2", "from 1 to 256"]),
        (DATA + "training: {seeds: [1, 1]}", ["repeated"]),
        (DATA + "training: {device: cuda}", ["compute block"]),
        (DATA + "training: {type: [Cu]}", ["the data has Cu, Au"]),
        (DATA + "training: {initial_model: copper.txt}", ["copper.txt has no Au"]),
        (DATA + "training: {initial_model: alloy.txt, neuron: 99}", ["line 2", "'neuron' differs"]),
        (DATA + "training:\n  seeds: [1, 2]\n  seed: 3", ["line 4", "With a list, remove it"]),
        (DATA + "training:\n  validation_fraction: 0\n  patience: 5", ["line 4", "needs validation frames"]),
        (DATA + "training:\n  validation_fraction: 0.6", ["line 3", "less than or equal to 0.5"]),
        (DATA + "training:\n  initial_model: alloy.txt\n  prior: alloy.txt", ["line 4", "Keep one"]),
        (DATA + "training:\n  refit: no\n  distil: yes", ["line 4", "a part of the refit"]),
        (DATA + "training: 4", ["line 2", "'key: value' pairs"]),
        (DATA + "compute: {code: pygnep@nowhere}", ["line 2", "no code 'pygnep@nowhere'"]),
        (DATA + "compute: {options: {queue: a}}", ["line 2", "Did you mean 'queue_name'"]),
        (DATA + "validation:\n  rdf:\n  - {structure: a.xyz, temprature: 9}", ["line 4", "'temperature'"]),
        (DATA + "validation: {eos: [silver.xyz]}", ["silver.xyz has Ag"]),
        (DATA + "reference: {calculator: emt, structures: bare.xyz}", ["different levels of theory"]),
        ("data: {train: trian.xyz}", ["line 1", "Did you mean 'train.xyz'"]),
        ("data: {train: {dataset: nothing}}", ["not one dataset of this profile"]),
        ("data: {train: bare.xyz}", ["bare.xyz, frame 1", "reference block"]),
        ("data: {train: some.xyz}\nreference: {}", ["some.xyz, frame 3", "1 of 3 frames"]),
        ("data:\n  train: train.xyz\n  test: silver.xyz", ["line 3", "training data has no Ag"]),
    ],
)
def test_a_mistake_is_named_before_anything_is_stored(folder, text, clues):
    (folder / "c.yaml").write_text(text)
    nodes = orm.QueryBuilder().append(orm.Node).count()
    result = CliRunner().invoke(main, ["run", str(folder / "c.yaml"), "--out", str(folder / "out")])
    assert result.exit_code == 2, result.output
    for clue in ["c.yaml", *clues]:
        assert clue in result.stderr
    assert orm.QueryBuilder().append(orm.Node).count() == nodes


def test_a_potential_that_no_campaign_wrote_is_not_replaced(folder, tmp_path):
    (folder / "c.yaml").write_text(DATA)
    (tmp_path / "nep.txt").write_text("mine")
    result = CliRunner().invoke(main, ["run", str(folder / "c.yaml"), "--out", str(tmp_path)])
    assert result.exit_code == 2
    assert "would be lost" in result.stderr
    assert (tmp_path / "nep.txt").read_text() == "mine"


@pytest.mark.parametrize("cutoff", ["[6.5, 5]", "6.5 5", "6.5, 5", "[6.5 5]", "['6.5', 5.0]"])
def test_a_list_may_be_typed_as_in_gnep_in(folder, cutoff):
    campaign = campaign_of(folder, f"Protocol: FAST\ntraining:\n  Cutoff: {cutoff}\n  optimizer: Adam\nvalidation:\n")
    assert campaign.settings.protocol == "fast"
    assert format_gnep_in(campaign.settings.training.keywords) == "cutoff 6.5 5\noptimizer adam\n"


def test_a_gpu_that_is_asked_for_is_used(folder):
    assert campaign_of(folder, "compute: {options: {request_gpu: yes}}").settings.compute.chosen_device == "cuda"


def test_a_path_may_have_backslashes_and_decomposed_accents(folder):
    campaign = campaign_of(folder, "data:\n  train: " + unicodedata.normalize("NFD", ".\\données.xyz"))
    assert read_nodes(campaign)["train_set"].num_frames == 12


def test_the_settings_reach_the_ports(folder, dataset):
    campaign = campaign_of(
        folder,
        f"name: 1.10\ndata: {{train: {{dataset: {dataset.uuid}}}}}\n"
        "training: {seeds: 3, seed: 10, split_seed: 4, initial_model: alloy.txt, epoch: 7}\n"
        "compute: {device: CPU, threads: 2, max_concurrent: 5, options: {max_wallclock_seconds: 60}}",
    )
    inputs = campaign_inputs(campaign, read_nodes(campaign))
    committee = inputs["committee"]
    assert inputs["metadata"]["label"] == "1.10"
    assert inputs["train_set"].uuid == dataset.uuid
    assert (committee["seeds"].get_list(), committee["split_seed"].value) == ([10, 11, 12], 4)
    assert committee["parameters"].get_dict() == {"architecture": "auto", "epoch": 7}
    assert committee["initial_potential"].elements == ["Cu", "Au"]
    for step in (committee, inputs["validation"]):
        assert (step["device"].value, step["max_concurrent"].value) == ("cpu", 5)
        assert step["options"].get_dict() == {"threads": 2, "max_wallclock_seconds": 60}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_protocol_gives_a_complete_builder(pygnep_code, dataset, protocol):
    builder = CampaignWorkChain.get_builder_from_protocol(pygnep_code, dataset, protocol=protocol)
    inputs = builder._inputs(prune=True)
    assert CampaignWorkChain.spec().inputs.validate(CampaignWorkChain.spec().inputs.pre_process(inputs)) is None
    assert (builder.committee.parameters.get("recipe") == "paper") == (protocol == "paper")


@pytest.mark.parametrize(("port", "value"), [("seeds", [1, 1]), ("seeds", [-1]), ("validation_fraction", 0.6)])
def test_the_ports_have_the_limits_of_the_file(aiida_profile, port, value):
    with pytest.raises(ValueError, match=f"inputs: {port}: "):
        CampaignWorkChain.get_builder().committee[port] = orm.to_aiida_type(value)


def test_the_demo_passes_its_checks():
    nodes = read_nodes(read_campaign(Path(__file__).parents[3] / "examples" / "demo" / "campaign.yaml"))
    assert nodes["train_set"].elements == ["Cu", "Au"]
    assert {name for name in nodes if name.endswith("_set")} == {"train_set", "test_set"}
