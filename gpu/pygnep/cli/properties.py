"""``pygnep properties``."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from pygnep.cli.options import device_option, threads_option
from pygnep.errors import InputError

_AT_ZERO_KELVIN = ("elastic", "phonons", "vacancies", "surfaces")
_KINDS = (*_AT_ZERO_KELVIN, "conductivity", "expansion", "melting", "diffusion")


@click.command("properties")
@click.argument("potential", type=click.Path(path_type=Path))
@click.argument("structure", type=click.Path(path_type=Path))
@click.option(
    "--only",
    type=click.Choice(_KINDS, case_sensitive=False),
    multiple=True,
    help="May be repeated. Without it, the first four are computed.",
)
@click.option(
    "--set",
    "assignments",
    metavar="KEY=VALUE",
    multiple=True,
    help="A setting with a YAML value, for every check that has it, or for one as in phonons.size=20. May be repeated.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with the bands and the density of states.")
@device_option
@threads_option
def command(
    potential: Path,
    structure: Path,
    only: tuple[str, ...],
    assignments: tuple[str, ...],
    as_json: bool,
    device: str,
    threads: int | None,
) -> None:
    """Give a crystal's elastic constants, phonons, defect energies or thermal properties with POTENTIAL, a nep.txt."""
    from pygnep.formats.nep_txt import read_nep
    from pygnep.formats.readers import read_frames
    from pygnep.structures.cells import one_structure
    from pygnep.validation.properties import crystal_properties, settings_of

    kinds = [kind for kind in _KINDS if kind in (only or _AT_ZERO_KELVIN)]
    settings = settings_of(kinds, dict(map(_assignment, assignments)))
    model, crystal = read_nep(potential), one_structure(read_frames(structure))
    with _showing_progress():
        found = crystal_properties(model, crystal, settings, device, threads, potential)
    click.echo(json.dumps(found, indent=1, ensure_ascii=False) if as_json else "\n".join(_lines(found)))


def _assignment(text: str) -> tuple[str, Any]:
    import yaml

    from pygnep.formats.plain_yaml import load_yaml

    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: write KEY=VALUE, as in --set 'temperatures=[300, 600]'.")
    try:
        return key.strip(), load_yaml(value)
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"--set {key}: the value is not YAML. Check its brackets and commas, and quote it.") from None


@contextmanager
def _showing_progress() -> Iterator[None]:
    """Writes what the long checks are doing to the standard error."""
    from pygnep.validation.thermal.study import progress

    handler = logging.StreamHandler()
    progress.addHandler(handler)
    progress.setLevel(logging.INFO)
    try:
        yield
    finally:
        progress.setLevel(logging.NOTSET)
        progress.removeHandler(handler)


def _lines(found: Mapping[str, Any]) -> Iterator[str]:
    from pygnep.cli.thermal_tables import thermal_lines
    from pygnep.validation.surfaces import JOULES_PER_SQUARE_METRE

    def row(values: Any, form: str) -> str:
        return " ".join(format(round(value, int(form[-2])) + 0.0, form) for value in values)

    if "space_group" not in found:
        yield found["formula"]
    else:
        yield f"{found['formula']}, {found['space_group']}, relaxed to {found['volume_per_atom']:.4f} Å³/atom"
        yield f"  a, b, c: {row(found['lengths'], '.4f')} Å; angles: {row(found['angles'], '.2f')}°"
    if elastic := found.get("elastic"):
        yield "\nStiffness in GPa, in the order xx yy zz yz xz xy and the axes of the structure"
        yield from (row(values, "8.1f") for values in elastic["tensor"])
        if elastic["bulk_modulus"]:
            yield (
                "  Hill's averages: bulk {bulk_modulus:.1f}, shear {shear_modulus:.1f}, Young's {youngs_modulus:.1f} "
                "GPa; Poisson's ratio {poisson_ratio:.3f}".format(**elastic)
            )
    if phonons := found.get("phonons"):
        yield f"\nPhonons in THz, from {phonons['atoms']} atoms. Imaginary ones are negative."
        gamma = phonons["gamma"]
        yield from (f"  {'at Γ' * (not n):<4}{row(gamma[n : n + 9], '7.2f')}" for n in range(0, len(gamma), 9))
        yield f"  in the whole zone: {row([phonons['lowest']], '.2f')} to {phonons['highest']:.2f}"
    if vacancies := found.get("vacancies"):
        yield f"\nVacancies in eV, in {vacancies['atoms']} atoms"
        for site in vacancies["sites"]:
            if site["energy"] is not None:
                yield "  {name:<6}{wyckoff:<6}{energy:8.3f}".format(**site)
            elif site["above_cheapest"] is not None:
                yield "  {name:<6}{wyckoff:<6}{above_cheapest:8.3f} above the element's cheapest site".format(**site)
        if vacancies["schottky_energy"] is not None:
            yield f"  Schottky defect, for each vacancy: {vacancies['schottky_energy']:.3f}"
        if vacancies["is_compound"]:
            yield "  A single vacancy has no energy of its own until its atom is given a chemical potential."
    if surfaces := found.get("surfaces"):
        yield "\nSurfaces in J/m²"
        for slab in surfaces["slabs"]:
            yield "  {name:<14}{0:7.3f}  {planes}, {kind}".format(JOULES_PER_SQUARE_METRE * slab["energy"], **slab)
    yield from thermal_lines(found)
    if remarks := [*(f"Warning: {text}" for text in found["warnings"]), *found["notices"]]:
        yield "\n" + "\n".join(remarks)
    if not found["extrapolation"]["fraction"]:
        yield found["extrapolation"]["message"]
