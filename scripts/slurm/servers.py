"""The trial's sshd, PostgreSQL and RabbitMQ. Each has its own folder, port and keys, and listens on loopback."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from services import LOOPBACK, Service, free_port, output

SSH_HOST = "gnep-trial"
SSHD = Path("/usr/sbin/sshd")
# The commands on Debian's PATH are wrappers that switch to the system's own server.
RABBITMQ = Path("/usr/lib/rabbitmq/bin")
POSTGRESQL = max(Path("/usr/lib/postgresql").glob("*/bin"), default=Path("/usr/lib/postgresql"))

_SSHD = """\
ListenAddress {address}:{port}
HostKey {folder}/host_key
AuthorizedKeysFile {folder}/user_key.pub
PidFile none
StrictModes no
UsePAM no
AuthenticationMethods publickey
DisableForwarding yes
PermitUserRC no
Subsystem sftp internal-sftp
SetEnv {variables}
"""
_SSH = """\
Host {host}
    HostName {address}
    Port {port}
    IdentityFile {folder}/user_key
    IdentitiesOnly yes
    IdentityAgent none
    UserKnownHostsFile {folder}/known_hosts
"""
_RABBITMQ = """\
listeners.tcp.1 = {address}:{port}
default_user = gnep
default_pass = {password}
log.console = true
log.file = false
"""
# One scheduler thread that does not spin, and Erlang's own traffic on loopback.
_ERLANG = "+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none -kernel inet_dist_use_interface {127,0,0,1}"


def sshd(folder: Path, variables: Mapping[str, object]) -> Service:
    """Writes ``~/.ssh/config``, so HOME must be the trial's. A login gets the ``variables``."""
    folder.mkdir()
    for name in ("host_key", "user_key"):
        output("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name)
    place = {"address": LOOPBACK, "port": free_port(), "folder": folder}
    settings = _SSHD.format(**place, variables=" ".join(f'{name}="{value}"' for name, value in variables.items()))
    (folder / "sshd_config").write_text(settings)
    (folder / "known_hosts").write_text(f"[{LOOPBACK}]:{place['port']} {(folder / 'host_key.pub').read_text()}")
    (Path.home() / ".ssh").mkdir()
    (Path.home() / ".ssh" / "config").write_text(_SSH.format(**place, host=SSH_HOST))
    # sshd insists on this empty folder, which its system service would have made.
    Path("/run/sshd").mkdir(exist_ok=True)
    return Service(folder, [SSHD, "-D", "-e", "-f", folder / "sshd_config"], place["port"])


@contextmanager
def postgresql(folder: Path) -> Iterator[dict[str, Any]]:
    """Yields the arguments of ``psycopg.connect``."""
    folder.mkdir(mode=0o700)
    login = {"host": LOOPBACK, "port": free_port(), "user": "gnep", "password": secrets.token_hex(16)}
    (folder / "password").write_text(login["password"])
    # PostgreSQL refuses to run as root.
    shutil.chown(folder, "postgres")
    account = {"user": "postgres", "group": "postgres", "cwd": folder}
    access = ["--username=gnep", "--auth=scram-sha-256", "--pwfile=password"]
    output(POSTGRESQL / "initdb", "--no-sync", "--encoding=UTF8", "--locale=C", *access, "data", **account)
    command = [POSTGRESQL / "postgres", "-D", "data", "-h", LOOPBACK, "-p", login["port"], "-k", "", "-F"]
    with Service(folder, command, login["port"], **account):
        yield {**login, "dbname": "postgres"}


@contextmanager
def rabbitmq(folder: Path) -> Iterator[tuple[Service, dict[str, Any]]]:
    """With its default consumer timeout. Sets the variables by which ``rabbitmqctl`` reaches this server alone."""
    folder.mkdir()
    login = {"host": LOOPBACK, "port": free_port(), "username": "gnep", "password": secrets.token_hex(16)}
    (folder / "rabbitmq.conf").write_text(_RABBITMQ.format(address=LOOPBACK, **login))
    (folder / "plugins").write_text("[].\n")
    (folder / "env.conf").touch()
    names = free_port()
    os.environ.update(
        PATH=f"{RABBITMQ}{os.pathsep}{os.environ['PATH']}",
        ERL_FLAGS=_ERLANG,
        ERL_EPMD_ADDRESS=LOOPBACK,
        ERL_EPMD_PORT=str(names),
        RABBITMQ_NODENAME="gnep@localhost",
        RABBITMQ_DIST_PORT=str(free_port()),
        RABBITMQ_CONF_ENV_FILE=str(folder / "env.conf"),
        RABBITMQ_CONFIG_FILE=str(folder / "rabbitmq.conf"),
        RABBITMQ_ADVANCED_CONFIG_FILE=str(folder / "advanced.config"),
        RABBITMQ_ENABLED_PLUGINS_FILE=str(folder / "plugins"),
        RABBITMQ_MNESIA_BASE=str(folder / "data"),
        RABBITMQ_LOG_BASE=str(folder / "log"),
    )
    with (
        Service(folder, ["epmd"], names),
        Service(folder, [RABBITMQ / "rabbitmq-server"], login["port"], cwd=folder) as server,
    ):
        yield server, login
