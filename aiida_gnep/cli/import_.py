"""Defines the command ``aiida-gnep import``."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_gnep.cli.options import json_option, open_profile, profile_option
from aiida_gnep.engines import DFT_TITLES
from pygnep.cli.read_options import allow_mixed_levels, read_options
from pygnep.errors import InputError, suggestion

if TYPE_CHECKING:
    from aiida import orm

_FORMAT_VERSION = 1
_REPORTED = ("frames", "atoms", "elements", "energies", "forces", "virials", "level_of_theory")


@click.command("import")
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(path_type=Path))
@click.option(
    "--node",
    "nodes",
    metavar="ID",
    multiple=True,
    help=f"A {DFT_TITLES} calculation, or a workflow that called some, by PK, UUID or label. May be repeated.",
)
@click.option("--group", "groups", metavar="ID", multiple=True, help="A group of such nodes. May be repeated.")
@click.option("--label", default="", help="A label for the dataset.")
@json_option
@read_options
@allow_mixed_levels
@profile_option
def command(
    files: tuple[Path, ...],
    nodes: tuple[str, ...],
    groups: tuple[str, ...],
    label: str,
    as_json: bool,
    allow_mixed_levels: bool,
    profile: str | None,
    **options: Any,
) -> None:
    """Store files, or finished DFT calculations, as one dataset.

    FILE is anything that 'pygnep convert' reads. Steps that did not converge or finish are left out, each with its
    reason. The dataset is linked to the files and calculations it came from.
    """
    from pygnep.formats.readers import read_sources
    from pygnep.formats.reading import ReadOptions

    if not (files or nodes or groups):
        raise click.UsageError("Give a file, --node or --group.")
    reading, paths = read_sources(files, ReadOptions(**options))
    if not (nodes or groups):
        reading.require_frames(files[0])
    open_profile(profile)

    from aiida_gnep.data.dft_nodes import read_calculation
    from aiida_gnep.data.files import dataset_from_files

    calculations = []
    for calculation in _calculations(nodes, groups):
        part = read_calculation(calculation)
        reading.extend(part)
        if part.frames:
            calculations.append(calculation)
    level = reading.require_frames("the input").level_of_theory(allow_mixed_levels)
    if level is None and any(reading.levels.values()):
        reading.notice("level", "the sources do not all state one level of theory, so the dataset records none.")
    dataset = dataset_from_files(
        paths,
        calculations=calculations,
        options=ReadOptions(**options),
        allow_mixed_levels=allow_mixed_levels,
        reading=reading,
    )
    dataset.label = label

    if as_json:
        report = {"format_version": _FORMAT_VERSION, "uuid": dataset.uuid, "pk": dataset.pk, "label": label}
        report |= {key: dataset.base.attributes.get(key) for key in _REPORTED}
        click.echo(json.dumps(report | reading.remarks_as_json(), indent=2))
        return
    for remark in reading.remarks():
        click.echo(remark, err=True)
    click.echo(f"Stored dataset {dataset.uuid} (pk {dataset.pk}): {reading.describe()}.")


def _calculations(nodes: tuple[str, ...], groups: tuple[str, ...]) -> list[orm.CalcJobNode]:
    from aiida import orm
    from aiida.common.exceptions import MultipleObjectsError, NotExistent

    from aiida_gnep.data.dft_nodes import calculations_under

    found: list[orm.CalcJobNode] = []
    for kind, identifier in [*(("node", node) for node in nodes), *(("group", group) for group in groups)]:
        try:
            members = [orm.load_node(identifier)] if kind == "node" else list(orm.load_group(identifier).nodes)
        except MultipleObjectsError:
            raise InputError(f"Several {kind}s match '{identifier}'. Give the PK or the whole UUID.") from None
        except (NotExistent, ValueError, OverflowError):
            labels = [group.label for group in orm.Group.collection.all()] if kind == "group" else []
            hint = suggestion(identifier, labels) or " Check it, and the profile."
            raise InputError(f"There is no {kind} '{identifier}'.{hint}") from None
        if not (calculations := calculations_under(members)):
            raise InputError(f"The {kind} '{identifier}' has no {DFT_TITLES} calculation, nor a workflow that ran one.")
        found += calculations
    return calculations_under(found)
