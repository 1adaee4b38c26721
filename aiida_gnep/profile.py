"""Finds or makes the AiiDA profile, computer and code that a campaign runs on."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from aiida.manage import get_manager
from aiida.manage.configuration import Profile, create_profile, get_config, load_profile
from aiida.plugins import BrokerFactory

from pygnep.errors import InputError, suggestion

EMBEDDED_PROFILE = "gnep"
# A computer of our own, so that no setting of the user's `localhost` is relied on or changed.
LOCAL_COMPUTER = "gnep-localhost"
# Each look at a job or a process costs AiiDA several queries, so faster polling would take cores from the jobs.
_PROCESS_POLL_SECONDS, _JOB_POLL_SECONDS = 0.5, 2


def config_folder() -> Path:
    """Absolute even if AIIDA_PATH is not, since paths below it are stored in the profile."""
    return Path(get_config(create=True).dirpath).absolute()


def load_or_create_profile(name: str | None = None) -> tuple[Profile, bool]:
    """The named or default profile, loaded, and whether it had to be made."""
    config = get_config(create=True)
    if name is None and not config.profile_names:
        create_profile(
            config,
            name=EMBEDDED_PROFILE,
            email="gnep@localhost",
            storage_backend="core.sqlite_dos",
            storage_config={"filepath": str(config_folder() / "repository" / EMBEDDED_PROFILE)},
            # Needs no service, and lets the profile have a daemon.
            broker_backend="core.zeromq",
            broker_config=BrokerFactory("core.zeromq").get_default_config(),
        )
        config.set_default_profile(EMBEDDED_PROFILE)
        config.set_option("runner.poll.interval", 1, scope=EMBEDDED_PROFILE)
        config.set_option("daemon.timeout", 30, scope=EMBEDDED_PROFILE)
        config.store()
        return load_profile(EMBEDDED_PROFILE), True
    name = name or config.default_profile_name
    if name not in config.profile_names:
        problem = f"AiiDA has no profile '{name}'." if name else "AiiDA has no default profile."
        raise InputError(f"{problem} Give --profile one of: {', '.join(config.profile_names) or '(there are none)'}.")
    return load_profile(name), False


def use_local_runner() -> None:
    """Run processes in this interpreter with no broker, and poll quickly whatever the profile's interval is."""
    manager = get_manager()
    # The old runner goes first, because it closes the event loop that a new one would adopt.
    manager.reset_runner()
    manager.set_runner(manager.create_runner(poll_interval=_PROCESS_POLL_SECONDS, communicator=None))


def current_profile() -> Profile:
    profile = get_manager().get_profile()
    if profile is None:
        raise InputError("No AiiDA profile is loaded. Call aiida.load_profile() first, or use `verdi run`.")
    return profile


def command_line(program: str, *words: object) -> str:
    """A ``verdi`` or ``aiida-gnep`` command that can be pasted into a shell, and names the profile if it has to."""
    name = current_profile().name
    option = [] if name == get_config().default_profile_name else ["--profile", name]
    arguments = [*option, *words] if program == "verdi" else [*words, *option]
    return shlex.join([program, *map(str, arguments)])


def installed_script(name: str) -> Path:
    """The command installed along with this package, whether or not its environment is activated."""
    folders = [sysconfig.get_path("scripts"), str(Path(sys.argv[0]).parent), *os.get_exec_path()]
    found = shutil.which(name, path=os.pathsep.join(folders))
    if found is None:
        raise InputError(f"The {name} executable was not found. Reinstall aiida-gnep, or put {name} on the PATH.")
    return Path(found).absolute()


def pygnep_executable() -> Path:
    return installed_script("pygnep")


def local_computer() -> orm.Computer:
    workdir = str(config_folder() / "scratch" / current_profile().name / LOCAL_COMPUTER)
    computer = orm.QueryBuilder().append(orm.Computer, filters={"label": LOCAL_COMPUTER}).first(flat=True)
    if computer is not None and not computer.is_configured and computer.get_workdir() != workdir:
        # It came with an archive, and is the exporter's machine.
        computer.label = f"{LOCAL_COMPUTER} (imported {computer.uuid[:8]})"
        computer = None
    if computer is None:
        computer = orm.Computer(
            label=LOCAL_COMPUTER,
            hostname="localhost",
            description="This machine, as set up by aiida-gnep",
            transport_type="core.local",
            scheduler_type="core.direct",
            workdir=workdir,
        ).store()
        computer.set_minimum_job_poll_interval(_JOB_POLL_SECONDS)
        computer.set_default_mpiprocs_per_machine(1)
    if not computer.is_configured:
        computer.configure(safe_interval=0, use_login_shell=False)
    return computer


def local_code() -> orm.InstalledCode:
    """The code for this installation's ``pygnep``, which serves training, simulation and ASE labelling."""
    return installed_code(str(pygnep_executable()), "pygnep")


def installed_code(executable: str, label: str) -> orm.InstalledCode:
    """The code for an executable on this machine, which is made if the profile has none."""
    computer = local_computer()
    query = orm.QueryBuilder().append(orm.Computer, filters={"id": computer.pk}, tag="computer")
    codes = query.append(orm.InstalledCode, with_computer="computer").all(flat=True)
    for code in codes:
        if str(code.filepath_executable) == executable:
            return code
    # Another environment may have used this profile, and two codes of one label could not be loaded by it.
    if any(code.label == label for code in codes):
        label = f"{label}-{len(codes) + 1}"
    return orm.InstalledCode(computer=computer, filepath_executable=executable, label=label).store()


def find_code(label: str) -> orm.AbstractCode:
    """The code called ``label`` or ``label@computer``."""
    try:
        return orm.load_code(label)
    except MultipleObjectsError:
        raise InputError(f"Several codes are called '{label}'. Write label@computer, or give the UUID.") from None
    except (NotExistent, ValueError, OverflowError):
        query = orm.QueryBuilder().append(orm.Data, filters={"node_type": {"like": "data.core.code.%"}})
        known = [code.full_label for code in query.all(flat=True)]
        raise InputError(
            f"This AiiDA profile has no code '{label}'.{suggestion(label, known)} "
            "`verdi code list` shows its codes, and `verdi code create` adds one."
        ) from None
