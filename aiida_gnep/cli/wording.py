"""Prints a campaign's rounds and results on the terminal."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from pygnep.extrapolation import RANGE_FILE
from pygnep.wording import as_text, table

MOST_ROWS = 20
_MOST_REASONS = 4


def say(line: str, err: bool = False) -> None:
    click.echo(as_text(line), err=err)


def long_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> Iterator[str]:
    """Yields an indented table of the first rows, and says how many more there are."""
    yield from table([header, *rows[:MOST_ROWS]], "  ")
    if len(rows) > MOST_ROWS:
        yield f"  and {len(rows) - MOST_ROWS} more, which --json lists"


def round_line(entry: dict[str, Any]) -> str:
    parts = []
    if exploration := entry.get("exploration"):
        parts.append("MD stable" if exploration["stable"] else f"MD lasted {exploration['survived']:.0%} of its time")
    if labelling := entry.get("labelling"):
        asides = [f"{labelling[key]} {key}" for key in ("reused", "failed") if labelling[key]]
        parts.append(f"{labelling['labelled']} new labels" + (f" ({', '.join(asides)})" if asides else ""))
    if score := entry.get("score"):
        parts.append(f"force RMSE on them before training {1000 * score['force_rmse']:.0f} meV/A")
    if training := entry.get("training"):
        parts.append(f"trained on {training['frames']} frames")
    if entry.get("verdict"):
        parts.append(f"verdict {entry['verdict']}" + (f". {entry['reason']}" if entry.get("reason") else ""))
    return f"Round {entry['round']}: {', '.join(parts) or 'nothing was done'}"


def print_history(history: dict[str, Any] | None) -> None:
    if history is None:
        return
    for entry in history["rounds"]:
        say(round_line(entry))
        for notice in entry.get("notices") or ():
            say(f"  {notice}")
    if stop := history["stop"]:
        say(f"Stopped ({stop['reason']}): {stop['message']}")


def print_outcome(summary: dict[str, Any], folder: Path) -> None:
    """Prints the notices and files, and then the verdict, the errors and the one thing to do next."""
    from aiida_gnep.queries.wording import milli
    from aiida_gnep.report.results import REPORT_FILE, SUMMARY_FILE
    from aiida_gnep.report.summary import headline

    measured_on, errors = headline(summary) if summary["datasets"] else ("", {})
    figures = [
        f"{quantity} {milli(errors[f'{quantity}_rmse'])} m{unit}"
        for quantity, unit in summary["units"].items()
        if errors.get(f"{quantity}_rmse") is not None
    ]
    for notice in summary["notices"]:
        say(f"Note: {notice}")
    say(f"Campaign {summary['uuid']}")
    potential = [folder / name for name in ("nep.txt", RANGE_FILE) if (folder / name).exists()]
    say(f"Wrote {', '.join(map(str, potential))}, {folder / SUMMARY_FILE} and {folder / REPORT_FILE}")
    click.echo()
    print_verdict(summary["verdict"] + _tally(summary["validation"]), summary["validation"]["reasons"])
    for caveat in summary["caveats"]:
        say(f"  {caveat}")
    if figures:
        say(f"RMSE on {measured_on}: {', '.join(figures)}")
    say(f"Next: {summary['next_step']}")


def print_verdict(verdict: str, reasons: Sequence[str]) -> None:
    say(f"Verdict: {verdict}")
    for reason in reasons[:_MOST_REASONS]:
        say(f"  {reason}")
    if len(reasons) > _MOST_REASONS:
        say(f"  And {len(reasons) - _MOST_REASONS} more, which the report lists.")


def _tally(validation: dict[str, Any]) -> str:
    if not (counts := validation.get("counts")):
        return ""
    parts = [f"{counts['passed']} passed", f"{counts['failed'] or 'none'} failed"]
    if counts["not_judged"]:
        parts.append(f"{counts['not_judged']} not judged")
    return f" (checks: {', '.join(parts)})"
