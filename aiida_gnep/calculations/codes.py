"""Finds or makes the computer and the codes that jobs run on."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent

from aiida_gnep.engines import ENGINES
from aiida_gnep.profile import config_folder, current_profile
from pygnep.errors import InputError, suggestion

# A computer of our own, so that no setting of the user's `localhost` is relied on or changed.
LOCAL_COMPUTER = "gnep-localhost"
# Only the daemon polls here, at a cost of 20 ms for each job.
_JOB_POLL_SECONDS = 5


def installed_script(name: str) -> Path:
    """Returns the command installed along with this package, whether or not its environment is activated."""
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
    """Returns the code for this installation's ``pygnep``, which serves training, simulation and ASE labelling."""
    return installed_code(str(pygnep_executable()), "pygnep")


def installed_code(executable: str, label: str) -> orm.InstalledCode:
    """Returns the code for an executable on this machine, which is made if the profile has none."""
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
    """Returns the code called ``label`` or ``label@computer``."""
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


def local_dft_code(engine: str) -> orm.InstalledCode:
    """Returns the code for that engine's program on this machine's PATH."""
    entry = ENGINES[engine]
    executable = next(filter(None, map(shutil.which, entry.executables)), None)
    if executable is None:
        raise InputError(
            f"There is no {entry.title} on the PATH. Install it, or name an AiiDA code: code: {engine}@cluster"
        )
    return installed_code(executable, engine)
