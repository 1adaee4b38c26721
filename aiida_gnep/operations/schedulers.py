"""Asks the schedulers themselves about jobs, and cancels them there, with no help from a running process."""

import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from aiida import orm
from aiida.schedulers import JobState

from pygnep.wording import one_line

_NOT_STARTED = (JobState.QUEUED, JobState.QUEUED_HELD)

# AiiDA looks for the children of a direct job on this machine, wherever the job is. And a job id is a PID there,
# which may have gone to another program since the job ended.
_KILL_DIRECT = """
kill_tree() {{ local children child; children=$(pgrep -P "$1"); kill "$1"; for child in $children; do kill_tree "$child"; done; }}
if [ -d /proc/self ]; then [ /proc/{pid}/cwd -ef {folder} ]; else ps -o args= -p {pid} | grep -qF {script}; fi && kill_tree {pid}
"""  # noqa: E501


def job_states(jobs: Iterable[orm.CalcJobNode]) -> dict[int, JobState]:
    """Returns each job's state by PK, but not for jobs that were never submitted or whose computer does not answer."""
    states = {}

    def ask(group: list[Any], scheduler: Any) -> None:
        states.update(_states(group, scheduler))

    list(on_each_computer(jobs, ask))
    return states


def has_started(state: JobState | None) -> bool:
    return state is not None and state not in _NOT_STARTED


def cancel_jobs(jobs: Iterable[orm.CalcJobNode]) -> list[str]:
    """Cancels the jobs at their schedulers. Returns a sentence for each computer on which that failed."""

    def cancel(group: list[Any], scheduler: Any) -> None:
        states = _states(group, scheduler)
        # Those in the queue go first, or they would start in the places that the others leave.
        for job in sorted(group, key=lambda job: has_started(states[job.pk])):
            if states[job.pk] != JobState.DONE and not _kill(job, scheduler):
                states[job.pk] = _states([job], scheduler)[job.pk]
            else:
                states[job.pk] = JobState.DONE
        if refused := [job.get_job_id() for job in group if states[job.pk] != JobState.DONE]:
            raise RuntimeError(f"the scheduler refused for {', '.join(refused)}")

    return [
        f"Cancel these jobs on {group[0].computer.label} by hand: {', '.join(job.get_job_id() for job in group)} "
        f"({one_line(error)})."
        for group, error in on_each_computer(jobs, cancel)
    ]


def on_each_computer(
    jobs: Iterable[Any], action: Callable[[list[Any], Any], None]
) -> Iterator[tuple[list[Any], Exception]]:
    """Calls ``action`` with each computer's submitted jobs and its scheduler. Yields the groups for which it failed."""
    groups = defaultdict(list)
    for job in jobs:
        if job.get_job_id():
            groups[job.computer.pk].append(job)
    for group in groups.values():
        try:
            scheduler = group[0].computer.get_scheduler()
            with group[0].get_transport() as transport:
                scheduler.set_transport(transport)
                action(group, scheduler)
        except Exception as error:  # One unreachable computer must not keep us from the others.
            yield group, error


def _states(group: list[Any], scheduler: Any) -> dict[int, JobState]:
    # As AiiDA does it: some schedulers fail when asked for a job that they have forgotten.
    which = (
        {"user": "$USER"} if scheduler.get_feature("can_query_by_user") else {"jobs": [j.get_job_id() for j in group]}
    )
    known = {info.job_id: info.job_state for info in scheduler.get_jobs(**which)}
    return {job.pk: known.get(job.get_job_id(), JobState.DONE) for job in group}


def _kill(job: Any, scheduler: Any) -> bool:
    if job.computer.scheduler_type != "core.direct":
        return scheduler.kill_job(job.get_job_id())
    folder, script = map(shlex.quote, (job.get_remote_workdir(), job.get_option("submit_script_filename")))
    scheduler.transport.exec_command_wait(_KILL_DIRECT.format(pid=int(job.get_job_id()), folder=folder, script=script))
    return True
