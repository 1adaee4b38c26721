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
from aiida_gnep.calculations.gpumd import VERSION_EXTRA, is_gpumd, version_of
from aiida_gnep.engines import DFT_CODES
from aiida_gnep.operations.finding import Finding, one_line
from aiida_gnep.profile import command_line, use_local_runner
from pygnep import __version__
from pygnep.errors import InputError
from pygnep.simulation.gpumd.probe import probe_script, probed_versions

_PROGRAMS = ("pygnep", *DFT_CODES)
_SUBMIT_COMMANDS = {"core.slurm": "sbatch", "core.lsf": "bsub"}
_SUBMIT_COMMANDS |= dict.fromkeys(("core.pbspro", "core.torque", "core.sge"), "qsub")
_SLOW_POLL_SECONDS = 60
_BRISK_LOGIN_SECONDS = 5


def check_codes(connect: bool) -> Iterator[Finding]:
    by_computer = defaultdict(list)
    for code in orm.QueryBuilder().append(orm.InstalledCode).all(flat=True):
        if not code.is_hidden and (_program_of(code) or code.computer.label == LOCAL_COMPUTER):
            by_computer[code.computer.pk].append(code)
    for codes in by_computer.values():
        yield from check_computer(codes[0].computer, codes, connect)


def check_computer(computer: orm.Computer, codes: list[Any], connect: bool) -> Iterator[Finding]:
    if not computer.is_configured:
        # One with our own label came with an archive, and no campaign here will use it.
        if not computer.label.startswith(LOCAL_COMPUTER):
            cure = command_line("verdi", "computer", "configure", computer.transport_type, computer.pk)
            yield from (_about(code, "problem", f"its computer is not configured. Run `{cure}`.") for code in codes)
    elif connect:
        yield from _tried_there(computer, codes)
    else:
        yield _computer_seen_from_here(computer)
        yield from (_setup_problem(code) or _code_seen_from_here(code) for code in codes)


def _program_of(code: Any) -> str | None:
    if is_gpumd(code):
        return "gpumd"
    plugin = (code.default_calc_job_plugin or "").replace("gnep.", "pygnep.")
    names = [plugin] if plugin else [Path(code.filepath_executable).name, code.label]
    return next((program for name in names for program in _PROGRAMS if name.lower().startswith(program)), None)


def _about(code: Any, status: Any, message: str) -> Finding:
    return Finding(f"code {code.full_label}", status, message)


def _setup_problem(code: Any) -> Finding | None:
    program = _program_of(code)
    if program in DFT_CODES and find_spec(f"aiida_{program}") is None:
        return _about(code, "problem", f"its plugin is missing. Run: pip install 'aiida-gnep[{program}]'")
    if program == "gpumd":
        try:
            version_of(code)
        except InputError as error:
            return _about(code, "problem", f"{error} {_set_version(code, '...')}")
    return None


def _set_version(code: Any, value: str) -> str:
    cure = f"load_code({code.pk}).base.extras.set('{VERSION_EXTRA}', {value})"
    return f"Set it in `{command_line('verdi', 'shell')}` with {cure}"


def _gpumd_finding(code: Any, log: str) -> Finding:
    """``log`` is what the executable made of ``probe_script``."""
    setting, found, path = version_of(code), probed_versions(log), code.filepath_executable
    if not found:
        last_line = one_line("".join(log.strip().splitlines()[-1:])) or "no output"
        return _about(code, "note", f"{path} shows no version here ({last_line}), so it is taken to be {setting.name}.")
    what = f"{path}, GPUMD {' or '.join(each.name for each in found)}"
    if any(each.number == setting.number for each in found):
        return _about(code, "ok", what + (f" (only a GPU tells which; set to {setting.name})" if found[1:] else ""))
    if not found[0].at_least(4, 0):
        return _about(code, "problem", f"{what}, is too old. Install version 4.0 or later.")
    # With the same syntax the jobs run, but what the version cannot do is found only after they have.
    status = "note" if any(each.syntax == setting.syntax for each in found) else "problem"
    cure = _set_version(code, repr(found[0].name))
    return _about(code, status, f"{what}, but `{VERSION_EXTRA}` is taken to be {setting.name}. {cure}")


