"""Defines the command ``aiida-gnep doctor``."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, distribution, version

import click

from aiida_gnep.cli.options import json_option, profile_option
from aiida_gnep.engines import DFT_CODES
from aiida_gnep.operations.diagnostic import Diagnostic, guarded
from pygnep.wording import as_text

_FORMAT_VERSION = 1
_COLOURS = {"ok": "green", "note": "yellow", "problem": "red"}


@click.command("doctor")
@click.option("--connect", is_flag=True, help="Also log in to each computer, and try its scheduler and codes there.")
@json_option
@profile_option
def command(connect: bool, as_json: bool, profile: str | None) -> None:
    """Check the installation, the device, the profile, its daemon, campaigns, computers and codes.

    Changes nothing, and connects to no other computer unless asked. The exit status is 1 if there is a problem.
    """
    reinstall = "Reinstall aiida-gnep."
    findings = [
        *guarded("installation", _installation, reinstall),
        *guarded("device", _device, reinstall),
        *_dft_plugins(),
        *guarded("profile", lambda: _profile(profile, connect), "`verdi status` tells more."),
    ]
    if as_json:
        click.echo(json.dumps({"format_version": _FORMAT_VERSION, "findings": list(map(asdict, findings))}, indent=2))
    else:
        for finding in findings:
            status = click.style(f"{finding.status:<8}", fg=_COLOURS[finding.status])
            click.echo(f"{status}{as_text(finding.subject)}: {as_text(finding.message)}")
    if any(finding.status == "problem" for finding in findings):
        raise click.exceptions.Exit(1)


def _installation() -> Iterator[Diagnostic]:
    from aiida_gnep.calculations.codes import pygnep_executable

    for entry_point in distribution("aiida-gnep").entry_points:
        entry_point.load()
    versions = f"aiida-gnep {version('aiida-gnep')}, aiida-core {version('aiida-core')}"
    yield Diagnostic("installation", "ok", f"{versions}, {pygnep_executable()}")


def _device() -> Iterator[Diagnostic]:
    from pygnep.backends.choice import create_engine
    from pygnep.training.defaults import architecture_of
    from pygnep.training.settings import TrainSettings

    architecture = architecture_of(TrainSettings.model_construct(), ["Si"])
    environment = create_engine(architecture, "auto", wait=False).environment
    advice = ". `pygnep selftest --device cuda` tests it." if environment["device"] == "cuda" else ""
    yield Diagnostic("device", "ok", f"{environment['device']} on this machine, since {environment['reason']}{advice}")


def _dft_plugins() -> Iterator[Diagnostic]:
    for extra in DFT_CODES:
        try:
            yield Diagnostic(f"aiida-{extra}", "ok", version(f"aiida-{extra}"))
        except PackageNotFoundError:
            yield Diagnostic(f"aiida-{extra}", "note", f"not installed. To label with it: pip install aiida-{extra}")


def _profile(name: str | None, connect: bool) -> Iterator[Diagnostic]:
    from aiida_gnep.operations.profile_checks import check_profile

    return check_profile(name, connect)
