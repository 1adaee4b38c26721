"""Starts AiiDA's daemon, and submits to it."""

import os
import subprocess
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
from aiida import orm
from aiida.engine import ProcessBuilder
from aiida.engine import submit as aiida_submit
from aiida.engine.daemon.client import get_daemon_client
from aiida.manage import get_manager

from aiida_gnep.calculations.codes import installed_script
from aiida_gnep.operations.rabbitmq import check_rabbitmq
from aiida_gnep.profile import command_line, config_folder, current_profile, has_broker
from aiida_gnep.workflows.revival import tasks
from pygnep.errors import GnepError, InputError

_START_SECONDS = 120


def require_broker() -> None:
    """Raises InputError unless the profile has a broker that can be trusted with a campaign."""
    if not has_broker():
        raise InputError(f"The profile '{current_profile().name}' has no broker, and so no daemon. {broker_fix()}")
    if (diagnostic := check_rabbitmq()) and diagnostic.status == "problem":
        raise InputError(diagnostic.message)


def broker_fix() -> str:
    words = ("profile", "configure-broker", "core.zeromq", current_profile().name)
    return f"`{command_line('verdi', *words)}` adds one that needs no service."


def is_running() -> bool:
    """Says whether the daemon is alive. AiiDA's own test looks only for the PID file, which outlives a crash."""
    return _supervisor() is not None


def start() -> None:
    verdi = installed_script("verdi")
    # `DaemonClient.start_daemon` takes `verdi` from the PATH, which lacks that of an environment that is not activated.
    path = os.pathsep.join([str(verdi.parent), *os.get_exec_path()])
    result = subprocess.run(
        [verdi, "--profile", current_profile().name, "daemon", "start", "--timeout", str(_START_SECONDS)],
        env={**os.environ, "PATH": path, "AIIDA_PATH": str(config_folder())},
        cwd=config_folder(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        start_new_session=True,
        check=False,
    )
    if not is_running():
        last_line = "".join((result.stdout + result.stderr).strip().splitlines()[-1:])
        raise GnepError(f"The daemon did not start. {last_line} Its log is {get_daemon_client().circus_log_file}")


def wait_for_broker() -> None:
    broker, deadline = get_manager().get_broker(), time.monotonic() + _START_SECONDS
    assert broker is not None
    while not broker.check_service_reachable():
        if time.monotonic() > deadline:
            raise GnepError(
                f"The daemon's broker does not answer. `{command_line('verdi', 'status')}` tells more. "
                f"After `{command_line('verdi', 'daemon', 'stop')}`, a campaign can be cancelled without it."
            )
        time.sleep(0.5)


def submit(builder: ProcessBuilder) -> orm.ProcessNode:
    """Submits a process, and waits until the broker has the task on its disk, for which AiiDA asks no receipt."""
    wait_for_broker()
    get_manager().reset_runner()
    node = aiida_submit(builder)
    deadline = time.monotonic() + _START_SECONDS
    while (held := tasks()) is not None and node.pk not in held and not node.is_terminated:
        if time.monotonic() > deadline:
            raise GnepError(
                f"Campaign {node.pk} did not reach the daemon. Run `{command_line('aiida-gnep', 'cancel', node.pk)}` "
                f"and `{command_line('verdi', 'daemon', 'restart')}`, and submit it again."
            )
        time.sleep(0.2)
    return node


def stale_code() -> str | None:
    """Says why the running daemon may not have the code that this command has."""
    supervisor = _supervisor()
    if supervisor is None:
        return None
    ours = installed_script("verdi")
    theirs = next((Path(word) for word in supervisor.cmdline() if Path(word).name == "verdi"), ours)
    if theirs.resolve() != ours.resolve():
        return f"it was started from another environment, {theirs.parent}. Activate this one and run {_restart()}"
    return outdated_code()


def outdated_code() -> str | None:
    """Says so if the package has changed since the running daemon loaded it."""
    specs = filter(None, map(find_spec, ("aiida_gnep", "pygnep")))
    sources = (path for spec in specs if spec.origin for path in Path(spec.origin).parent.rglob("*.py"))
    if (supervisor := _supervisor()) and max(path.stat().st_mtime for path in sources) > supervisor.create_time():
        return f"aiida-gnep has changed since it started, and it still runs the old code. Run {_restart()}"
    return None


def _restart() -> str:
    return f"`{command_line('verdi', 'daemon', 'restart')}`."


def _supervisor() -> psutil.Process | None:
    if has_broker() and (pid := get_daemon_client().get_daemon_pid()) is not None:
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            if {"start-circus", "circusd"} & set(process.cmdline()):
                return process
    return None
