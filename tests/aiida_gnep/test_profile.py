import json
import os
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from aiida import orm
from aiida.manage import get_manager
from click.testing import CliRunner

from aiida_gnep import profile
from aiida_gnep.calculations import codes
from aiida_gnep.cli import main
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import write_extxyz


def processes_in(folder):
    found = psutil.process_iter(["cwd"])
    return [process for process in found if Path(process.info["cwd"] or "/").is_relative_to(folder)]


def test_a_first_run_makes_its_profile_and_ctrl_c_leaves_no_job(tmp_path, frames, tiny):
    write_extxyz(tmp_path / "train.xyz", frames)
    training = {**tiny, "seeds": 1, "epoch": 1_000_000}
    (tmp_path / "c.yaml").write_text(json.dumps({"data": {"train": "train.xyz"}, "training": training}))
    home = tmp_path / "a 'home'"
    run = subprocess.Popen(
        [codes.pygnep_executable().with_name("aiida-gnep"), "run", "c.yaml", "--out", "out"],
        cwd=tmp_path,
        env={**os.environ, "AIIDA_PATH": home.name},
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        while not any(home.glob(".aiida/scratch/**/loss.out")):
            assert run.poll() is None, run.stderr.read()
            time.sleep(0.2)
        jobs = processes_in(home)
        run.send_signal(signal.SIGINT)
        log = run.communicate(timeout=300)[1]
        psutil.wait_procs(jobs, timeout=5)
        assert jobs
        assert not processes_in(home)
    finally:
        run.kill()
        for process in processes_in(home):
            process.kill()
    assert run.returncode == 130
    assert log.startswith("Made the AiiDA profile 'gnep'")
    assert log.endswith("Interrupted. The jobs were cancelled.\n")
    assert "Traceback" not in log


def test_an_existing_profile_polls_quickly_and_is_left_as_it_is(aiida_profile, aiida_config, monkeypatch):
    monkeypatch.setattr(type(aiida_profile), "is_test_profile", False)
    before = Path(aiida_config.filepath).read_bytes()
    loaded, created = profile.load_or_create_profile()
    profile.use_local_runner()
    codes.local_code()
    assert (loaded.name, created) == (aiida_profile.name, False)
    assert get_manager().get_option("runner.poll.interval") == 60
    assert get_manager().get_runner()._poll_interval < 1
    assert Path(aiida_config.filepath).read_bytes() == before
    with pytest.raises(InputError, match=f"no profile 'other'.*{aiida_profile.name}"):
        profile.load_or_create_profile("other")


def test_each_installation_gets_one_code(pygnep_code):
    assert codes.local_code().uuid == pygnep_code.uuid
    assert codes.installed_code("/bin/true", "pygnep").uuid != pygnep_code.uuid
    assert codes.find_code(pygnep_code.full_label).uuid == pygnep_code.uuid


def test_the_doctor_finds_a_code_whose_executable_is_gone(pygnep_code, local_computer):
    gone = orm.InstalledCode(computer=local_computer, filepath_executable="/no/such/pygnep", label="gone").store()
    result = CliRunner().invoke(main, ["doctor", "--json"])
    gone.is_hidden = True
    found = {finding["subject"]: finding["status"] for finding in json.loads(result.stdout)["findings"]}
    assert result.exit_code == 1
    assert found[f"code {gone.full_label}"] == "problem"
    assert {found[name] for name in ("installation", "device", "profile", f"code {pygnep_code.full_label}")} == {"ok"}
