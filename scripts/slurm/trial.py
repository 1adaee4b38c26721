"""Runs a small active-learning campaign over SSH into Slurm while things go wrong, and audits its labels.

Needs root and Debian's packages. It starts its own sshd, Slurm, PostgreSQL, RabbitMQ and AiiDA profile, all on
loopback and in one temporary folder, and stops them when it ends.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import psycopg
from ase import Atoms
from audit import audit, computed
from cluster import queue, slurm
from commands import BIN, LEDGER, call, has_struck, ledger, newest, require, run_in_profile, status, switch_on
from servers import POSTGRESQL, RABBITMQ, SSH_HOST, SSHD, postgresql, rabbitmq, sshd
from services import Service, wait_for

HERE = Path(__file__).resolve().parent
PACKAGES = "openssh-server slurmctld slurmd slurm-client munge postgresql rabbitmq-server"

_PROFILE = """
import json, sys
from aiida import load_profile, orm
from aiida.manage.configuration import create_profile, get_config
given, config = json.loads(sys.stdin.read()), get_config(create=True)
create_profile(config, name="trial", email="trial@localhost", storage_backend="core.psql_dos",
    broker_backend="core.rabbitmq", **given)
config.set_default_profile("trial")
config.set_option("daemon.timeout", 120, scope="trial")
config.set_option("daemon.default_workers", 2, scope="trial")
config.store()
"""
_COMPUTERS = """
import sys
from aiida import orm
host, remote, program = sys.argv[1:]
for name, label, plugin in (("trainer", "pygnep", "gnep.train"), ("dft", "emt", "gnep.ase")):
    computer = orm.Computer(name, host, "", "core.ssh_async", "core.slurm", f"{remote}/{name}").store()
    computer.set_default_mpiprocs_per_machine(4)
    computer.set_minimum_job_poll_interval(3)
    computer.configure(host=host, use_login_shell=False)
    orm.InstalledCode(computer, program, label=label, default_calc_job_plugin=plugin).store()
