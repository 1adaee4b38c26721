"""A disk that fills up during a campaign, or as its results are written."""

import errno
import logging
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from aiida.repository.backend import DiskObjectStoreRepositoryBackend

from aiida_gnep.operations.full_disk import DiskWatch
from aiida_gnep.report import results
from pygnep.errors import FullDiskError
from pygnep.formats.together import replacing_together
from tests.aiida_gnep.operations.support import cli, write_campaign


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_one_message_says_how_to_go_on_and_the_results_change_as_a_whole(pygnep_code, tmp_path, monkeypatch, capfd):
    campaign, out = write_campaign(tmp_path, pygnep_code.uuid, seed=61, batches=2), tmp_path / "my results"
    put = DiskObjectStoreRepositoryBackend.put_object_from_filelike

    def fills_up(repository, file):
        """From the first job on, no file can be stored."""
        return no_space() if jobs() > before else put(repository, file)

    def jobs():
        return len(list(Path(pygnep_code.computer.get_workdir()).glob("*/*/*")))

    before = jobs()
    with monkeypatch.context() as patch:
        patch.setattr(DiskObjectStoreRepositoryBackend, "put_object_from_filelike", fills_up)
        status, _, said = cli("run", campaign, "--out", out)
    assert status == 1 and "Traceback" not in said + capfd.readouterr().err
    assert said.count("The disk is full (No space left on device)") == 1
    program, *again = shlex.split(said.partition("go on with: ")[2])
    assert (program, again[:5]) == ("aiida-gnep", ["run", str(campaign), "--out", str(out), "--continue"])

    out.joinpath("report.html").write_text("the old report")
    write_text = results.write_text
    with monkeypatch.context() as patch:
        patch.setattr(
            results, "write_text", lambda path, text: (no_space if "<html" in text else write_text)(path, text)
        )
        status, _, said = cli(*again)
    assert status == 2 and [path.name for path in out.iterdir()] == ["report.html"]
    assert cli(*shlex.split(said.partition("run: ")[2])[1:])[0] == 0
    assert sorted(path.name for path in out.iterdir()) == ["nep.txt", "report.html", "summary.json"]


# From the first job on, no file of this interpreter can grow, not even the database.
FULL_DATABASE = """
import resource, sys
from aiida.engine import CalcJob
from aiida_gnep.cli import main

def on_wait(job, *args, wait=CalcJob.on_wait):
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    wait(job, *args)

CalcJob.on_wait = on_wait
main(["run", sys.argv[1], "--out", "out"])
"""


def test_the_dropped_processes_print_no_traceback_up_to_the_exit(tmp_path):
    command = [sys.executable, "-c", FULL_DATABASE, write_campaign(tmp_path, None, seed=62, batches=2)]
    variables = {**os.environ, "AIIDA_PATH": str(tmp_path)}
    said = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True).stderr
    assert "The disk is full" in said and "Traceback" not in said


def test_the_log_is_quiet_only_until_a_full_disk_is_reported(aiida_profile, caplog):
    logger = logging.getLogger("a_script")
    with pytest.raises(FullDiskError), DiskWatch():
        logger.error("before")
        logger.error("the cause", exc_info=OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
        logger.error("a consequence")
    logger.error("after")
    assert caplog.messages == ["before", "after"]


@pytest.mark.parametrize("failing", range(4))
def test_files_are_put_back_if_one_cannot_take_its_place(tmp_path, monkeypatch, failing):
    for name in "ab":
        (tmp_path / name).write_text("old")
    moves, move = iter(range(4)), Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (no_space if next(moves) == failing else move)(*paths))
    with pytest.raises(OSError, match="No space"), replacing_together(tmp_path) as scratch:
        for name in "ab":
            (scratch / name).write_text("new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]
