"""Finds faults that would make a fit worthless, and that the data themselves prove. Nothing is trained on such data."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from pygnep.errors import InputError
from pygnep.formats.checks import has_zeroed_forces
from pygnep.formats.reading import ReadOptions
from pygnep.frames import Frame
from pygnep.inspection.corrections import Correction, convert_command
from pygnep.inspection.names import is_from_a_file, names_of
from pygnep.inspection.offsets import Offset, offset_between, offset_within
from pygnep.inspection.periodicity import are_periodic, looks_periodic
from pygnep.inspection.scales import diagnose_scales

_FILE = re.compile(r"(.+?), (?:frame|line|step|ionic step) \d+")
_MOST_SOURCES = 16
_FEWEST_FRAMES = 4
_SAME_SETTINGS = "Compute all labels with one code and the same settings"


@dataclass(frozen=True, eq=False)
class Source:
    """A source is a set of frames that share their conventions, such as those of one file."""

    name: str
    frames: Sequence[Frame]
    path: Path | None = None
    """This is what ``pygnep convert`` would be given, if anything."""
    options: ReadOptions = field(default_factory=ReadOptions)


@dataclass(frozen=True)
class Fault:
    source: Source
    problems: dict[str, str]
    """Each kind of problem has its description."""
    fix: str
    frames: Sequence[Frame]

    def __str__(self) -> str:
        return f"{self.source.name}: {'; and '.join(self.problems.values())}. {self.fix}"


def sources_at(paths: Sequence[Path], frames: Sequence[Frame], options: ReadOptions | None = None) -> list[Source]:
    """Groups the frames that were read from these files and folders, in this order, by the path that each came from."""
    parts: dict[Path, list[Frame]] = {}
    for frame in frames:
        named = (path for path in paths if frame.origin.startswith((f"{path},", f"{path}{os.sep}")))
        # An origin may name a file beside the one that was given, such as a trajectory.
        parts.setdefault(next(named, next(reversed(parts), paths[0])), []).append(frame)
    return [Source(str(path), part, path, options or ReadOptions()) for path, part in parts.items()]


def sources_in(frames: Sequence[Frame], name: str) -> list[Source]:
    """Groups the frames of the stored set ``name`` by the files that their origins name."""
    computed, others = [], []
    files: dict[tuple[str, int], list[Frame]] = {}
    seen: Counter[str] = Counter()
    for frame in frames:
        if is_from_a_file(frame) and (match := _FILE.match(frame.origin)):
            # Two files may have had one name, in which case the places in them repeat.
            files.setdefault((match[1], seen[frame.origin]), []).append(frame)
            seen[frame.origin] += 1
        elif "calculation" in frame.info:
            computed.append(frame)
        else:
            others.append(frame)
    sources = [Source(f"the computed labels of {name}", computed), Source(name, others)]
    sources += [Source(f"{file} in {name}", part, Path(file)) for (file, _), part in files.items()]
    return [source for source in sources if source.frames]


def require_sound(sources: Sequence[Source], *, virials: bool = True) -> None:
    """Raises InputError with each fault and its fix. Without ``virials``, those are not looked at."""
    if faults := faults_in(sources, virials=virials):
        raise InputError("\n".join(map(str, faults)))


def faults_in(sources: Sequence[Source], *, virials: bool = True) -> list[Fault]:
    sources = _with_small_ones_joined([source for source in sources if source.frames])
    faults = [fault for source in sources for fault in _faults_of(source, virials)]
    # Energies can be compared only when all else is right.
    return faults or list(filter(None, [zeros_fault(sources)]))


def zeros_fault(sources: Sequence[Source]) -> Fault | None:
    """Returns the fault of the first source whose zero of energy is not that of an earlier one."""
    if not (offset := offset_between([source.frames for source in sources])):
        return None
    source, other = sources[offset.source], sources[offset.other]
    problem = f"its energies lie {_distance(offset)} those of {other.name}, which no change of structure explains"
    fix = f"Their zeros of energy differ, so they cannot be used together. {_SAME_SETTINGS}."
    if command := _command(source, Correction(shifts={key: -shift for key, shift in offset.by_element.items()})):
        fix += f" If you know that only the zero differs, use the file that this writes in its place:\n  {command}"
    return Fault(source, {"energy_offset": problem}, fix, source.frames)


def _with_small_ones_joined(sources: list[Source]) -> list[Source]:
    """Joins the smallest of many sources, which bounds the cost of the checks."""
    if len(sources) <= _MOST_SOURCES:
        return sources
    largest = sorted(sources, key=lambda source: -len(source.frames))[: _MOST_SOURCES - 1]
    small = [source for source in sources if source not in largest or len(source.frames) < _FEWEST_FRAMES]
    rest = Source(f"{small[0].name} and {len(small) - 1} more", [frame for each in small for frame in each.frames])
    return [*(source for source in sources if source not in small), rest]


def _faults_of(source: Source, virials: bool) -> Iterator[Fault]:
    frames, problems = source.frames, {}
    if zeroed := [frame for frame in frames if frame.forces is not None and has_zeroed_forces(frame.forces)]:
        problem = (
            f"some forces are exactly zero and the rest do not cancel, as if atoms were fixed ({names_of(zeroed)})"
        )
        fix = "Write the forces without the constraint (in ASE, `del atoms.constraints`), or remove those frames."
        yield Fault(source, {"zeroed_forces": problem}, fix, zeroed)
        return
    suspects = [frame for frame in frames if looks_periodic(frame)]
    correction: Correction | None = Correction()
    if periodic := bool(suspects) and are_periodic(suspects):
        problems["open_crystal"] = (
            f"pbc leaves a direction open in {len(suspects)} of {len(frames)} frames, but their labels are those of a "
            "periodic cell"
        )
        frames = list(map(Correction(periodic=True).applied_to, frames))
    if diagnosis := diagnose_scales(frames, virials):
        problems, correction = problems | diagnosis.problems, diagnosis.correction
    if problems:
        correction = correction and replace(correction, periodic=periodic)
        command = correction and _command(source, correction)
        fix = (
            f"Use the file that this writes in its place:\n  {command}" if command else _fix_without_a_file(correction)
        )
        yield Fault(source, problems, fix, source.frames if diagnosis else suspects)
    elif found := offset_within(frames):
        offset, first, last = found
        problem = (
            f"from about frame {first + 1} to {last + 1}, the energies lie {_distance(offset)} the rest, which no "
            "change of structure explains"
        )
        fix = (
            f"It joins data whose zeros of energy differ. {_SAME_SETTINGS}. If you know that only the zero differs, "
            "give `pygnep inspect` the files that it was joined from, to get the command that shifts one."
        )
        yield Fault(source, {"energy_offset": problem}, fix, frames[first : last + 1])


def _command(source: Source, correction: Correction) -> str | None:
    return convert_command(source.path, source.frames, correction, source.options) if source.path else None


def _fix_without_a_file(correction: Correction | None) -> str:
    if correction:
        return f"Fix the frames, as `pygnep convert {' '.join(correction.flags())}` does for a file."
    return "Give energies in eV, forces in eV/A, and the stress as ASE does: in eV/A^3, and positive under tension."


def _distance(offset: Offset) -> str:
    return f"{abs(offset.size):.3g} eV/atom {'above' if offset.size > 0 else 'below'}"
