"""What the daemon's tests do in their second interpreter, which saves starting Python for each command."""

from unittest import mock

import psutil
from aiida import orm
from aiida.engine.daemon.client import get_daemon_client
from aiida.manage import get_manager

from aiida_gnep import profile
from aiida_gnep.calculations import codes
from aiida_gnep.operations import daemon
from aiida_gnep.workflows.processes import process_tree
from tests.aiida_gnep.operations import support


def call(function, *args):
    """Like a command of its own, it starts with no connection to the storage or the broker."""
    profile.load_or_create_profile()
    try:
        return function(*args)
    finally:
        get_manager().reset_profile()


def add_code(executable, label):
    codes.local_computer().set_minimum_job_poll_interval(2)
    return codes.installed_code(executable, label).full_label


def ascribe_to_release(pk, version):
    for entry in process_tree(orm.load_node(pk)):
        entry.node.backend_entity.set_attribute("version", {"plugin": version})


def start_daemon():
    if not daemon.is_running():
        daemon.start()


def stop_daemon():
    supervisor = psutil.Process(get_daemon_client().get_daemon_pid())
    family = supervisor.children()
    get_daemon_client().stop_daemon()
    psutil.wait_procs(family)
    while daemon.is_running():
        psutil.wait_procs([supervisor], timeout=0.2)


def doctor_with_daemon_older_by(seconds):
    started = psutil.Process.create_time
    daemon.wait_for_broker()
    pid = get_daemon_client().get_daemon_pid()
    with mock.patch.object(psutil.Process, "create_time", lambda self: started(self) - seconds * (self.pid == pid)):
        return support.cli("doctor", "--json")[1]
