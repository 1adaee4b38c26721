"""``aiida-gnep doctor``."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from importlib.metadata import PackageNotFoundError, distribution, version
from typing import Literal

import click

from aiida_gnep.cli.options import profile_option

_FORMAT_VERSION = 1
_COLOURS = {"ok": "green", "note": "yellow", "problem": "red"}


@dataclass(frozen=True)
class Finding:
    subject: str
    status: Literal["ok", "note", "problem"]
    message: str


@click.command("doctor")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@profile_option
def command(as_json: bool, profile: str | None) -> None:
    """Check the installation, the device, the profile, its daemon and its codes.

    Changes nothing, and connects to no other computer. The exit status is 1 if there is a problem.
    """
    reinstall = "Reinstall aiida-gnep."
    findings = [
        *_guarded("installation", _installation, reinstall),
        *_guarded("device", _device, reinstall),
        *_dft_plugins(),
        *_guarded("profile", lambda: _profile(profile), "`verdi status` tells more."),
    ]
    if as_json:
        click.echo(json.dumps({"format_version": _FORMAT_VERSION, "findings": list(map(asdict, findings))}, indent=2))
    else:
        for finding in findings:
            status = click.style(f"{finding.status:<8}", fg=_COLOURS[finding.status])
            click.echo(f"{status}{finding.subject}: {finding.message}")
    if any(finding.status == "problem" for finding in findings):
        raise click.exceptions.Exit(1)


def _guarded(subject: str, check: Callable[[], Iterator[Finding]], cure: str) -> Iterator[Finding]:
    try:
        yield from check()
    except Exception as error:  # Whatever is broken is a finding, and the other checks still run.
        yield Finding(subject, "problem", f"{' '.join(str(error).split()).rstrip('.')}. {cure}")


def _installation() -> Iterator[Finding]:
    from aiida_gnep.profile import pygnep_executable

    for entry_point in distribution("aiida-gnep").entry_points:
        entry_point.load()
    versions = f"aiida-gnep {version('aiida-gnep')}, aiida-core {version('aiida-core')}"
    yield Finding("installation", "ok", f"{versions}, {pygnep_executable()}")


def _device() -> Iterator[Finding]:
    from pygnep.engine import create_engine
    from pygnep.settings import TrainSettings
    from pygnep.training.defaults import architecture_of

    environment = create_engine(architecture_of(TrainSettings.model_construct(), ["Si"]), "auto", None).environment
    advice = ". `pygnep selftest --device cuda` tests it." if environment["device"] == "cuda" else ""
    yield Finding("device", "ok", f"{environment['device']} on this machine, since {environment['reason']}{advice}")


def _dft_plugins() -> Iterator[Finding]:
    for extra in ("cp2k", "vasp"):
        try:
            yield Finding(f"aiida-{extra}", "ok", version(f"aiida-{extra}"))
        except PackageNotFoundError:
            yield Finding(f"aiida-{extra}", "note", f"not installed. To label with it: pip install aiida-{extra}")


def _profile(name: str | None) -> Iterator[Finding]:
    from aiida.engine.daemon.client import get_daemon_client
    from aiida.manage import get_manager
    from aiida.manage.configuration import get_config

    from aiida_gnep.profile import load_or_create_profile

    config = get_config(create=True)
    if name is None and not config.profile_names:
        yield Finding("profile", "note", f"there is none. `aiida-gnep run` will make one in {config.dirpath}")
        return
    profile, _ = load_or_create_profile(name)
    get_manager().get_profile_storage()
    yield Finding("profile", "ok", f"{profile.name} ({profile.storage_backend}) in {config.dirpath}")
    if profile.process_control_backend is None:
        yield Finding("daemon", "note", "this profile has no broker, so no daemon. `aiida-gnep run` needs none.")
    elif get_daemon_client().is_daemon_running:
        yield Finding("daemon", "ok", "running")
    else:
        yield Finding("daemon", "note", "stopped. `aiida-gnep run` needs none; for `submit`, run `verdi daemon start`.")
    yield from _codes()


def _codes() -> Iterator[Finding]:
    import shutil

    from aiida import orm

    from aiida_gnep.profile import LOCAL_COMPUTER

    for code in orm.QueryBuilder().append(orm.InstalledCode).all(flat=True):
        computer, subject = code.computer, f"code {code.full_label}"
        ours = (code.default_calc_job_plugin or "").startswith(("gnep.", "cp2k", "vasp."))
        if code.is_hidden or not (ours or computer.label == LOCAL_COMPUTER):
            continue
        if not computer.is_configured:
            cure = f"verdi computer configure {computer.transport_type} {computer.pk}"
            yield Finding(subject, "problem", f"its computer is not configured. Run `{cure}`.")
        elif computer.transport_type != "core.local" or code.prepend_text:
            yield Finding(subject, "note", f"not tried from here. `verdi code test {code.pk}` tries it.")
        elif shutil.which(code.filepath_executable):
            yield Finding(subject, "ok", str(code.filepath_executable))
        else:
            cure = f"Put it back, or run `verdi code hide {code.pk}`."
            yield Finding(subject, "problem", f"{code.filepath_executable} is not an executable. {cure}")
