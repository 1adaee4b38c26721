"""Runs campaign.yaml and then loop.yaml, for make_fixtures.py, and archives them.

During some of their steps it copies what a SIGKILL would leave: the committed state of the database,
the lock file, and the folders of the jobs, which outlive the run and end with nobody to fetch their results.
"""

import json
import shutil
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil
import yaml
from aiida import orm
from aiida.plugins import WorkflowFactory
from aiida.tools.archive import create_archive

from aiida_gnep import run_locally
from aiida_gnep.calculations.codes import local_computer
from aiida_gnep.profile import load_or_create_profile

# For each moment: the call link label of the step that is waited for, and how many of its jobs have been fetched.
MOMENTS = {
    "reference": ("reference_rdf_", 0),
    "labelling": ("round_2_label", 1),
    "training": ("round_2_committee", 0),
}


def jobs_of(node):
    return [job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)]


def wait_for(job):
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(int(job.get_job_id())).status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)


def copy_profile(campaign):
    for link in campaign.base.links.get_outgoing(orm.WorkChainNode).all():
        for moment, (label, fetched) in MOMENTS.items():
            if Path(moment).exists() or not link.link_label.startswith(label):
                continue
            jobs = jobs_of(link.node)
            submitted = [job for job in jobs_of(campaign) if job.get_job_id() and not job.is_terminated]
            if submitted and not link.node.is_terminated and sum(job.is_finished_ok for job in jobs) >= fetched:
                shutil.copytree(".aiida/gnep-locks", f"{moment}/.aiida/gnep-locks")
                for job in submitted:
                    wait_for(job)
                    folder = Path(job.get_remote_workdir()).relative_to(Path.cwd())
                    shutil.copytree(folder, moment / folder)
                with (
                    closing(sqlite3.connect(".aiida/repository/gnep/database.sqlite")) as source,
                    closing(sqlite3.connect(f"{moment}/database.sqlite")) as copy,
                ):
                    source.backup(copy)


def run(name, **arguments):
    content = yaml.safe_load(Path(name).read_text())
    builder = WorkflowFactory("gnep.campaign").get_builder_from_protocol(code, overrides=content, **arguments)
    node = run_locally(builder, copy_profile)
    assert node.is_finished_ok, node.exception or node.exit_message
    return node


load_or_create_profile()
# A bare name keeps the installation's path out of the job scripts.
code = orm.InstalledCode(computer=local_computer(), filepath_executable="pygnep", label="pygnep").store()
campaign = run("campaign.yaml")
loop = run("loop.yaml", continues=campaign)
create_archive([campaign, loop], Path("campaigns.aiida"), include_logs=False, compression=9)
Path("run_campaigns.json").write_text(json.dumps(list(MOMENTS)))
