"""Writes ``nep.txt``, ``summary.json`` and ``report.html``."""

import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from jinja2 import Environment, PackageLoader, StrictUndefined

from aiida_gnep.calculations.train import QUANTITIES, SPLITS
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries import wording
from aiida_gnep.report import plots, round_plots
from aiida_gnep.report.lineage import lineage_rows
from aiida_gnep.report.summary import summarize
from aiida_gnep.report_validation import validation_html, verdict_html
from aiida_gnep.workflows.tree import last_step
from pygnep.errors import GnepError, InputError
from pygnep.formats.text import write_text

SUMMARY_FILE = "summary.json"
REPORT_FILE = "report.html"


def check_folder(folder: Path) -> None:
    """Make the folder, and refuse it if the results could not be written or would replace a stranger's potential."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: results cannot be written there ({error.strerror}). Choose another folder."
        ) from None
    potential, summary = folder / PotentialData.FILENAME, folder / SUMMARY_FILE
    if potential.exists():
        digest = hashlib.sha256(potential.read_bytes()).hexdigest()
        if not (summary.is_file() and digest.encode() in summary.read_bytes()):
            raise InputError(f"{potential} is not from an earlier campaign and would be lost. Choose another folder.")


def write_results(campaign: orm.ProcessNode, folder: str | Path) -> dict[str, Any]:
    """Write the potential, summary and report of a finished campaign, and return the summary."""
    if "potential" not in campaign.outputs:
        raise GnepError(f"Campaign {campaign.pk} has no potential. See `verdi process report {campaign.pk}`.")
    folder = Path(folder)
    check_folder(folder)
    summary = summarize(campaign)
    write_text(folder / PotentialData.FILENAME, campaign.outputs.potential.get_text())
    write_text(folder / SUMMARY_FILE, json.dumps(summary, indent=2, ensure_ascii=False) + "\n")
    write_text(folder / REPORT_FILE, _render(campaign, summary))
    return summary


def _render(campaign: orm.ProcessNode, summary: dict[str, Any]) -> str:
    errors, best_seed = summary["errors"], summary["potential"]["seed"]
    quantities = [quantity for quantity in QUANTITIES if errors["train"][f"{quantity}_rmse"] is not None]
    losses = {member.seed: _arrays(member.creator.outputs.loss) for member in campaign.outputs.members.values()}
    predictions = _arrays(campaign.outputs.potential.creator.outputs.predictions)
    validation = last_step(campaign, "validation") if "uuid" in summary["validation"] else None
    history = summary["active_learning"]
    return (
        templates()
        .get_template("report.html.j2")
        .render(
            summary,
            splits=[split for split in SPLITS if split in summary["datasets"]],
            quantities=quantities,
            unit=plots.UNITS,
            loss_curves=plots.loss_curves(losses, best_seed, summary["training"]["best_epoch"], quantities),
            parity_plots=plots.parity_plots(predictions, quantities),
            seed_spread=plots.seed_spread(summary["committee"]["members"], best_seed, quantities),
            learning_curve=round_plots.learning_curve(history) if history else None,
            calibration_plots=round_plots.calibration_plots(history) if history else None,
            lineage=lineage_rows(campaign.outputs.potential, history),
            verdict_banner=verdict_html(validation) if validation else None,
            validation_section=validation_html(validation) if validation else "",
        )
    )


def templates() -> Environment:
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    environment.filters.update(milli=milli, words=wording.words, duration=wording.duration)
    return environment


def milli(value: float | None) -> str:
    """A value in eV as meV, to three significant figures."""
    if value is None:
        return "-"
    return np.format_float_positional(1000 * value, 3, unique=False, fractional=False, trim="k").rstrip(".")


def _arrays(node: orm.ArrayData) -> dict[str, np.ndarray]:
    return dict(node.get_iterarrays())
