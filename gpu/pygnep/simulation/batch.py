"""Labels many frames, and loses no finished label however the calculator or the job ends.

The calculator runs in a process of its own, and each label goes into a journal as soon as it is there.
"""

import io
import json
import math
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pygnep.errors import GnepError, InputError, LabelError, OutOfMemoryError, OutOfTimeError
from pygnep.formats.extxyz.files import format_extxyz, iter_extxyz
from pygnep.formats.text import write_text
from pygnep.frames import Frame
from pygnep.simulation.isolation import CrashError, in_own_process
from pygnep.simulation.labelling import environment_of, label_frame, load_calculator
from pygnep.simulation.sources import Sources, SourceWatch, joined

_SOURCES = "calculator_sources"
_SAME_ENERGY, _SAME_FORCE = 1e-4, 1e-3
"""In eV/atom and eV/A: above what single precision or an SCF leaves open."""

Label = tuple[Frame, Sources]


def journal_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.unfinished.xyz")


def format_journal(labels: Sequence[Label]) -> str:
    return format_extxyz([replace(frame, info={**frame.info, _SOURCES: json.dumps(each)}) for frame, each in labels])


def read_journal(path: Path) -> list[Label]:
    """Returns the labels in a journal as far as it was written, and none if it does not exist."""
    labels = []
    with suppress(FileNotFoundError, ValueError, KeyError):
        text = path.read_text(encoding="utf-8", errors="replace")
        for frame in iter_extxyz(io.StringIO(text[: text.rfind("\n") + 1]), str(path)):
            sources = json.loads(frame.info[_SOURCES])
            labels.append((replace(frame, info={k: v for k, v in frame.info.items() if k != _SOURCES}), sources))
    return labels


def by_index(labels: Sequence[Label], frames: Sequence[Frame]) -> dict[int, Label]:
    """Returns the labels that belong to some of the frames."""

    def text(frame: Frame) -> str:
        return format_extxyz([Frame(frame.numbers, frame.positions, frame.cell, frame.pbc, moments=frame.moments)])

    known = {text(label[0]): label for label in labels}
    return {index: known[key] for index, key in enumerate(map(text, frames)) if key in known} if known else {}


def with_labels(frame: Frame, labelled: Frame) -> Frame:
    return replace(frame, energy=labelled.energy, forces=labelled.forces, virial=labelled.virial)


@dataclass
class Batch:
    frames: Sequence[Frame]
    calculator: str
    parameters: Mapping[str, Any]
    journal: Path
    deadline: float = math.inf
    done: dict[int, Frame] = field(default_factory=dict)
    failed: dict[int, GnepError] = field(default_factory=dict)
    reused: list[int] = field(default_factory=list)
    sources: Sources = field(default_factory=dict)
    environment: Mapping[str, Any] = field(default_factory=dict)

    def label(self, earlier: Sequence[Label] = ()) -> Generator[int, None, None]:
        """Yields the index of each frame that fails. Labels of ``earlier`` that this calculator made are taken over."""
        offered = by_index(earlier, self.frames)
        while self._pending():
            stage, answered = "set-up", 0
            try:
                for kind, content, sources in in_own_process(partial(self._work, offered)):
                    self.sources = joined(self.sources, sources)
                    if kind == "ready":
                        stage, self.environment = "reuse", content
                    elif kind == "reused":
                        stage, self.reused = "frames", [*self.reused, *content]
                        self._keep(content)
                    elif isinstance(content[1], GnepError):
                        answered, self.failed[content[0]] = answered + 1, content[1]
                        yield content[0]
                    else:
                        answered += 1
                        self._keep(dict([content]))
            except CrashError as crash:
                if stage == "set-up":
                    raise InputError(f"The calculator '{self.calculator}' {crash} as it was set up.") from None
                # After other frames, the cause may be what those left behind, so the frame gets a fresh process.
                if stage == "frames" and not answered:
                    for index in self._pending()[:1]:
                        self.failed[index] = LabelError(f"the calculator {crash}")
                        yield index
            offered = {}

    def _pending(self) -> list[int]:
        return [index for index in range(len(self.frames)) if index not in self.done and index not in self.failed]

    def _keep(self, labelled: Mapping[int, Frame]) -> None:
        if not labelled:
            return
        text = format_journal([(frame, self.sources) for frame in labelled.values()])
        if self.done:
            with self.journal.open("a", encoding="utf-8") as file:
                file.write(text)
        else:
            write_text(self.journal, text)
        self.done |= labelled

    def _work(self, offered: Mapping[int, Label]) -> Iterator[tuple[str, Any, Sources]]:
        watch = SourceWatch(self.calculator, self.parameters)
        calculator = load_calculator(self.calculator, self.parameters)
        sources = watch.sources(calculator)
        yield "ready", environment_of(calculator), sources

        distinct = {tuple(each.items()): each for _, each in offered.values()}
        held = {key: each for key, each in distinct.items() if watch.still_hold(each)}
        reused = {
            index: with_labels(self.frames[index], frame)
            for index, (frame, each) in offered.items()
            if tuple(each.items()) in held
        }
        if not _are_reproduced(list(reused.values()), calculator):
            reused, held = {}, {}
        for each in held.values():
            sources = joined(sources, each)
        yield "reused", reused, sources

        for index in self._pending():
            if index not in reused:
                yield "frame", (index, self._outcome(self.frames[index], calculator)), watch.sources(calculator)

    def _outcome(self, frame: Frame, calculator: Any) -> Frame | GnepError:
        if time.monotonic() > self.deadline:
            return OutOfTimeError("the time limit came first")
        try:
            return label_frame(frame, calculator)
        except LabelError as error:
            return error
        except MemoryError:
            calculator.atoms, calculator.results = None, {}
            return OutOfMemoryError("the calculator ran out of memory")


def _are_reproduced(labelled: Sequence[Frame], calculator: Any) -> bool:
    """What compiled code or another program reads cannot be watched, so a frame with each element is computed again."""
    seen: set[int] = set()
    for frame in sorted(labelled, key=lambda frame: -np.abs(np.asarray(frame.forces)).max()):
        if seen >= set(frame.numbers):
            continue
        seen |= set(frame.numbers)
        try:
            again = label_frame(frame, calculator)
        except (LabelError, MemoryError):
            return False
        energy, force = (np.abs(np.subtract(getattr(again, key), getattr(frame, key))) for key in ("energy", "forces"))
        if energy > _SAME_ENERGY * len(frame) or force.max() > _SAME_FORCE:
            return False
    return True
