"""``pygnep inspect``."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from pygnep.cli.read_options import read_options
from pygnep.wording import table


@click.command("inspect")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--test",
    type=click.Path(path_type=Path),
    help="Compare with this test set. For a train.xyz, the default is the test.xyz beside it.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@read_options
def command(files: tuple[Path, ...], test: Path | None, as_json: bool, **options: Any) -> None:
    """Show what data files hold, and what in them looks wrong."""
    from pygnep.errors import InputError
    from pygnep.formats.readers import read_source, read_sources
    from pygnep.formats.reading import ReadOptions
    from pygnep.formats.text import existing, plain_name
    from pygnep.inspection.soundness import Source, sources_at
    from pygnep.inspection.summary import inspect_frames

    how, first = ReadOptions(**options), files[0]
    reading, paths = read_sources(files, how)
    sources = sources_at(paths, reading.require_frames(first).frames, how)
    test_frames = read_source(test, how).require_frames(test).frames if test else None
    if test is None and plain_name(first) == "train.xyz" and (beside := existing(first.with_name("test.xyz"))):
        try:
            test, test_frames = beside, None if beside in files else read_source(beside, how).frames
        except InputError as error:
            reading.notice("test", f"the test set was not compared: {error}")
    sources.append(Source(str(test), test_frames or [], test, how))
    report: dict[str, Any] = inspect_frames(reading.frames, test_frames, by_name=len(files) > 1, sources=sources)
    report |= reading.remarks_as_json()
    if as_json:
        click.echo(json.dumps(report, indent=2))
        return
    click.echo("\n".join(table(_rows(report))))
    warnings = (
        f"Warning: {'training refuses ' if each.get('refused') else ''}{each['message']}" for each in report["warnings"]
    )
    remarks = [*reading.remarks(), *dict.fromkeys(warnings)]
    click.echo("\n" + ("\n".join(remarks) or "Nothing looks wrong."))


def _rows(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "frames", f"{report['frames']} ({report['periodic']} periodic in three directions)"
    yield "atoms", "{} ({} to {} a frame)".format(report["atoms"], *report["atoms_per_frame"])
    yield "elements", ", ".join(f"{symbol} ({count})" for symbol, count in report["element_counts"].items())
    for label, key, figures in (
        ("energies", "energy_per_atom", "{0[0]:.4f} to {0[1]:.4f} eV/atom"),
        ("forces", "largest_force", "up to {0:.2f} eV/A"),
        ("virials", "pressure_gpa", "pressure {0[0]:.2f} to {0[1]:.2f} GPa"),
    ):
        span = "" if report[key] is None else ", " + figures.format(report[key])
        yield label, f"in {report[label]} of {report['frames']} frames{span}"
    if closest := sorted(report["shortest_distances"].items(), key=lambda item: item[1])[:6]:
        yield "shortest distances", ", ".join(f"{pair} {distance:.2f} A" for pair, distance in closest)
    yield "duplicates", str(report["duplicates"])
    if report["shared_with_test"] is not None:
        yield "shared with test", str(report["shared_with_test"])
