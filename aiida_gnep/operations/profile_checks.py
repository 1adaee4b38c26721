"""Checks the profile, its daemon and its campaigns."""

from collections.abc import Iterator

from aiida.engine.daemon.client import get_daemon_client
from aiida.manage import get_manager
from aiida.manage.configuration import get_config

from aiida_gnep.operations import daemon
from aiida_gnep.operations.campaigns import all_campaigns, state_of
from aiida_gnep.operations.code_checks import check_codes
from aiida_gnep.operations.diagnostic import Diagnostic, guarded
from aiida_gnep.operations.rabbitmq import check_rabbitmq
from aiida_gnep.operations.status import problems_of
from aiida_gnep.profile import command_line, has_broker, load_or_create_profile
from aiida_gnep.workflows.processes import process_tree
from aiida_gnep.workflows.revival import tasks
from pygnep.wording import counted


def check_profile(name: str | None, connect: bool) -> Iterator[Diagnostic]:
    config = get_config(create=True)
    if name is None and not config.profile_names:
        yield Diagnostic("profile", "note", f"there is none. `aiida-gnep run` will make one in {config.dirpath}")
        return
    profile, _ = load_or_create_profile(name)
    get_manager().get_profile_storage()
    yield Diagnostic("profile", "ok", f"{profile.name} ({profile.storage_backend}) in {config.dirpath}")
    see_status = f"`{command_line('verdi', 'status')}` tells more."
    yield from guarded("broker", lambda: filter(None, [check_rabbitmq()]), see_status)
    yield from guarded("daemon", _daemon, see_status)
    yield from guarded("campaigns", _campaigns, f"`{command_line('verdi', 'process', 'list')}` tells more.")
    yield from check_codes(connect)


def _daemon() -> Iterator[Diagnostic]:
    if not has_broker():
        problem = "this profile has no broker, which `run --submit` needs."
        yield Diagnostic("daemon", "note", f"{problem} {daemon.broker_fix()}")
        return
    if not daemon.is_running():
        yield Diagnostic("daemon", "note", "stopped. `aiida-gnep run` needs none, and with --submit starts it.")
        return
    broker, workers = get_manager().get_broker(), get_daemon_client().get_numprocesses()["numprocesses"]
    slots = workers * get_manager().get_option("daemon.worker_process_slots")
    if broker is not None and not broker.check_service_reachable():
        restart = command_line("verdi", "daemon", "restart")
        yield Diagnostic("daemon", "problem", f"its broker does not answer. If that is AiiDA's own, run `{restart}`.")
    elif reason := daemon.stale_code():
        yield Diagnostic("daemon", "problem", reason)
    elif len(tasks() or ()) >= slots:
        more = command_line("verdi", "daemon", "incr")
        yield Diagnostic("daemon", "problem", f"all {slots} places for processes are taken. `{more}` adds a worker.")
    else:
        yield Diagnostic("daemon", "ok", f"running, with {counted(workers, 'worker')}")


def _campaigns() -> Iterator[Diagnostic]:
    for node in all_campaigns():
        if node.is_terminated:
            continue
        subject, state = f"campaign {node.pk}", state_of(node)
        problems = problems_of(node, state, process_tree(node))
        if problems:
            # One that a script runs is no fault.
            yield Diagnostic(subject, "note" if state == "unknown" else "problem", " ".join(problems))
        else:
            yield Diagnostic(subject, "ok", state)
