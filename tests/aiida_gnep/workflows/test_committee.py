from dataclasses import replace

import pytest
from aiida import orm
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager

from aiida_gnep import run_locally
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries import describe, find_potentials
from aiida_gnep.queries.model_card import model_card
from aiida_gnep.workflows.committee import CommitteeWorkChain, committee_inputs, rank_members
from aiida_gnep.workflows.tree import called_by_label
from pygnep import train
from pygnep.formats.nep_txt import format_nep, read_nep
from tests.builders import emt_frames
from tests.pygnep.training.support import write_folder

FAIL = """echo '{"format_version": 1, "status": "device", "message": "The card fell out."}' > result.json; exit 3"""


@pytest.fixture(scope="module")
def committee(script_code, pygnep_code, dataset, tiny):
    code = script_code(f'if grep -qx "seed 2" gnep.in; then {FAIL}; fi\nexec {pygnep_code.get_executable()} "$@"')
    overrides = {"seeds": 3, "max_concurrent": 2, "validation_fraction": 0.25, "parameters": tiny}
    return run_locally(
        CommitteeWorkChain.get_builder_from_protocol(code, dataset, protocol="paper", overrides=overrides)
    )


@pytest.fixture(scope="module")
def taught(script_code, pygnep_code, dataset, tmp_path_factory):
    """With a prior that knows the frames well, and a joint job that loses its last member."""
    path = tmp_path_factory.mktemp("prior")
    keywords = {"cutoff": [5, 4], "n_max": [3, 2], "l_max": 2, "neuron": 8, "zbl_fitted": 1, "epoch": 30}
    train(write_folder(path, keywords, train=emt_frames(40, seed=9, elements=("Ni", "Cu", "Au"))), threads=1)
    code = script_code(f'{pygnep_code.get_executable()} "$@"; rm -rf seed_3')
    overrides = {"seeds": 3, "validation_fraction": 0.25, "parameters": {"search_effort": 0, "epoch": 20}}
    builder = CommitteeWorkChain.get_builder_from_protocol(code, dataset, overrides=overrides)
    builder.prior = PotentialData.from_file(path / "nep.txt")
    node = run_locally(builder)
    assert node.is_finished_ok, node.exception or node.exit_message
    return node


def members_of(committee):
    return sorted((node for node in committee.called if isinstance(node, orm.WorkChainNode)), key=lambda n: n.ctime)


def test_the_committee_survives_a_failed_member_and_names_its_cause(committee):
    assert committee.is_finished_ok
    assert set(committee.outputs.members) == {"seed_1", "seed_3"}
    assert committee.outputs.summary["failed"] == [{"seed": 2, "exit_status": 403, "message": "The card fell out."}]
    assert len({member.content_hash for member in committee.outputs.members.values()}) == 2


def test_the_potential_is_the_member_with_the_lowest_validation_score(committee):
    best = min(committee.outputs.members.values(), key=lambda node: node.creator.outputs.result["validation_score"])
    assert committee.outputs.potential.uuid == best.uuid


def test_all_members_share_one_split_that_loses_no_frame(committee, frames):
    train, validation = committee.outputs.train_set, committee.outputs.validation_set
    used = {(node.inputs.train_set.uuid, node.inputs.validation_set.uuid) for node in members_of(committee)}
    assert used == {(train.uuid, validation.uuid)}
    assert validation.num_frames == 3
    energies = [frame.energy for part in (train, validation) for frame in part.get_frames()]
    assert sorted(energies) == sorted(frame.energy for frame in frames)


def test_the_third_member_waits_for_a_free_place(committee):
    first, second, third = members_of(committee)
    ends = [node.called[0].outputs.retrieved.ctime for node in (first, second)]
    assert second.ctime < min(ends) < third.ctime


def test_one_job_trains_the_members_and_one_that_it_lost_gets_a_job_of_its_own(taught):
    called, members = called_by_label(taught), taught.outputs.members
    assert [label for label in called if label in ("members", "seed_3", "refit")] == ["members", "seed_3", "refit"]
    assert members.seed_1.creator == members.seed_2.creator == called["members"]
    assert called["members"].get_option("threads") == 2
    assert taught.outputs.search["prior"]["share"] == 1
    assert {tuple(member.elements) for member in members.values()} == {("Cu", "Au")}


def test_the_refit_leads_through_its_teachers_to_the_data_and_the_prior(taught, dataset):
    potential, members = taught.outputs.potential, {member.uuid for member in taught.outputs.members.values()}
    assert {teacher.uuid for teacher in potential.creator.inputs.teachers.values()} == members
    answer = describe(potential)
    assert (answer["role"], answer["refit"]) == ("final", "student")
    assert {teacher["uuid"] for teacher in answer["teachers"]} == members
    assert {teacher["warm_start"][0]["uuid"] for teacher in answer["teachers"]} == {taught.inputs.prior.uuid}
    assert sum(each["frames"] for each in answer["datasets"].values()) == dataset.num_frames
    assert "validation errors are those of the student before that" in model_card(answer, None)
    assert {record["role"] for record in find_potentials() if record["uuid"] in members} == {"member"}
    assert describe(taught.outputs.members.seed_2)["training"]["settings"]["seed"] == 2


def test_a_member_with_a_job_of_its_own_does_not_start_from_saturated_neurons(pygnep_code, dataset, emt_potential):
    model = read_nep(emt_potential)
    builder = CommitteeWorkChain.get_builder_from_protocol(
        pygnep_code, dataset, protocol="paper", overrides={"seeds": 2}
    )
    builder.initial_members = {
        f"seed_{seed}": PotentialData.from_text(format_nep(replace(model, scaler=factor * model.scaler)))
        for seed, factor in ((1, 1), (2, 1e7))
    }
    chain, submitted = instantiate_process(get_manager().get_runner(), builder), []
    chain.submit = lambda _, **inputs: submitted.append(inputs) or orm.WorkChainNode().store()
    chain.to_context = lambda **_: None
    chain.split()
    chain.launch_members()
    chain.kill()
    assert [inputs.get("initial_potential") for inputs in submitted] == [builder.initial_members["seed_1"], None]


def test_the_papers_recipe_keeps_the_papers_model(pygnep_code):
    assert committee_inputs(pygnep_code, "balanced", None)["parameters"].get_dict() == {"architecture": "auto"}
    assert "architecture" not in committee_inputs(pygnep_code, None, {"parameters": {"recipe": "paper"}})["parameters"]
    assert not {"one_job", "refit", "distil"} & committee_inputs(pygnep_code, "paper", None).keys()


@pytest.mark.parametrize(("scores", "best", "split"), [((0.2, 0.1), 2, "validation"), ((None, None), 1, "train")])
def test_the_test_error_plays_no_part_in_the_choice(local_computer, scores, best, split):
    def result(score, train, test):
        errors = {"train": {"force_rmse": train}, "test": {"force_rmse": test}}
        return orm.Dict({"validation_score": score, "errors": errors, "epochs": 1, "best_epoch": 1, "seconds": 1})

    test_errors = (9.0, 0.0) if best == 1 else (0.0, 9.0)
    summary = rank_members(
        orm.List([]), seed_1=result(scores[0], 0.1, test_errors[0]), seed_2=result(scores[1], 0.2, test_errors[1])
    )
    assert (summary["best_seed"], summary["chosen_on"]) == (best, split)