"""


@dataclass
class Site:
    sshd: Service
    rabbitmq: Service
    database: dict[str, Any]


@contextmanager
def site(folder: Path) -> Iterator[Site]:
    for name in ("home", "bin", "remote", LEDGER / "computed"):
        Path(name).mkdir(parents=True)
    for name in ("started", "submitted"):
        (LEDGER / name).touch()
    Path("bin", "sbatch").symlink_to(HERE / "faulty_sbatch.sh")
    shutil.copy(HERE / "campaign.yaml", ".")
    sites = [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
    Atoms("AuCu3", scaled_positions=sites, cell=[3.71] * 3, pbc=True).write("cu3au.xyz")
    os.environ.update(HOME=str(folder / "home"), AIIDA_PATH=str(folder), OMP_NUM_THREADS="1")
    os.environ["PATH"] = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    os.environ.pop("SSH_AUTH_SOCK", None)

    with ExitStack() as stack:
        stack.enter_context(slurm(folder / "slurm"))
        login = {name: os.environ[name] for name in ("HOME", "SLURM_CONF")}
        login |= {"PATH": f"{folder}/bin:/usr/bin:/bin", "LEDGER": folder / LEDGER, "PYGNEP": BIN / "pygnep"}
        ssh_server = stack.enter_context(sshd(folder / "sshd", login))
        database = stack.enter_context(postgresql(folder / "postgresql"))
        broker_server, broker = stack.enter_context(rabbitmq(folder / "rabbitmq"))
        make_profile(folder, database, broker)
        stack.callback(stop_daemon)
        yield Site(ssh_server, broker_server, database)


def make_profile(folder: Path, database: dict[str, Any], broker: dict[str, Any]) -> None:
    names = {"hostname": "host", "port": "port", "username": "user", "password": "password", "name": "dbname"}
    storage = {f"database_{name}": database[key] for name, key in names.items()}
    given = {
        "storage_config": {**storage, "repository_uri": (folder / "repository").as_uri()},
        "broker_config": {
            f"broker_{name}": value for name, value in {**broker, "protocol": "amqp", "virtual_host": ""}.items()
        },
    }
    subprocess.run([BIN / "python", "-W", "ignore", "-c", _PROFILE], input=json.dumps(given), text=True, check=True)
    run_in_profile(_COMPUTERS, SSH_HOST, folder / "remote", HERE / "faulty_pygnep.sh")


def follow_the_doctor(site: Site) -> None:
    """RabbitMQ and the computers start with their defaults, and are mended with the cures that the product gives."""
    refusal = call("aiida-gnep", "run", "campaign.yaml", "--submit", exit_status=2)
    require("timeout of 30 minutes" in refusal, "RabbitMQ's default timeout is refused")
    advice = call("aiida-gnep", "doctor", "--connect", exit_status=1)
    with Path(os.environ["RABBITMQ_CONFIG_FILE"]).open("a") as settings:
        settings.write(re.search("`(consumer_timeout.*?)`", advice)[1] + "\n")
    site.rabbitmq.stop()
    site.rabbitmq.start()
    cures = re.findall("`verdi (computer configure .*?--safe-interval) 5`", advice)
    require(len(cures) == 2, "the doctor names the safe interval of each computer")
    for cure in cures:
        call("verdi", *shlex.split(cure), 1, quiet=True)
    require("417 days" in call("aiida-gnep", "doctor", "--connect"), "the doctor is content")


def faults(site: Site) -> None:
    """Under the daemon: workers killed at the two worst moments, an outage of sshd, and a restart."""
    switch_on("withhold_id")
    campaign = submit()
    with psycopg.connect(**site.database, autocommit=True) as database:
        query, running = (
            "SELECT count(*) FROM db_dbnode WHERE process_type = 'aiida.workflows:gnep.label.base'",
            workers(),
        )
        wait_for(lambda: database.execute(query).fetchone()[0] > 1, "a second job", pause=0.02)
        kill(running)
    wait_for(lambda: logged("was started before a crash"), "the repeated step to claim its job", 300)
    print("ok: workers were killed in a step that had started a job, and the repeated step claimed it")

    wait_for(lambda: has_struck("withhold_id"), "a submission")
    kill(workers())
    wait_for(lambda: max(Counter(ledger("submitted")).values()) > 1, "the second submission")
    print("ok: workers were killed before they had a job's id, and its script was submitted again", flush=True)

    wait_for_labelling(4)
    site.sshd.stop(grace=0)
    wait_for(lambda: logged("while trying to open transport"), "AiiDA to miss sshd", 120)
    time.sleep(25)
    site.sshd.start()
    print("ok: sshd was away, and AiiDA's logins failed", flush=True)

    wait_for_labelling(5)
    call("verdi", "daemon", "restart")
    call("aiida-gnep", "status", campaign)
    call("aiida-gnep", "status", campaign, "--wait", "--out", "results")
    audit(campaign)
    require(not [*Path("remote").glob("*/*")], "the remote folders are empty")


def interruptions(_: Site) -> None:
    """One campaign in four legs, which end by Ctrl-C, by SIGKILL, by `cancel`, and by finishing. Two jobs die."""
    with foreground() as run:
        wait_for_labelling(3)
        require(jobs := queue(), f"Ctrl-C with {len(jobs)} jobs at Slurm")
        os.killpg(run.pid, signal.SIGINT)
        require(run.wait() == 130 and not queue(), "Ctrl-C leaves no job")

    with foreground("--continue", str(newest())) as run:
        wait_for_labelling(len(ledger("started")) + 1)
        time.sleep(2)
        run.kill()
    require(status(newest())["state"] == "abandoned", "SIGKILL leaves it abandoned")

    switch_on("kill_training")
    campaign = submit("--continue", newest())
    wait_for(lambda: has_struck("kill_training"), "a training job")
    switch_on("stall_labelling")
    labels = len(computed())
    wait_for(lambda: has_struck("stall_labelling") and len(computed()) > labels, "a slow job and a finished one")
    require(queue(), "there is a job to cancel")
    call("aiida-gnep", "cancel", campaign)
    require(status(campaign)["state"] == "cancelled" and not queue(), "cancel leaves no job")

    switch_on("fail_labelling")
    call("aiida-gnep", "run", "campaign.yaml", "--continue", campaign, "--out", "results")
    require(has_struck("fail_labelling"), "a labelling job died, and was run again")
    call("aiida-gnep", "status")
    audit(newest())


def submit(*words: object) -> int:
    return int(
        re.search(r"Submitted campaign (\d+)", call("aiida-gnep", "run", "campaign.yaml", "--submit", *words))[1]
    )


def logged(text: str) -> bool:
    return any(text in path.read_text() for path in Path(".aiida", "daemon", "log").glob("aiida-*.log"))


def wait_for_labelling(jobs: int) -> None:
    wait_for(lambda: len(ledger("started")) >= jobs, f"labelling job {jobs}")


def supervisor() -> psutil.Process | None:
    """That of this trial's daemon, by the PID file in its own folder."""
    for path in Path(".aiida", "daemon").glob("circus-*.pid"):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(int(path.read_text()))
    return None


def workers() -> list[psutil.Process]:
    found = [child for child in supervisor().children() if "worker" in child.cmdline()]
    require(len(found) == 2, "the daemon has two workers", quiet=True)
    return found


def stop_daemon() -> None:
    if process := supervisor():
        family = [process, *process.children()]
        subprocess.run([BIN / "verdi", "daemon", "stop"], check=False)
        kill(psutil.wait_procs(family, timeout=10)[1])


def kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


@contextmanager
def foreground(*words: str) -> Iterator[subprocess.Popen]:
    command = ["run", "campaign.yaml", "--out", "results", *words]
    print(f"$ aiida-gnep {shlex.join(command)}", flush=True)
    with subprocess.Popen([BIN / "aiida-gnep", *command], start_new_session=True) as run:
        try:
            yield run
        finally:
            run.terminate()


def main() -> None:
    trials = {"faults": faults, "interruptions": interruptions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=trials)
    trial = trials[parser.parse_args().trial]
    if os.geteuid() != 0:
        raise SystemExit("Run this as root, best in a container: slurmd needs it.")
    programs = ("munged", "slurmctld", "slurmd", "sbatch", SSHD, POSTGRESQL / "postgres", RABBITMQ / "rabbitmq-server")
    if not all(map(shutil.which, programs)):
        raise SystemExit(f"A server is missing. Run: apt-get install --no-install-recommends {PACKAGES}")
    folder, began = Path(tempfile.mkdtemp(prefix="gnep-slurm-")), time.monotonic()
    # PostgreSQL's own user has to pass through.
    folder.chmod(0o711)
    print(f"Working in {folder}", flush=True)
    os.chdir(folder)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with site(folder) as servers:
        follow_the_doctor(servers)
        trial(servers)
    print(f"Passed in {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
