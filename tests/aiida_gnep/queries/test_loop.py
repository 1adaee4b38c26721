"""A campaign of active learning that continues another: its queries, its report, and its export to a new profile."""

import json
import os
import subprocess
import sys

from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_gnep import queries, write_results
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows.tree import called_by_label
from tests.aiida_gnep.queries.support import stored, uuids, without_pks
from tests.aiida_gnep.workflows.test_campaign import Page

IN_A_NEW_PROFILE = """
import json, sys
from aiida.tools.archive import import_archive
from aiida_gnep import queries
from aiida_gnep.profile import load_or_create_profile

load_or_create_profile()
archives, questions = json.load(sys.stdin)
for archive in archives:
    import_archive(archive)
with open("answers.json", "w") as file:
    json.dump([getattr(queries, name)(*arguments, **options) for name, arguments, options in questions], file)
"""


def labelling_job(campaign, number):
    step = called_by_label(campaign)[f"round_{number}_label"]
    (job,) = (node for node in step.called_descendants if isinstance(node, orm.CalcJobNode))
    return job


def test_only_the_last_chosen_potential_is_final(loop):
    found = queries.find_potentials(name="tiny loop")
    chosen = [(record["round"], record["role"]) for record in found if record["role"] != "member"]
    assert (len(found), chosen) == (6, [(0, "intermediate"), (1, "intermediate"), (2, "final")])


def test_the_warm_starts_lead_back_into_the_earlier_campaign(loop, released):
    answer = queries.describe(loop.outputs.potential)
    assert [(each["round"], each["seed"]) for each in answer["warm_start"]] == [
        (number, answer["seed"]) for number in (1, 0, None)
    ]
    comparison = queries.compare_potentials(released, loop)
    assert comparison["differences"] == {
        "settings.epoch": [5, 40],
        "warm_start": [None, answer["warm_start"][0]["uuid"]],
    }
    assert comparison["same_set"] == {"train": False, "validation": False, "test": True}
    assert comparison["ancestor"] == "first"
    frames = comparison["frames"]
    assert (frames["shared"], frames["only_first"], frames["only_second"]) == (8, 0, 6)


def test_a_label_went_only_into_the_rounds_that_followed_it(loop):
    for number, rounds in ((1, [1, 1, 2, 2]), (2, [2, 2])):
        potentials = queries.describe(labelling_job(loop, number))["potentials"]
        assert [record["round"] for record in potentials] == rounds
        assert all(record["use"]["train"] + record["use"]["validation"] == 3 for record in potentials)
    explorer = next(job for job in loop.called_descendants if job.process_label == "SimulateCalculation")
    assert queries.describe(explorer)["potentials"] == []


def test_the_cost_covers_both_campaigns_and_each_label_once(loop, released, cli):
    answer = cli("show", "tiny loop", "--json")
    assert answer["continues"] == [released.uuid]
    assert [point["frames"] for point in answer["learning_curve"]] == [8, 11, 14]
    assert answer["cost"]["labels"] == {"computed": 8 + 2 + 3 + 3, "reused": 0, "for_references": 5}
    jobs = [node for each in (loop, released) for node in each.called_descendants if isinstance(node, orm.CalcJobNode)]
    assert answer["cost"]["total"]["jobs"] == len(jobs)
    # Only the labelling jobs of release 0.1.0 kept no time of their own.
    assert answer["cost"]["total"]["estimated"] == 8
    assert answer["stop"]["message"] in cli("show", "tiny loop")


def test_the_report_has_the_stop_the_rounds_and_the_lineage(loop, tmp_path):
    history = write_results(loop, tmp_path)["active_learning"]
    page = Page((tmp_path / "report.html").read_text())
    assert history == loop.outputs.history.get_dict()
    assert page.text.index(history["stop"]["message"]) < page.text.index("Chosen member")
    pictures = " ".join(attributes["alt"] for tag, attributes in page.tags if tag == "img")
    assert "number of labelled frames" in pictures
    assert "committee's deviation" in pictures
    for entry in history["rounds"][1:]:
        assert f"{entry['score']['rank_correlation']:.2f}" in page.text
        assert entry["training"]["potential"][:8] in page.text
    assert (page.text.count("3 labelled frames"), page.text.count("explores and selects")) == (2, 2)


def test_a_new_profile_gives_the_same_answers(loop, make, tmp_path):
    # No link leads from this potential to its calculation, to the potential that it started from, or to its verdict.
    (job, label), (first_job, first_label) = make.dft(), make.dft()
    start = PotentialData.from_text(make.potential(first_label).get_text())
    loose = make.potential(stored(label.get_frames()), start=start, verdict="passed")

    exports = [queries.export_potential(node, tmp_path / str(node.pk)) for node in (loop, loose)]
    assert [campaign["name"] for campaign in exports[0]["campaigns"]] == ["tiny Cu-Au", "tiny loop"]
    nodes = (loop, labelling_job(loop, 1), loop.outputs.committee.train_set, job, first_job)
    questions = [
        ("find_potentials", [], {"name": "tiny "}),
        *(("trace", [export["files"][0]], {}) for export in exports),
        *(("describe", [node.uuid], {}) for node in nodes),
        ("compare_potentials", ["tiny Cu-Au", "tiny loop"], {}),
    ]
    task = json.dumps([[export["files"][-1] for export in exports], questions])
    environment = os.environ | {"AIIDA_PATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", IN_A_NEW_PROFILE],
        input=task,
        text=True,
        capture_output=True,
        cwd=tmp_path,
        env=environment,
    )
    assert done.returncode == 0, done.stderr
    theirs = json.loads((tmp_path / "answers.json").read_text())
    for (name, arguments, options), answer in zip(questions, theirs, strict=True):
        assert without_pks(answer) == without_pks(getattr(queries, name)(*arguments, **options))
    assert (uuids(theirs[2]["calculations"]), theirs[2]["verdict"]) == ([job.uuid, first_job.uuid], "passed")


def test_a_stored_campaign_of_an_earlier_release_is_continued_from_its_node_alone(loop):
    builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(continues=loop)
    assert builder.test_set.uuid == loop.inputs.test_set.uuid
    assert builder.committee.parameters.get_dict().items() >= loop.inputs.committee.parameters.get_dict().items()
    assert dict(builder.previous.members).keys() == dict(loop.outputs.members).keys()
