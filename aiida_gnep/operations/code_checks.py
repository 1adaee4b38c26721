"""Checks the codes that a campaign could use, and their computers."""

import shlex
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.calculations.codes import LOCAL_COMPUTER
from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.engines import DFT_CODES
from aiida_gnep.operations.diagnostic import Diagnostic
from aiida_gnep.profile import command_line, use_local_runner
from pygnep import __version__
from pygnep.errors import InputError
from pygnep.wording import one_line

_PROGRAMS = ("pygnep", *DFT_CODES)
_SUBMIT_COMMANDS = {"core.slurm": "sbatch", "core.lsf": "bsub"}
_SUBMIT_COMMANDS |= dict.fromkeys(("core.pbspro", "core.torque", "core.sge"), "qsub")
_SLOW_POLL_SECONDS = 60
_BRISK_LOGIN_SECONDS = 5


def check_codes(connect: bool) -> Iterator[Diagnostic]:
    by_computer = defaultdict(list)
    for code in orm.QueryBuilder().append(orm.InstalledCode).all(flat=True):
        if not code.is_hidden and (_program_of(code) or code.computer.label == LOCAL_COMPUTER):
            by_computer[code.computer.pk].append(code)
    for codes in by_computer.values():
        yield from check_computer(codes[0].computer, codes, connect)


def check_computer(computer: orm.Computer, codes: list[Any], connect: bool) -> Iterator[Diagnostic]:
    if not computer.is_configured:
        # One with our own label came with an archive, and no campaign here will use it.
        if not computer.label.startswith(LOCAL_COMPUTER):
            fix = command_line("verdi", "computer", "configure", computer.transport_type, computer.pk)
            yield from (_about(code, "problem", f"its computer is not configured. Run `{fix}`.") for code in codes)
    elif connect:
        yield from _tried_there(computer, codes)
    else:
        yield _computer_seen_from_here(computer)
        yield from (_setup_problem(code) or _code_seen_from_here(code) for code in codes)


def _program_of(code: Any) -> str | None:
    if not (engine := md_engine(code)).runs_pygnep:
        return engine.name
    plugin = (code.default_calc_job_plugin or "").replace("gnep.", "pygnep.")
    names = [plugin] if plugin else [Path(code.filepath_executable).name, code.label]
    return next((program for name in names for program in _PROGRAMS if name.lower().startswith(program)), None)


def _about(code: Any, status: Any, message: str) -> Diagnostic:
    return Diagnostic(f"code {code.full_label}", status, message)


def _setup_problem(code: Any) -> Diagnostic | None:
    program = _program_of(code)
    if program in DFT_CODES and find_spec(f"aiida_{program}") is None:
        return _about(code, "problem", f"its plugin is missing. Run: pip install 'aiida-gnep[{program}]'")
    try:
        md_engine(code).check_code()
    except InputError as error:
        return _about(code, "problem", str(error))
    return None


def _not_executable(code: Any, output: str = "") -> Diagnostic:
    fix = f"Put it back, or run `{command_line('verdi', 'code', 'hide', code.pk)}`."
    return _about(code, "problem", f"{code.filepath_executable} is not an executable{output}. {fix}")


def _try_it() -> str:
    return f"`{command_line('aiida-gnep', 'doctor', '--connect')}` tries it."


def _code_seen_from_here(code: Any) -> Diagnostic:
    if code.computer.transport_type != "core.local" or code.prepend_text or code.computer.get_prepend_text():
        return _about(code, "note", f"not tried from here. {_try_it()}")
    if not shutil.which(code.filepath_executable):
        return _not_executable(code)
    if script := md_engine(code).probe_script():
        log = subprocess.run(["bash", "-c", script], capture_output=True, text=True, errors="replace").stdout
        return _about(code, *md_engine(code).judge_probe(log))
    return _about(code, "ok", str(code.filepath_executable))


