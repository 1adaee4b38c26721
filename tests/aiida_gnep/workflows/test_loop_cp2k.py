"""A round of the loop with real CP2K."""

from aiida import orm

from aiida_gnep import run_locally, write_results
from aiida_gnep.cli.progress import CampaignProgress
from aiida_gnep.queries import describe
from aiida_gnep.queries.model_card import model_card
from aiida_gnep.workflows.tree import called_by_label
from tests.aiida_gnep.labelling.test_cp2k_runs import ROUGH


def test_one_round_with_cp2k(small_loop, cp2k_code, tmp_path, capsys):
    few = {"strained": 1, "rattled": 2, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}
    changes = {
        "reference": {
            "engine": "cp2k",
            "calculator": None,
            "code": cp2k_code.full_label,
            "overrides": ROUGH,
            "crystals": [{"structure": "silicon.cif", "atoms": 2, **few}],
        },
        "active_learning": {"structures": "silicon.cif", "atoms": 2, "time": 0.03, "labels_per_iteration": 2},
    }
    node = run_locally(small_loop(changes), CampaignProgress().watch)
    assert node.is_finished_ok, node.exception or node.exit_message
    explored = node.outputs.history["rounds"][1]
    assert (explored["labelling"]["computed"], explored["training"]["frames"]) == (2, 6)
    assert explored["score"]["force_rmse"] > 0
    assert node.outputs.committee.train_set.level_of_theory["engine"] == "cp2k"
    for frame in called_by_label(node)["round_1_label"].outputs.dataset.get_frames():
        assert orm.load_node(frame.info["calculation"]).process_label == "Cp2kCalculation"

    # Gamma alone is far too little for two atoms. The four labels that show it are paid for, but not trained on.
    warning = "The labels are not converged in kpoints_spacing"
    shown, summary = capsys.readouterr().err, write_results(node, tmp_path)
    assert shown.index("Spin is off, since no element") < shown.index(warning) < shown.index("label structures: done")
    assert summary["labelling"]["precision"]["energy"] > 0.1
    assert all(text in (tmp_path / "report.html").read_text() for text in (warning, "off, since no element"))
    answer = describe(node)
    assert answer["cost"]["labels"]["computed"] == 6 + 4
    assert "not converged in kpoints" in model_card(describe(node.outputs.potential), answer)
