"""The outputs of ``pygnep select``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.parsers.base import PygnepParser
from pygnep.active.folder import BATCH_FILE, PREDICTIONS_FILE
from pygnep.formats.extxyz.files import read_extxyz
from pygnep.simulation.folder import RESULTS_FILE

_KEPT = ("format_version", "exploration", "calibration", "selection", "environment", "seconds")


class SelectParser(PygnepParser):
    def parse_finished(self, result: dict[str, Any], temporary: Path) -> None:
        if result["selection"]["selected"]:
            with np.load(temporary / PREDICTIONS_FILE, allow_pickle=False) as arrays:
                predictions = orm.ArrayData(dict(arrays))
            frames = [replace(frame, origin="") for frame in read_extxyz(temporary / BATCH_FILE)]
            if [len(frame) for frame in frames] != predictions.get_array("sizes").tolist():
                raise ValueError(f"{BATCH_FILE} and {PREDICTIONS_FILE} are not of the same frames")
            self.out("batch", DatasetData.from_frames(frames))
            self.out("opinions", predictions)
        if (temporary / RESULTS_FILE).is_file():
            self.out("results", orm.SinglefileData(temporary.absolute() / RESULTS_FILE))
        self.out("summary", orm.Dict({key: result[key] for key in _KEPT}))
