"""The outputs of ``pygnep train`` as nodes."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm

from aiida_gnep.calculations.train import CHECKPOINT_FILE, LOSS_FILE, QUANTITIES
from aiida_gnep.data.dataset import fitted_frames
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.parsers.base import PygnepParser
from pygnep.formats.labels import MISSING_VIRIAL
from pygnep.frames import Frame

LOSS_COLUMNS = (
    "epoch",
    "total",
    *(f"{quantity}_{split}" for split in ("train", "test") for quantity in QUANTITIES),
    "learning_rate",
    "seconds",
)
_COMPONENTS = {"energy": 1, "force": 3, "virial": 6}


class FitParser(PygnepParser):
    def _place(self) -> list[str]:
        """Returns the name of the outermost process above the job, and the round of active learning, if any."""
        process, step = self.node, ""
        while calls := process.base.links.get_incoming(orm.WorkflowNode).all():
            process, step = calls[0].node, calls[0].link_label  # type: ignore[assignment]
        return [process.label, " ".join(step.split("_")[:2]) if step.startswith("round_") else ""]

    def read_fit(self, result: dict[str, Any], folder: Path, loss_text: str, seed: int) -> dict[str, Any]:
        """Returns the output nodes of one finished fit."""
        text = (folder / PotentialData.FILENAME).read_text(encoding="utf-8")
        potential = PotentialData.from_text(text, seed=seed, errors=result["errors"])
        potential.add_to_label(*self._place(), "refit" if result.get("refit") else f"seed {seed}")
        if refit := result.get("refit"):
            potential.base.attributes.set("refit", "student" if refit["validation_of"] == "student" else "member")
        loss = _read_table(loss_text, LOSS_FILE, len(LOSS_COLUMNS))
        predictions = {
            f"{quantity}_{split}": self._read_predictions(folder, quantity, split, frames)
            for split, frames in fitted_frames(self.node, result["frames"]).items()
            for quantity in QUANTITIES
        }
        return {
            "result": orm.Dict(result),
            "potential": potential,
            "loss": orm.ArrayData(dict(zip(LOSS_COLUMNS, loss.T, strict=True))),
            "predictions": orm.ArrayData(predictions),
        }

    def _read_predictions(self, folder: Path, quantity: str, split: str, frames: Sequence[Frame]) -> np.ndarray:
        name, components = f"{quantity}_{split}.out", _COMPONENTS[quantity]
        table = _read_table((folder / name).read_text(encoding="utf-8"), name, 2 * components)
        rows = sum(map(len, frames)) if quantity == "force" else len(frames)
        if len(table) != rows:
            raise ValueError(f"{name} has {len(table)} rows instead of {rows}.")
        if quantity == "virial":
            table[:, components:][table[:, components:] == MISSING_VIRIAL] = np.nan
        # Energies keep double precision, since those of all-electron codes are large.
        return table if quantity == "energy" else table.astype(np.float32)


class TrainParser(FitParser):
    def parse_finished(self, result: dict[str, Any], temporary: Path) -> None:
        nodes = self.read_fit(result, temporary, self.read_retrieved(LOSS_FILE), self.node.inputs.seed.value)
        for name, node in nodes.items():
            self.out(name, node)

    def parse_failed(self, result: dict[str, Any] | None, temporary: Path) -> None:
        if result is not None:
            self.out("result", orm.Dict(result))
        if (temporary / CHECKPOINT_FILE).is_file() and (result is None or result["status"] == "walltime"):
            self.out("checkpoint", orm.SinglefileData(temporary.absolute() / CHECKPOINT_FILE))


def _read_table(text: str, name: str, columns: int) -> np.ndarray:
    if not text.strip():
        raise ValueError(f"{name} is empty.")
    try:
        table = np.loadtxt(io.StringIO(text), ndmin=2)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if table.shape[1] != columns:
        raise ValueError(f"{name} has {table.shape[1]} columns instead of {columns}.")
    return table
