"""A campaign says what it will label and check before anything runs."""

import json

import pytest
from aiida import orm
from click.testing import CliRunner

from aiida_gnep.cli import main
from aiida_gnep.cli.plan import cost_line
from aiida_gnep.workflows.cost import Spent

LOOP = "active_learning: {structures: [silicon.cif], temperatures: [600, 1500]}\n"


@pytest.fixture
def plan(loop_folder, aiida_profile):
    def run(text, *flags):
        (loop_folder / "plan.yaml").write_text(text)
        nodes = orm.QueryBuilder().append(orm.Node).count()
        result = CliRunner().invoke(main, ["plan", str(loop_folder / "plan.yaml"), *flags], catch_exceptions=False)
        assert orm.QueryBuilder().append(orm.Node).count() == nodes
        return json.loads(result.stdout) if flags else result.output

    return run


def test_three_lines_check_every_property_and_need_no_code(plan):
    found = plan("reference: {engine: vasp, code: none@nowhere, overrides: {potential_family: x}}\n" + LOOP, "--json")
    titles = ["EOS", "Elasticity", "Phonons", "Vacancies", "Surfaces", "MD frames"]
    assert found["checks"] == [f"{title} silicon" for title in titles] and found["tests_precision"]
    for key in ("labels", "atoms"):
        assert 0 < found[key]["first"] < found[key]["usual"] < found[key]["most"]
    assert found["atoms"]["first"] < 320


def test_an_empty_list_switches_a_check_off_and_a_budget_caps_the_plan(plan):
    text = "reference: {budget: {labels: 30}}\nvalidation: {eos: [], md_frames: []}\n" + LOOP
    found = plan(text, "--json")
    assert found["checks"] == ["Elasticity silicon", "Phonons silicon", "Vacancies silicon", "Surfaces silicon"]
    assert found["labels"]["most"] == 30 and found["labels"]["first"] <= 15
    printed = plan(text.replace("30", "12"))
    assert "Budget: 12 labels." in printed and "Not checked: Vacancies of Si, since its 2 cells" in printed


def test_without_a_reference_method_nothing_is_labelled_or_added(plan, loop_folder, frames):
    from pygnep import write_extxyz

    write_extxyz(loop_folder / "given.xyz", frames)
    found = plan("data: {train: given.xyz}\n", "--json")
    assert (found["labels"]["most"], found["checks"]) == (0, [])


@pytest.mark.parametrize("budget", ["{}", "{labels: 0}", "{core_hours: -1}", "{hours: 2}", "100"])
def test_a_budget_needs_a_limit(plan, budget):
    assert "line 1" in plan(f"reference: {{budget: {budget}}}\n" + LOOP)


def test_the_time_left_follows_the_cells_and_atoms_left():
    usual = {"labels": {"usual": 100}, "atoms": {"usual": 2000}, "budget": None}
    spent = Spent(labels=20, atoms=200, core_hours=0.2, hours_per_atom=0.001)
    assert cost_line(usual, spent, 400).endswith("A usual campaign has 100, for 2 core-hours more: about 68 min.")
    assert "for 0.3 core-hours more" in cost_line(usual | {"budget": {"core_hours": 0.5}}, spent, 400)
    assert cost_line(usual, spent._replace(atoms=2500), 400) == "Labels: 20 done, in 0.2 core-hours."
