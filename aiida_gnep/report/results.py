"""Writes ``nep.txt`` with its range, ``summary.json`` and ``report.html``."""

import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.data.potential import PotentialData
from aiida_gnep.profile import command_line
from aiida_gnep.report.page import render
from aiida_gnep.report.summary import summarize
from aiida_gnep.workflows.training_range import range_files
from pygnep.errors import GnepError, InputError
from pygnep.extrapolation import RANGE_FILE
from pygnep.formats.text import write_text
from pygnep.formats.together import replacing_together

SUMMARY_FILE = "summary.json"
REPORT_FILE = "report.html"


def check_folder(folder: Path) -> None:
    """Makes the folder, and refuses it if the results could not be written or would replace a stranger's potential."""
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
    """Writes the potential, summary and report of a campaign or gnep.validate, all or none, and returns the summary."""
    is_validation = "verdict" in campaign.outputs and "potential" in campaign.inputs
    if "potential" not in campaign.outputs and not is_validation:
        raise GnepError(f"Campaign {campaign.pk} has no potential. See `verdi process report {campaign.pk}`.")
    folder = Path(folder)
    check_folder(folder)
    summary = summarize(campaign)
    potential = (campaign.inputs if is_validation else campaign.outputs).potential
    texts = {
        PotentialData.FILENAME: potential.get_text(),
        **range_files(potential),
        SUMMARY_FILE: json.dumps(summary, indent=2, ensure_ascii=False) + "\n",
        REPORT_FILE: render(campaign, summary),
    }
    try:
        with replacing_together(folder) as scratch:
            for name, text in texts.items():
                write_text(scratch / name, text)
        if RANGE_FILE not in texts:
            (folder / RANGE_FILE).unlink(missing_ok=True)  # It was the range of the potential that has been replaced.
    except OSError as error:
        again = command_line("aiida-gnep", "status", campaign.pk, "--out", folder)
        raise InputError(
            f"{folder}: the results could not be written ({error.strerror}), and the folder is as it was. "
            f"They are safe in the profile. Once there is room, or for another folder, run: {again}"
        ) from None
    return summary
