"""A Slurm cluster of one node, on loopback, with its key, settings and state in one folder."""

import ipaddress
import os
import secrets
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

PACKAGES = "slurmctld slurmd slurm-client munge"

_SETTINGS = """\
ClusterName=gnep
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={address} CPUs=4 State=UNKNOWN
PartitionName=train Nodes={host} Default=YES State=UP
PartitionName=dft Nodes={host} State=UP
"""


def wait_for(condition: Callable[[], object], what: str, seconds: float = 900) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"Gave up waiting for {what}.")
        time.sleep(0.3)


def queue() -> list[str]:
    """The ids of the jobs that are waiting or running. Those that Slurm is tearing down do not count."""
    return _output("squeue", "--noheader", "--format=%i", "--states=PENDING,RUNNING,SUSPENDED").split()


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    """Sets SLURM_CONF, so that Slurm's commands reach this cluster and no other."""
    if os.geteuid() != 0:
        raise SystemExit("Run this as root, best in a container: slurmd needs it.")
    if not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))):
        raise SystemExit(f"Slurm is missing. Run: apt-get install --no-install-recommends {PACKAGES}")
    # Slurm listens on the address of the host's name, whatever its settings say.
    address = socket.gethostbyname(socket.gethostname())
    if not ipaddress.ip_address(address).is_loopback:
        raise SystemExit(f"Slurm would listen on {address}. Give {socket.gethostname()} 127.0.0.1 in /etc/hosts.")
    for name in ("state", "spool"):
        (folder / name).mkdir(parents=True)
    key, settings = folder / "munge.key", folder / "slurm.conf"
    key.touch(mode=0o600)
    key.write_bytes(secrets.token_bytes(128))
    host = socket.gethostname().split(".")[0]
    settings.write_text(_SETTINGS.format(host=host, address=address, folder=folder, ports=_free_ports(address)))
    os.environ["SLURM_CONF"] = str(settings)

    with ExitStack() as stack:
        files = [
            f"--{option}={folder}/munge.{option.split('-')[0]}"
            for option in ("socket", "key-file", "pid-file", "seed-file")
        ]
        stack.enter_context(_service(folder, "munged", "--foreground", "--force", *files))
        wait_for((folder / "munge.socket").exists, "munged", 60)
        services = [stack.enter_context(_service(folder, name, "-D")) for name in ("slurmctld", "slurmd")]
        wait_for(lambda: "idle" in _output("sinfo", "--noheader", "--format=%T", check=False), "Slurm's node", 60)
        stack.callback(_empty_the_queue)
        ends = [end.laddr for each in services for end in each.net_connections() if end.status == psutil.CONN_LISTEN]
        if {end.ip for end in ends} != {address}:
            raise SystemExit(f"Slurm listens beyond loopback: {ends}")
        print(f"{_output('sinfo', '--version').strip()} listens on {', '.join(f'{ip}:{port}' for ip, port in ends)}")
        yield


@contextmanager
def _service(folder: Path, *command: str) -> Iterator[psutil.Popen]:
    with (folder / f"{command[0]}.log").open("w") as log:
        # In a session of its own, so that after Ctrl-C it is still there to cancel the jobs.
        process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
    try:
        yield process
    finally:
        family = [process, *process.children(recursive=True)] if process.poll() is None else []
        if family:
            process.terminate()
        for survivor in psutil.wait_procs(family, timeout=20)[1]:
            survivor.kill()


def _empty_the_queue() -> None:
    if jobs := queue():
        _output("scancel", *jobs, check=False)
    wait_for(lambda: not _output("squeue", "--noheader"), "the queue to empty", 90)


def _free_ports(address: str) -> list[int]:
    with socket.create_server((address, 0)) as first, socket.create_server((address, 0)) as second:
        return [first.getsockname()[1], second.getsockname()[1]]


def _output(*command: str, check: bool = True) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=check).stdout
