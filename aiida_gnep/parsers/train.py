"""The outputs of ``pygnep train`` as nodes."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm

from aiida_gnep.calculations.train import CHECKPOINT_FILE, LOSS_FILE, QUANTITIES, SPLITS
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.parsers.base import PygnepParser

LOSS_COLUMNS = (
    "epoch",
    "total",
    *(f"{quantity}_{split}" for split in ("train", "test") for quantity in QUANTITIES),
    "learning_rate",
    "seconds",
)
_COMPONENTS = {"energy": 1, "force": 3, "virial": 6}
_MISSING_VIRIAL = -1e6


class TrainParser(PygnepParser):
    def parse_finished(self, result: dict[str, Any], temporary: Path) -> None:
        self.out("result", orm.Dict(result))
        text = (temporary / PotentialData.FILENAME).read_text(encoding="utf-8")
        potential = PotentialData.from_text(text, seed=self.node.inputs.seed.value, errors=result["errors"])
        loss = _read_table(self.read_retrieved(LOSS_FILE), LOSS_FILE, len(LOSS_COLUMNS))
        predictions = {
            f"{quantity}_{split}": self._read_predictions(temporary, quantity, split)
            for split in SPLITS
            if f"{split}_set" in self.node.inputs
            for quantity in QUANTITIES
        }
        self.out("potential", potential)
        self.out("loss", orm.ArrayData(dict(zip(LOSS_COLUMNS, loss.T, strict=True))))
        self.out("predictions", orm.ArrayData(predictions))

    def parse_failed(self, result: dict[str, Any] | None, temporary: Path) -> None:
        if result is not None:
            self.out("result", orm.Dict(result))
        if (temporary / CHECKPOINT_FILE).is_file() and (result is None or result["status"] == "walltime"):
            self.out("checkpoint", orm.SinglefileData(temporary.absolute() / CHECKPOINT_FILE))

    def _read_predictions(self, folder: Path, quantity: str, split: str) -> np.ndarray:
        name, components = f"{quantity}_{split}.out", _COMPONENTS[quantity]
        table = _read_table((folder / name).read_text(encoding="utf-8"), name, 2 * components)
        rows = self.node.inputs[f"{split}_set"].base.attributes.get("atoms" if quantity == "force" else "frames")
        if len(table) != rows:
            raise ValueError(f"{name} has {len(table)} rows instead of {rows}.")
        if quantity == "virial":
            table[:, components:][table[:, components:] == _MISSING_VIRIAL] = np.nan
        # Energies keep double precision, since those of all-electron codes are large.
        return table if quantity == "energy" else table.astype(np.float32)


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
