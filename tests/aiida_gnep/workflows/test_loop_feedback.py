"""What the loop does about a failed verdict."""

import pytest
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager

from aiida_gnep import run_locally
from aiida_gnep.workflows.tree import called_by_label


def test_a_failed_equation_of_state_steers_later_rounds_and_a_continued_campaign(small_loop, emt_set):
    def builder(iterations, **arguments):
        changes = {
            "training": {"refit": False},
            "active_learning": {"iterations": iterations, "force_tolerance": 10},
            "validation": {"eos": [{"structure": "alloy.cif", "name": "bulk"}], "tolerances": {"b0": 1e-9}},
        }
        return small_loop(changes, train_set=emt_set, **arguments)

    node = run_locally(builder(2))
    assert [job.process_label for job in node.called].count("LabelWorkChain") == 3, "two batches and one EOS"
    rounds = node.outputs.history["rounds"][1:]
    steered = [sum(run["name"].endswith("for eos bulk") for run in each["exploration"]["runs"]) for each in rounds]
    assert (steered, [each["verdict"] for each in rounds]) == ([0, 2], ["failed"] * 2)
    ends = pytest.approx([node.outputs.validation.eos["bulk"]["volumes"][index] for index in (0, -1)])
    picked = called_by_label(node)["round_2_select"].outputs.batch.get_frames()
    assert [frame.volume / len(frame) for frame in picked[:2]] == ends

    continued = instantiate_process(get_manager().get_runner(), builder(3, continues=node))
    continued.setup()
    continued.take_in_data()
    assert [cell.volume / len(cell) for cell in continued.progress.cells.get_frames()[1:]] == ends
    continued.kill()
