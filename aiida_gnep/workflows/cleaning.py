"""Removes the remote folders of a campaign's jobs, of whatever kind, once their results are stored."""

import asyncio
import shlex
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from aiida import orm
from aiida.engine import ProcessState

from aiida_gnep.workflows.processes import Entry, process_tree
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.tree import campaign_chain
from pygnep.wording import one_line

_CLEANED = orm.RemoteData.KEY_EXTRA_CLEANED
_SWEEP_SECONDS = 600
_FOLDERS_IN_A_COMMAND = 100


class CleaningWorkChain(ResumableWorkChain):
    """With ``clean_workdir``, this cleans up below itself before each step, and now and then while it waits."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "clean_workdir",
            valid_type=orm.Bool,
            required=False,
            help="Remove each job's remote folder once its results are stored. That of a failed job is kept.",
        )

    async def step(self) -> None:
        if not _cleans(self.inputs):
            await super().step()
        elif self.state == ProcessState.WAITING:
            sweeping = asyncio.ensure_future(self._keep_sweeping())
            try:
                await super().step()
            finally:
                sweeping.cancel()
        else:
            await self._sweep()
            # It may have been killed meanwhile.
            if not self.has_terminated():
                await super().step()

    async def _keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            await self._sweep()

    async def _sweep(self) -> None:
        by_computer = defaultdict(list)
        for campaign in campaign_chain(self.node)[0]:
            for job in spent_jobs(campaign) if _cleans(campaign.inputs) else ():
                by_computer[job.computer.pk].append(job)
        for jobs in by_computer.values():
            # A campaign that came with an archive ran on someone else's account.
            if not jobs[0].computer.is_user_configured(jobs[0].user):
                continue
            try:
                await asyncio.wait_for(self._clean(jobs), _SWEEP_SECONDS)
            except Exception as error:  # Transports raise all kinds, and none is worth a campaign.
                self.logger.warning(
                    f"could not clean {jobs[0].computer.label} ({error}). If no later step does, run "
                    f"`verdi calcjob cleanworkdir {' '.join(str(job.pk) for job in jobs)}`."
                )

    async def _clean(self, jobs: Sequence[orm.CalcJobNode]) -> None:
        # Through AiiDA's queue, which shares connections and keeps the computer's safe interval.
        async with self.runner.transport.request_transport(jobs[0].get_authinfo()) as request:
            transport = await asyncio.shield(request)
            for start in range(0, len(jobs), _FOLDERS_IN_A_COMMAND):
                batch = jobs[start : start + _FOLDERS_IN_A_COMMAND]
                status, _, errors = await transport.exec_command_wait_async(removal_script(batch))
                if status != 0:
                    raise OSError(one_line(errors))
                for job in batch:
                    if "remote_folder" in job.outputs:
                        job.outputs.remote_folder.base.extras.set(_CLEANED, True)
                    job.base.extras.set(_CLEANED, True)


def _cleans(inputs: Any) -> bool:
    return "clean_workdir" in inputs and inputs["clean_workdir"].value


def spent_jobs(root: orm.ProcessNode) -> list[Any]:
    """Returns the jobs below ``root`` whose folders are still there, and of no more use."""
    pks = [entry.pk for entry in process_tree(root) if _is_spent(entry)]
    if not pks:
        return []
    query = orm.QueryBuilder().append(orm.CalcJobNode, filters={"id": {"in": pks}}, project=["id", "extras"])
    jobs = [orm.load_node(pk) for pk, extras in query.all() if not extras.get(_CLEANED)]
    return [job for job in jobs if _own_folder(job)]


def _is_spent(entry: Entry) -> bool:
    """Says whether a job and its callers are done. A caller may yet restart from its folder, or reject its output."""
    callers = [caller for caller in (entry.parent, entry.labeller) if caller and caller.parent]
    return entry.is_job and entry.is_ok and all(caller.is_ok or caller.state == "killed" for caller in callers)


def _own_folder(job: Any) -> PurePosixPath | None:
    """Returns the job's folder if that is named after it. A cached or imported job points to another's."""
    folder = PurePosixPath(job.get_remote_workdir() or "")
    return folder if folder.parts[-3:] == (job.uuid[:2], job.uuid[2:4], job.uuid[4:]) else None


def removal_script(jobs: Sequence[orm.CalcJobNode]) -> str:
    """Returns a script that removes the folders, what AiiDA set aside after a cut upload, and empty parents."""
    lines = ["failed=0"]
    for job in jobs:
        folder = _own_folder(job)
        assert folder is not None
        own, inner, outer, aside = (
            shlex.quote(str(path))
            for path in (folder, folder.parent, folder.parents[1], folder.parents[2] / "lost+found")
        )
        lines += [
            f"rm -rf -- {own} || failed=1",
            f"rmdir -- {inner} {outer} 2>/dev/null",
            f"[ -d {aside}/{job.uuid} ] && rm -rf -- {aside}/{job.uuid}* && rmdir -- {aside} 2>/dev/null",
        ]
    return "\n".join([*lines, "[ $failed = 0 ]"])
