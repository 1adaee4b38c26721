"""Continues the unfinished campaign of a restored profile, and says what became of it: `upgrade.py FILE [worker]`.

With `worker`, a worker of the daemon is first given the task of each unfinished process.
"""

import asyncio
import json
import shutil
import sys
from pathlib import Path

import plumpy
from aiida import load_profile, orm
from aiida.engine.processes.launcher import ProcessLauncher
from aiida.manage import get_manager
from aiida.manage.configuration import get_config
from click.testing import CliRunner

from aiida_gnep.cli import main
from aiida_gnep.profile import use_local_runner


def processes():
    query = orm.QueryBuilder().append(orm.ProcessNode, tag="process")
    return query.order_by({"process": "id"}).all(flat=True)


def hand_to_worker(nodes):
    shutil.rmtree(".aiida/gnep-locks")
    use_local_runner()
    runner = get_manager().get_runner()
    context = plumpy.LoadSaveContext(runner=runner)
    launcher = ProcessLauncher(runner.loop, runner.persister, context, plumpy.get_object_loader())

    async def work():
        tasks = (launcher(None, plumpy.create_continue_body(node.pk)) for node in nodes)
        await asyncio.gather(*tasks, return_exceptions=True)

    runner.loop.run_until_complete(work())


def cli(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def geometries(dataset):
    return [str([frame.cell.round(5).tolist(), frame.positions.round(5).tolist()]) for frame in dataset.get_frames()]


def job_facts(job):
    facts = {"kind": job.process_label, "ok": job.is_finished_ok}
    if "md" in job.inputs:
        facts["trajectory"] = job.outputs.dataset.uuid
    elif job.process_label == "AseLabelCalculation":
        facts["structures"] = geometries(job.inputs.structures)
    return facts


# A later AiiDA may have another schema.
profile = get_config().get_profile()
profile.storage_cls.migrate(profile)
load_profile()
before = processes()
unfinished = [node for node in before if not node.is_terminated]
campaign, known = unfinished[0], before[-1].pk
if "worker" in sys.argv:
    hand_to_worker(unfinished)
outcome = {
    "started_by_old_steps": [node.process_label for node in processes() if node.pk > known],
    "process_status": campaign.process_status,
    "status": json.loads(cli("status", campaign.pk, "--json")),
}
cli("run", sys.argv[1], "--out", "out", "--continue", campaign.pk)

summary = json.loads(Path("out/summary.json").read_text())
successor = orm.load_node(summary["uuid"])
jobs = [node for node in processes() if isinstance(node, orm.CalcJobNode)]
sets = successor.outputs.committee
validation = [node for node in successor.called if node.process_label == "ValidateWorkChain"][-1]
outcome |= {
    "problems_left": json.loads(cli("status", campaign.pk, "--json"))["problems"],
    "unsealed": [node.process_label for node in processes() if not node.is_sealed],
    "old_jobs": [job_facts(job) for job in jobs if job.pk <= known],
    "new_jobs": [job_facts(job) for job in jobs if job.pk > known],
    "summary": summary,
    "learnt": [each for name in ("train_set", "validation_set") for each in geometries(sets[name])],
    "rdf_references": [case["reference"].uuid for case in validation.inputs.rdf.values()],
}
Path("upgrade.json").write_text(json.dumps(outcome))
