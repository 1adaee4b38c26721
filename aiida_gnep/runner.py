"""Defines a runner for the foreground, which does no work while it waits."""

import asyncio
import os
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import psutil
from aiida import orm
from aiida.engine import JobManager, Runner
from aiida.schedulers import JobInfo, JobState

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_PAUSE_PER_SECOND_WAITED = 0.03


class LocalRunner(Runner):
    """With no broker, AiiDA's runner polls the database for the end of a child. This one hears it from the child."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._endings: dict[int, asyncio.Future] = {}

    def instantiate_process(self, process: Any, **inputs: Any) -> Any:
        made = super().instantiate_process(process, **inputs)
        pk, ending = made.pid, made.future()
        self._endings[pk] = ending
        ending.add_done_callback(lambda _: self._endings.pop(pk, None))
        return made

    def call_on_process_finish(self, pk: int, callback: Callable[[], Any]) -> None:
        if pk in self._endings:
            self._endings[pk].add_done_callback(lambda _: callback())
        else:
            super().call_on_process_finish(pk, callback)

    @cached_property
    def job_manager(self) -> JobManager:
        return _LocalJobManager(self.transport)


class _LocalJobManager(JobManager):
    """This watches a job that is a process of this machine itself, since each poll would cost AiiDA a dozen queries."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._running: dict[Hashable, psutil.Process] = {}

    @contextmanager
    def request_job_info_update(self, authinfo: orm.AuthInfo, job_id: Hashable) -> Iterator[Any]:
        computer = authinfo.computer
        if (computer.transport_type, computer.scheduler_type) != ("core.local", "core.direct"):
            with super().request_job_info_update(authinfo, job_id) as request:
                yield request
            return
        change = asyncio.ensure_future(self._next_state(job_id))
        try:
            yield change
        finally:
            change.cancel()

    async def _next_state(self, job_id: Hashable) -> JobInfo | None:
        """Says at once that a new job runs, and the next time waits for its end, for which AiiDA expects None."""
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            if (process := self._running.pop(job_id, None)) is None:
                process = psutil.Process(int(str(job_id)))
                # The number of a job that has ended may have gone to another user.
                if process.uids().effective == os.geteuid():
                    self._running[job_id] = process
                    return JobInfo({"job_id": job_id, "job_state": JobState.RUNNING})
                return None
            start = time.monotonic()
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                pause = _SHORTEST_PAUSE + _PAUSE_PER_SECOND_WAITED * (time.monotonic() - start)
                await asyncio.sleep(min(pause, _LONGEST_PAUSE))
        return None
