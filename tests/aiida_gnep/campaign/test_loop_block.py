import pytest
from aiida.plugins import WorkflowFactory

from aiida_gnep.campaign.builder import campaign_builder
from aiida_gnep.campaign.file import read_campaign
from aiida_gnep.campaign.nodes import read_nodes
from pygnep.errors import InputError

REFERENCE = "reference: {calculator: emt}\n"
LOOP = "active_learning:\n  structures: [alloy.cif]\n  temperatures: [600, 1500]\n"


def checked(loop_folder, text):
    (loop_folder / "loop.yaml").write_text(text)
    campaign = read_campaign(loop_folder / "loop.yaml")
    return campaign.settings, read_nodes(campaign)


def test_with_no_other_data_the_structures_give_the_starting_set(loop_folder, pygnep_code):
    settings, _ = checked(loop_folder, REFERENCE + LOOP + "  atoms: 16\n  Force-Tolerance: 5e-2\n  pressures: 0\n")
    assert (settings.active_learning.force_tolerance, settings.active_learning.pressures) == (0.05, (0,))
    campaign = read_campaign(loop_folder / "loop.yaml")
    builder = campaign_builder(campaign, read_nodes(campaign), pygnep_code)
    made = builder.structures.creator.inputs
    assert [recipe["atoms"] for recipe in made.recipes] == [4, 8, 16, 16]
    assert made.crystal_0.uuid == builder.active_learning.structures.uuid
    assert made.crystal_0.creator.inputs.file_0000.filename == "alloy.cif"


class OwnCampaign(WorkflowFactory("gnep.campaign")):
    pass


def test_a_builder_is_of_the_class_that_was_asked(loop_folder, pygnep_code):
    plain = {"overrides": {"reference": {"structures": "alloy.cif"}}, "folder": loop_folder}
    assert OwnCampaign.get_builder_from_protocol(pygnep_code, **plain).process_class is OwnCampaign
    with pytest.raises(InputError, match="needs an active_learning block"):
        WorkflowFactory("gnep.active_learning").get_builder_from_protocol(pygnep_code, **plain)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOOP, r"line 1.*Add a reference block"),
        (REFERENCE + LOOP + "training: {seeds: 1}\n", r"line 5.*two or more"),
        (REFERENCE + LOOP + "  iteration: 3\n", r"line 5.*iterations"),
        (REFERENCE + LOOP + "  force_tolerance: 100\n", r"line 5.*force_tolerance"),
        (REFERENCE + LOOP + "  force_tolerance: 0,1\n", r"line 5.*decimal point"),
        (REFERENCE + LOOP.replace("600", "-600"), r"line 4.*temperatures"),
        (REFERENCE + LOOP.replace("[600, 1500]", "[]"), r"line 4.*temperatures is missing"),
        (REFERENCE + "active_learning: {temperatures: 300}\n", r"line 2.*structures is missing"),
        (REFERENCE + "active_learning:\n", r"line 2.*is missing"),
        (REFERENCE + LOOP.replace("alloy", "aloy"), r"line 3.*aloy\.cif"),
        ("reference: {crystals: silicon.cif}\n" + LOOP, r"line 3.*has no Cu, Au.*crystals"),
    ],
)
def test_a_mistake_is_named_with_its_line(loop_folder, text, message):
    with pytest.raises(InputError, match=message):
        checked(loop_folder, text)
