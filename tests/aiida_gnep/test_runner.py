"""While a job of this machine runs, the runner asks neither the scheduler nor the database."""

import asyncio
import subprocess

from aiida.engine import WorkChain
from aiida.manage import get_manager
from aiida.schedulers import JobState

from aiida_gnep.profile import use_local_runner


class Child(WorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.fail)

    def fail(self):
        raise RuntimeError("on purpose")


class Parent(WorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.start, cls.inspect)

    def start(self):
        self.to_context(child=self.submit(Child))

    def inspect(self):
        assert self.ctx.child.is_excepted and self.ctx.child.is_sealed


def test_a_parent_hears_of_its_childs_end_without_polling(local_computer, monkeypatch):
    use_local_runner()
    runner = get_manager().get_runner()
    monkeypatch.delattr("aiida.engine.Runner._poll_process")
    assert runner.run_get_node(Parent).node.is_finished_ok


def test_a_job_runs_until_its_process_has_ended_even_if_nobody_reaps_it(local_computer):
    use_local_runner()
    runner, authinfo = get_manager().get_runner(), local_computer.get_authinfo(local_computer.backend.default_user)

    async def update(pid):
        with runner.job_manager.request_job_info_update(authinfo, str(pid)) as request:
            return await request

    async def follow(job):
        assert (await update(job.pid)).job_state == JobState.RUNNING
        ending = asyncio.ensure_future(update(job.pid))
        await asyncio.sleep(0.2)
        assert not ending.done()
        job.stdin.close()
        assert await ending is None

    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as job:
        runner.loop.run_until_complete(follow(job))
    assert runner.loop.run_until_complete(update(job.pid)) is None
