"""Reads the outputs of ``pygnep label``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode

from aiida_gnep.calculations.ase_label import JOURNAL_FILE, OUTPUT_FILE, STATE_FILE, ase_level
from aiida_gnep.calculations.placement import as_given
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.reuse import frame_key, note_sources, reusable_dataset
from aiida_gnep.parsers.base import PygnepParser
from pygnep.errors import LabelError
from pygnep.formats.extxyz.files import read_extxyz
from pygnep.frames import Frame
from pygnep.simulation.batch import by_index, read_journal
from pygnep.simulation.sources import joined


class AseLabelParser(PygnepParser):
    """Accepts the labels only if they belong to the structures that went in."""

    @cached_property
    def _given(self) -> list[Frame]:
        return self.node.inputs.structures.get_frames()

    def parse_finished(self, result: dict[str, Any], temporary: Path) -> ExitCode | None:
        frames = read_extxyz(temporary / OUTPUT_FILE)
        if "md" in self.node.inputs:
            self.out("dataset", DatasetData.from_frames(map(self._signed, frames), self._level()))
        else:
            left_out = {failure["index"] for failure in result["failed"]}
            asked = [index for index in range(len(self._given)) if index not in left_out]
            if len(asked) != len(frames) or any(frame.energy is None or frame.forces is None for frame in frames):
                raise ValueError(f"{OUTPUT_FILE} does not hold {len(asked)} labelled frames")
            self._attach(dict(zip(asked, frames, strict=True)), result.get("sources", {}), result.get("reused", ()))
        self._summarise(result["failed"], result["environment"])
        return None

    def parse_failed(self, result: dict[str, Any] | None, temporary: Path) -> None:
        """Keeps the labels that a stopped job had finished, or the state of its MD."""
        if (temporary / STATE_FILE).is_file():
            self.out("state", orm.SinglefileData(temporary / STATE_FILE))
        given = self._given
        if found := by_index(read_journal(temporary / JOURNAL_FILE), given):
            sources = reduce(joined, (each for _, each in found.values()))
            self._attach({index: frame for index, (frame, _) in found.items()}, sources, ())
            reason = (result or {}).get("message") or "the job was killed before this structure had its label"
            self._summarise([{"index": n, "reason": reason} for n in range(len(given)) if n not in found], {})

    def _attach(self, labels: Mapping[int, Frame], sources: dict[str, str], reused: Sequence[int]) -> None:
        given = self._given
        try:
            labelled = [as_given(given[index]).restore(self._signed(frame)) for index, frame in labels.items()]
        except LabelError as error:
            raise ValueError(str(error)) from None
        keys = {index: frame_key(given[index], moments=given[index].moments) for index in labels}
        dataset = reusable_dataset(labelled, list(keys.values()), self._level())
        note_sources(dataset, sources, [keys[index] for index in reused])
        self.out("dataset", dataset)

    def _summarise(self, failed: list[dict[str, Any]], environment: dict[str, Any]) -> None:
        self.out("summary", orm.Dict({"format_version": 1, "failed": failed, "environment": environment}))

    def _signed(self, frame: Frame) -> Frame:
        return replace(frame, info={**frame.info, "calculation": self.node.uuid}, origin="")

    def _level(self) -> dict[str, Any]:
        inputs = self.node.inputs
        parameters = inputs.parameters.get_dict() if "parameters" in inputs else {}
        spin = any(frame.moments is not None for frame in self._given)
        return ase_level(inputs.calculator.value, parameters, inputs.potential if "potential" in inputs else None, spin)