def _computer_seen_from_here(computer: orm.Computer) -> Diagnostic:
    subject, submit = f"computer {computer.label}", _SUBMIT_COMMANDS.get(computer.scheduler_type)
    if computer.transport_type != "core.local":
        untried = f"{computer.scheduler_type} on {computer.hostname}, not tried. {_try_it()}"
        return Diagnostic(subject, "note", " ".join([untried, *_advice(computer)]))
    if submit and not shutil.which(submit):
        return Diagnostic(subject, "note", f"{submit} is not on this shell's PATH. {_try_it()}")
    return _working_computer(computer)


def _working_computer(computer: orm.Computer) -> Diagnostic:
    what, advice = f"{computer.scheduler_type} on {computer.hostname}", " ".join(_advice(computer))
    return Diagnostic(f"computer {computer.label}", "note" if advice else "ok", f"{what}. {advice}" if advice else what)


def _advice(computer: orm.Computer) -> Iterator[str]:
    if (seconds := computer.get_minimum_job_poll_interval()) > _SLOW_POLL_SECONDS:
        yield (
            f"Its queue is read every {seconds:g} s, which each step of a campaign may lose. If your site allows, run "
            f"load_computer({computer.pk}).set_minimum_job_poll_interval(30) in `{command_line('verdi', 'shell')}`."
        )
    if (seconds := computer.get_transport().get_safe_open_interval()) > _BRISK_LOGIN_SECONDS:
        # That command keeps the other settings, but for the switches that are off.
        off = [
            f"--no-{name.replace('_', '-')}" for name, value in computer.get_configuration().items() if value is False
        ]
        words = ("computer", "configure", computer.transport_type, computer.pk, "-n", *off)
        yield (
            f"AiiDA waits {seconds:g} s before each login, and a job takes four or five. If your site allows, run "
            f"`{command_line('verdi', *words, '--safe-interval', _BRISK_LOGIN_SECONDS)}`."
        )
    if computer.transport_type == "core.ssh":
        yield "AiiDA has deprecated its transport, core.ssh. Set up new computers with core.ssh_async."


def _tried_there(computer: orm.Computer, codes: list[Any]) -> Iterator[Diagnostic]:
    # core.ssh_async takes its event loop from AiiDA's runner, and the default runner needs the daemon's broker.
    use_local_runner()
    try:
        with computer.get_transport() as transport:
            yield from (_setup_problem(code) or _code_tried_there(code, transport) for code in codes)
            scheduler = computer.get_scheduler()
            scheduler.set_transport(transport)
            scheduler.get_jobs(user="$USER" if scheduler.get_feature("can_query_by_user") else None)
    except Exception as error:  # Transports and schedulers raise all kinds.
        fix = command_line("verdi", "computer", "test", computer.pk)
        yield Diagnostic(f"computer {computer.label}", "problem", f"{one_line(error)}. `{fix}` tells more.")
    else:
        yield _working_computer(computer)


def _code_tried_there(code: Any, transport: Any) -> Diagnostic:
    """Tries the code with the modules that a job would load. DFT codes are not started, as they may need MPI."""
    executable, is_ours = shlex.quote(str(code.filepath_executable)), _program_of(code) == "pygnep"
    test = f"{executable} --version" if is_ours else f'test -x "$(command -v {executable})"'
    modules = f"{code.computer.get_prepend_text()}\n{code.prepend_text}"
    status, out, err = transport.exec_command_wait(f"{modules}\n{test}")
    if status != 0:
        last_line = one_line("".join(err.strip().splitlines()[-1:]))
        return _not_executable(code, f" that runs ({last_line})" if last_line else "")
    if script := md_engine(code).probe_script():
        return _about(code, *md_engine(code).judge_probe(transport.exec_command_wait(f"{modules}\n{script}")[1]))
    if not is_ours:
        return _about(code, "ok", str(code.filepath_executable))
    ours, theirs = __version__, "".join(out.split()[-1:])
    if theirs != ours:
        return _about(code, "problem", f"its version is {theirs or 'unknown'}. Install aiida-gnep {ours} there.")
    return _about(code, "ok", f"{code.filepath_executable}, version {theirs}")
