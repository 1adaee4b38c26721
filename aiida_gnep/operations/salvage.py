"""Stores the labels that were computed for a campaign, but that its own processes will never store."""

import logging
import tempfile
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import run_get_node

from aiida_gnep.calculations.codes import local_computer
from aiida_gnep.calculations.once import DONE_FILE
from aiida_gnep.data.reuse import find_labels
from aiida_gnep.labelling.engine import engine_of
from aiida_gnep.operations.schedulers import on_each_computer
from aiida_gnep.workflows.processes import Entry, process_tree
from pygnep.errors import LabelError
from pygnep.formats.reading import UnconvergedError
from pygnep.wording import one_line

_SALVAGED = "gnep_salvaged"
# From here on, a labeller's exit status says that it has read the output and refused it.
_JUDGED = 400

logger = logging.getLogger(__name__)


def salvage_labels(root: orm.ProcessNode, fetch: bool = True) -> list[str]:
    """Stores the labels of a campaign whose processes have ended. Returns a sentence for each silent computer.

    With ``fetch``, output that is still only on the remote disk counts too.
    """
    jobs = [entry for entry in process_tree(root) if entry.is_job and _may_hold_labels(entry)]
    for entry in jobs:
        if entry.state == "finished":
            _read(entry.node, entry)
    unfetched = {entry.pk: entry for entry in jobs if entry.state != "finished" and fetch}

    def fetch_from(group: list[Any], scheduler: Any) -> None:
        for job in group:
            if scheduler.transport.path_exists(f"{job.get_remote_workdir()}/{DONE_FILE}"):
                with tempfile.TemporaryDirectory() as scratch:
                    scheduler.transport.gettree(job.get_remote_workdir(), str(copy := Path(scratch, "job")))
                    _read(_imported(job, copy), unfetched[job.pk])
            job.base.extras.set(_SALVAGED, True)

    nodes = [node for entry in unfetched.values() if _SALVAGED not in (node := entry.node).base.extras.all]
    return [
        f"Labels may be left on {group[0].computer.label} ({one_line(error)}). `--continue` looks for them again."
        for group, error in on_each_computer(nodes, fetch_from)
    ]


def _may_hold_labels(job: Entry) -> bool:
    labeller = job.labeller
    return labeller is not None and not labeller.is_ok and (labeller.exit_status or 0) < _JUDGED


def _imported(job: orm.CalcJobNode, folder: Path) -> orm.ProcessNode:
    """Makes a job of output that exists already, which AiiDA can do only from a folder on this machine."""
    builder: Any = job.get_builder_restart()
    builder.remote_folder = orm.RemoteData(computer=local_computer(), remote_path=str(folder))
    builder.metadata.description = f"The output of job {job.uuid}, which had ended before it could be read."
    return run_get_node(builder)[1]


def _read(job: orm.ProcessNode, entry: Entry) -> None:
    """Stores the job's label as its LabelBaseWorkChain would have, with the same checks."""
    assert entry.labeller is not None
    inputs = entry.labeller.node.inputs
    engine, keys = engine_of({name: inputs[name] for name in inputs}), inputs.job["keys"]
    if find_labels(keys, engine.level):
        return
    try:
        engine.verify(job)
    except (LabelError, UnconvergedError) as error:
        logger.info("Job %s has no label to keep: %s", entry.pk, error)
    else:
        engine.outputs(job, inputs.structure, keys[0])