def _not_executable(code: Any, output: str = "") -> Finding:
    cure = f"Put it back, or run `{command_line('verdi', 'code', 'hide', code.pk)}`."
    return _about(code, "problem", f"{code.filepath_executable} is not an executable{output}. {cure}")


def _try_it() -> str:
    return f"`{command_line('aiida-gnep', 'doctor', '--connect')}` tries it."


def _code_seen_from_here(code: Any) -> Finding:
    if code.computer.transport_type != "core.local" or code.prepend_text or code.computer.get_prepend_text():
        return _about(code, "note", f"not tried from here. {_try_it()}")
    if not shutil.which(code.filepath_executable):
        return _not_executable(code)
    if _program_of(code) == "gpumd":
        command = ["bash", "-c", probe_script(str(code.filepath_executable))]
        return _gpumd_finding(code, subprocess.run(command, capture_output=True, text=True, errors="replace").stdout)
    return _about(code, "ok", str(code.filepath_executable))


def _computer_seen_from_here(computer: orm.Computer) -> Finding:
    subject, submit = f"computer {computer.label}", _SUBMIT_COMMANDS.get(computer.scheduler_type)
    if computer.transport_type != "core.local":
        untried = f"{computer.scheduler_type} on {computer.hostname}, not tried. {_try_it()}"
        return Finding(subject, "note", " ".join([untried, *_advice(computer)]))
    if submit and not shutil.which(submit):
        return Finding(subject, "note", f"{submit} is not on this shell's PATH. {_try_it()}")
    return _working_computer(computer)


def _working_computer(computer: orm.Computer) -> Finding:
    what, advice = f"{computer.scheduler_type} on {computer.hostname}", " ".join(_advice(computer))
    return Finding(f"computer {computer.label}", "note" if advice else "ok", f"{what}. {advice}" if advice else what)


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


def _tried_there(computer: orm.Computer, codes: list[Any]) -> Iterator[Finding]:
    # core.ssh_async takes its event loop from AiiDA's runner, and the default runner needs the daemon's broker.
    use_local_runner()
    try:
        with computer.get_transport() as transport:
            yield from (_setup_problem(code) or _code_tried_there(code, transport) for code in codes)
            scheduler = computer.get_scheduler()
            scheduler.set_transport(transport)
            scheduler.get_jobs(user="$USER" if scheduler.get_feature("can_query_by_user") else None)
    except Exception as error:  # Transports and schedulers raise all kinds.
        cure = command_line("verdi", "computer", "test", computer.pk)
        yield Finding(f"computer {computer.label}", "problem", f"{one_line(error)}. `{cure}` tells more.")
    else:
        yield _working_computer(computer)


def _code_tried_there(code: Any, transport: Any) -> Finding:
    """With the modules that a job would load. The DFT codes are not started, since they may need MPI."""
    executable, is_ours = shlex.quote(str(code.filepath_executable)), _program_of(code) == "pygnep"
    test = f"{executable} --version" if is_ours else f'test -x "$(command -v {executable})"'
    modules = f"{code.computer.get_prepend_text()}\n{code.prepend_text}"
    status, out, err = transport.exec_command_wait(f"{modules}\n{test}")
    if status != 0:
        last_line = one_line("".join(err.strip().splitlines()[-1:]))
        return _not_executable(code, f" that runs ({last_line})" if last_line else "")
    if _program_of(code) == "gpumd":
        probe = probe_script(str(code.filepath_executable))
        return _gpumd_finding(code, transport.exec_command_wait(f"{modules}\n{probe}")[1])
    if not is_ours:
        return _about(code, "ok", str(code.filepath_executable))
    ours, theirs = __version__, "".join(out.split()[-1:])
    if theirs != ours:
        return _about(code, "problem", f"its version is {theirs or 'unknown'}. Install aiida-gnep {ours} there.")
    return _about(code, "ok", f"{code.filepath_executable}, version {theirs}")
