"""A Slurm cluster of one node, on loopback, with its key, settings and state in one folder."""

import ipaddress
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from services import Service, free_port, output, wait_for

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


def queue() -> list[str]:
    """The ids of the jobs that are waiting or running. Those that Slurm is tearing down do not count."""
    return output("squeue", "--noheader", "--format=%i", "--states=PENDING,RUNNING,SUSPENDED").split()


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    """Sets SLURM_CONF, so that Slurm's commands reach this cluster and no other."""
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
    ports = [free_port(address), free_port(address)]
    settings.write_text(_SETTINGS.format(host=host, address=address, folder=folder, ports=ports))
    os.environ["SLURM_CONF"] = str(settings)

    with ExitStack() as stack:
        files = [
            f"--{option}={folder}/munge.{option.split('-')[0]}"
            for option in ("socket", "key-file", "pid-file", "seed-file")
        ]
        munged = ["munged", "--foreground", "--force", *files]
        stack.enter_context(Service(folder, munged, (folder / "munge.socket").exists))
        stack.enter_context(Service(folder, ["slurmctld", "-D"], ports[0], address))
        stack.enter_context(Service(folder, ["slurmd", "-D"], _is_idle))
        stack.callback(_empty_the_queue)
        yield


def _is_idle() -> bool:
    return "idle" in output("sinfo", "--noheader", "--format=%T", check=False)


def _empty_the_queue() -> None:
    if jobs := queue():
        output("scancel", *jobs, check=False)
    wait_for(lambda: not output("squeue", "--noheader"), "the queue to empty", 90)
