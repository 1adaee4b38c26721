"""Chooses the frames of a run to compare with our own kernels, and discards a run that disagrees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pygnep.errors import InputError
from pygnep.extrapolation import force_deviation
from pygnep.simulation import health
from pygnep.simulation.gpumd.comparison import Comparison, Kernels, Record
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.neighbors import Counts, count_neighbors, is_small_box, overflow
from pygnep.simulation.gpumd.parts import MOST_WHOLE_ATOMS, is_whole, parts_of
from pygnep.simulation.job import Dispersion, Run
from pygnep.simulation.results import RunResult

JOB_BUDGET = 100_000
"""Atoms in all the frames that a job compares, unless the three that every run gets are more."""
_MOST_FRAMES = 24
_LEAST_COST = 100
_D3_COST = 20
MORE_ROOM = "Raise the last two numbers of the `cutoff` line in nep.txt."


@dataclass(frozen=True)
class Audit:
    run: Run
    committee: Sequence[Kernels]
    """The potentials that the run loads, the driving one first."""
    stated: Sequence[tuple[int, int]]
    """The neighbour counts in their files."""
    d3: Dispersion | None
    version: Version
    budget: int

    def carried_out(self, result: RunResult, records: Sequence[Record]) -> RunResult:
        """Returns the result as far as the audit upholds it. ``records`` are in order of time."""
        notices = []
        sound, deviation_is_due = (0, 0), len(self.committee) > 1 and not self.d3
        for record in self._chosen([each for each in records if _is_in_its_cell(each)]):
            place = record.stage, record.step
            try:
                if text := self._overflow(record):
                    result = health.stopped(result, self.run, *place, ("neighbors", text))
                    # It may have begun in any frame since the last that was counted.
                    return replace(result.before(sound[0], sound[1] + 1), message=f"{result.message} {MORE_ROOM}")
                sound = place
                comparison = Comparison(self.committee[0], record, self.d3)
                text = comparison.disagreement() if comparison.possible else None
                if not text and deviation_is_due and (theirs := _deviation_at(result, record)) is not None:
                    text, deviation_is_due = self._other_deviation(record, theirs), False
            except InputError:
                # Our kernels refuse atoms that coincide, and what GPUMD makes of them is left to the screen.
                continue
            if text:
                return self._mismatch(result, record, text)
            if not comparison.possible:
                notices.append("The frames with D3 were not compared with our own values; the start was, without D3.")
        return replace(result, notices=(*result.notices, *dict.fromkeys(notices)))

    def _chosen(self, records: Sequence[Record]) -> list[Record]:
        """Returns the first, the last, the most compressed of the others, and as many more as the budget pays for."""
        if len(records) <= 3:
            return list(records)
        cost = min(max(len(records[0].frame), _LEAST_COST), MOST_WHOLE_ATOMS)
        cost *= (_D3_COST if self.d3 else 1) + max(len(record.strains) for record in records)
        count = min(max(self.budget // cost - 1, 2), _MOST_FRAMES, len(records))

        def compression(index: int) -> tuple[float, float]:
            frame = records[index].frame
            return -round(frame.volume, 3), 0.0 if frame.virial is None else np.trace(frame.virial)

        spread = np.linspace(0, len(records) - 1, count).round().astype(int).tolist()
        return [records[index] for index in sorted({*spread, max(range(1, len(records) - 1), key=compression)})]

    def _overflow(self, record: Record) -> str | None:
        counted: dict[object, Counts] = {}
        for member, stated in zip(self.committee, self.stated, strict=True):
            architecture = member.model.architecture
            if is_small_box(record.frame, max(architecture.cutoff_radial), self.version):
                continue
            if (cutoffs := (architecture.cutoff_radial, architecture.cutoff_angular)) not in counted:
                counted[cutoffs] = count_neighbors(architecture, record.frame)
            if text := overflow(architecture, counted[cutoffs], stated, self.version):
                return text
        return None

    def _other_deviation(self, record: Record, theirs: float) -> str | None:
        """The deviation is all that GPUMD tells of the other members."""
        whole = parts_of(record.frame, 0)
        forces = np.array([member.values(whole)["forces"] for member in self.committee])
        ours = force_deviation(forces).max()
        if abs(theirs - ours) > 1e-3 + 1e-3 * np.abs(forces).max():
            return f"the committee's force deviation is {theirs:.3g} eV/Å, where ours is {ours:.3g}"
        return None

    def _mismatch(self, result: RunResult, record: Record, text: str) -> RunResult:
        """Nothing is kept, since no frame can be trusted."""
        when = f"at step {record.step} of stage {record.stage}" if record.step else "for the starting structure"
        message = (
            f"GPUMD {self.version.name} disagrees with our own kernels {when}: {text}. Its results are discarded. "
            "Use another version of GPUMD, or the built-in engine."
        )
        return RunResult(result.numbers, result.pbc, status="mismatch", message=message)


def _is_in_its_cell(record: Record) -> bool:
    """Returns False after an explosion, in which GPUMD, moving atoms by one cell a step, loses the images."""
    frame = record.frame
    if not (np.isfinite(frame.positions).all() and frame.volume > 1e-6):
        return False
    return bool((np.abs(frame.positions @ np.linalg.inv(frame.cell) - 0.5)[:, frame.pbc] < 1).all())


def _deviation_at(result: RunResult, record: Record) -> float | None:
    rows = result.deviation
    if not rows or record.frame.energy is None or not is_whole(record.frame):
        return None
    found = rows["largest"][(rows["stage"] == record.stage) & (rows["step"] == record.step)]
    return float(found[0]) if len(found) else None
