"""A campaign whose validation is killed, and the campaigns that continue it."""

import json

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine.utils import instantiate_process
from aiida.manage import get_manager
from ase.build import bulk

from aiida_gnep import run_locally, write_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.report.summary import validation_summary
from aiida_gnep.workflows.campaign import CampaignWorkChain
from aiida_gnep.workflows.committee import CommitteeWorkChain
from aiida_gnep.workflows.processes import process_tree
from aiida_gnep.workflows.takeover import twin_committee
from aiida_gnep.workflows.tree import last_step
from pygnep.formats.extxyz.files import format_extxyz, write_extxyz


def jobs_of(campaign):
    return [entry.process_type.rpartition(".")[2] for entry in process_tree(campaign) if entry.is_job]


@pytest.fixture(scope="module")
def dying_code(script_code, pygnep_code):
    return script_code(f'[ "$1" = check ] && exit 137\nexec {pygnep_code.get_executable()} "$@"')


@pytest.fixture(scope="module")
def build(tmp_path_factory, frames, tiny):
    folder = tmp_path_factory.mktemp("takeover")
    (folder / "train.xyz").write_text(
        format_extxyz(frames[:-1]) + format_extxyz(frames[-1:]).replace("pbc=", "stress_weight=0 pbc=")
    )
    write_extxyz(folder / "test.xyz", frames[:2])
    bulk("Cu", cubic=True).write(folder / "copper.cif")

    def make(code, continues=None, compute=None, **training):
        overrides = {
            "data": {"train": "train.xyz", "test": "test.xyz"},
            "training": {**tiny, "seeds": 2, **training},
            "validation": {"eos": ["copper.cif"], "stability": False, "dimers": False},
            "compute": compute or {},
        }
        return CampaignWorkChain.get_builder_from_protocol(
            code, protocol="fast", overrides=overrides, folder=folder, continues=continues
        )

    return make


@pytest.fixture(scope="module")
def killed(build, dying_code):
    node = run_locally(build(dying_code))
    assert node.exit_status == 420, node.exception or node.exit_message
    return node


@pytest.fixture(scope="module")
def continued(build, killed, pygnep_code):
    node = run_locally(build(pygnep_code, killed, {"threads": 2, "options": {"max_wallclock_seconds": 999}}))
    assert node.is_finished_ok, node.exception or node.exit_message
    return node


def test_the_committee_and_its_last_fit_are_taken_over_whatever_the_resources(killed, continued):
    assert {"committee", "train"} < set(jobs_of(killed)) and jobs_of(continued) == ["checks"]
    assert continued.outputs.potential.uuid == killed.outputs.potential.uuid
    assert continued.outputs.potential.refit


def test_finished_checks_are_taken_over_too(build, continued, pygnep_code):
    again = run_locally(build(pygnep_code, continued))
    assert again.is_finished_ok and jobs_of(again) == []
    assert validation_summary(last_step(again, "validation"))["engine"]


def test_other_settings_or_data_train_again(build, killed, dying_code, frames):
    other_data = build(dying_code, killed)
    other_data.train_set = DatasetData.from_frames(frames[:-1])
    same = build(dying_code, killed)
    for builder in (same, build(dying_code, killed, epoch=2), build(dying_code, killed, seeds=3), other_data):
        campaign = instantiate_process(get_manager().get_runner(), builder)
        committee = orm.WorkChainNode(process_type=CommitteeWorkChain.build_process_type())
        committee.base.links.add_incoming(campaign.node, LinkType.CALL_WORK, "committee")
        for name in ("train_set", "test_set"):
            committee.base.links.add_incoming(campaign.inputs[name], LinkType.INPUT_WORK, name)
        assert twin_committee(committee.store()) == (last_step(killed, "committee") if builder is same else None)
        committee.set_process_state("killed")
        campaign.kill()


def test_the_report_says_what_was_kept_out_and_what_was_not_read(continued, frames, tmp_path):
    write_results(continued, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    fitted = [orm.load_node(summary["datasets"][split]["uuid"]).get_frames() for split in ("train", "validation")]
    assert sorted(f.energy for part in fitted for f in part) == sorted(frame.energy for frame in frames[2:])
    assert "Copies of test frames were kept out of the train set: 2." in summary["notices"]
    assert not [reason for reason in summary["validation"]["reasons"] if "could not be run" in reason]
    (remark,) = (*summary["reading"]["left_out"], *summary["reading"]["notes"])
    assert remark.startswith("train.xyz") and "frame 12" in remark
    assert "frame 12" in (tmp_path / "report.html").read_text().partition('id="reading"')[2]


def test_a_loop_takes_over_the_committee_of_the_round_whose_validation_was_killed(small_loop, emt_set, dying_code):
    changes = {"validation": {"dimers": True}, "training": {"epoch": 5}}
    killed = run_locally(small_loop(changes | {"compute": {"code": dying_code.uuid}}, train_set=emt_set))
    assert killed.exit_status == 420, killed.exception or killed.exit_message
    continued = run_locally(small_loop(changes, train_set=emt_set, continues=killed))
    assert continued.is_finished_ok and jobs_of(continued) == ["checks"]
    assert continued.outputs.potential.uuid == killed.outputs.potential.uuid
