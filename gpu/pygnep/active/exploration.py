"""Plans the MD of one round, and gathers the frames from it that are fit to be labelled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ase.data import covalent_radii

from pygnep.active.candidates import candidate_cells, candidate_runs
from pygnep.active.settings import LoopSettings
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.inspection.geometry import pairs_within
from pygnep.simulation.conditions import condition_name, conditions_of, md_stage
from pygnep.simulation.health import collapse
from pygnep.simulation.job import Job, Run
from pygnep.simulation.results import RunResult
from pygnep.structures.cells import DOUBTFUL
from pygnep.structures.materials import mixed_sites, shuffled
from pygnep.structures.starting import md_cell

_CONTACT = 0.65
"""Hot liquids stay above this share of the sum of two covalent radii, and the SCF often fails below it."""
_VOLUME_RATIO = 2.5
_FRAMES_BEFORE_BLOW_UP = 2
_TRAPPED_FRAMES = 3
_EARLY_FRAMES, _REPLAYED_FRAMES = 8, 40
"""A run that blew up with fewer frames than the first number is replayed with up to the second."""
_ORDERINGS, _TURNS = 6, 4
"""A round explores this many orderings of a solid solution. They come again after this many rounds."""
_TURN = "turn"
_RATTLED_COPIES, _RATTLE = 8, 0.15


def starting_cells(
    structures: Sequence[Frame], settings: LoopSettings, candidates: Sequence[Frame] = ()
) -> list[Frame]:
    """Returns the cells that the MD starts from, or raises InputError for a structure that it cannot start from.

    A solid solution is explored in other orderings too, unless several are given. Candidates come last.
    """
    cells = []
    for structure in structures:
        name = structure.origin or "A structure"
        cell = md_cell(structure, settings.atoms, bool(settings.pressures))
        if problem := collapse(cell, Job.model_fields["collapse_fraction"].default):
            raise InputError(f"{name}: {problem[1]}. Check its units and partial occupancies.")
        if _Screen([cell], settings).refuses(cell, cell):
            raise InputError(f"{name} has atoms closer than min_distance ({settings.min_distance} A). Lower it.")
        cells.append(cell)
    rng, copies = np.random.default_rng([settings.seed, 0, 0]), _ORDERINGS // len(cells) - 1
    mixed = [(cell, sites) for cell in cells if copies > 0 and (sites := mixed_sites(cell))]
    for turn in range(_TURNS):
        others = [shuffled(cell, sites, rng) for cell, sites in mixed for _ in range(copies)]
        cells += [replace(cell, info={_TURN: str(turn)}) for cell in others]
    screen = _Screen(cells, settings)
    physical = [cell for cell in candidate_cells(candidates, settings) if not screen.refuses(cell, cell)]
    if candidates and not physical:
        raise InputError("Every candidate has atoms closer than min_distance. Lower it, or take earlier frames.")
    return cells + physical


def plan_runs(cells: Sequence[Frame], settings: LoopSettings, round_number: int) -> list[Run]:
    """Returns a run for each cell, temperature and pressure, with other velocities in every round.

    A few candidates run too, under the conditions at which they were found.
    """
    runs = []
    given = [index for index, cell in enumerate(cells) if DOUBTFUL not in cell.info]
    own = [index for index in given if cells[index].info.get(_TURN) in (None, str(round_number % _TURNS))]
    usual = conditions_of(settings.temperatures, settings.pressures)
    conditions = [*((index, *each) for index in own for each in usual), *candidate_runs(cells)]
    for number, (index, temperature, pressure) in enumerate(conditions):
        stage = md_stage(cells[index], temperature, pressure, settings.time, settings.frames, settings.time_step)
        subject = f"structure {own.index(index) + 1}" if index in own else f"candidate {index + 1 - len(given)}"
        name = f"{subject} at {condition_name(temperature, pressure)}"
        seed = int(np.random.default_rng([settings.seed, round_number, number]).integers(1, 2**30))
        runs.append(Run(name=name, structure=index, stages=(stage,), seed=seed))
    return runs


def replays(runs: Sequence[Run], results: Mapping[str, RunResult]) -> list[Run]:
    """Returns the runs that blew up early, cut short and with close frames, which show the way into the hole."""
    again = []
    for run in runs:
        (stage,), frames = run.stages, len(results[run.name].structures())
        if results[run.name].status != "finished" and frames < _EARLY_FRAMES:
            steps = min((frames + 1) * stage.dump_every, stage.steps)
            close = stage.model_copy(update={"steps": steps, "dump_every": max(1, steps // _REPLAYED_FRAMES)})
            again.append(run.model_copy(update={"stages": (close,)}))
    return again


@dataclass
class Pool:
    """A pool holds the physical frames of a round's MD."""

    frames: list[Frame] = field(default_factory=list)
    before_blow_up: list[int] = field(default_factory=list)
    """These index the frames just before a blow-up, the last frame of each run first."""
    unphysical: int = 0
    runs: list[dict[str, Any]] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        return {
            "stable": all(run["status"] == "finished" for run in self.runs),
            "survived": float(np.mean([run["survived"] for run in self.runs])),
            "runs": self.runs,
        }


def gather(results: Mapping[str, RunResult], cells: Sequence[Frame], settings: LoopSettings, round_number: int) -> Pool:
    """Screens the frames of each run, and records how long the run stayed physical."""
    pool, screen = Pool(), _Screen([cell for cell in cells if DOUBTFUL not in cell.info], settings)
    before_blow_up: list[tuple[int, int]] = []
    for run in plan_runs(cells, settings, round_number):
        start, result = cells[run.structure], results[run.name]
        frames = result.structures()
        sound = [index for index, frame in enumerate(frames) if not screen.refuses(frame, start)]
        pool.unphysical += len(frames) - len(sound)
        lasted = sound[-1] + 1 if sound else 0
        status, message = result.status, result.message
        # A hole in the potential can trap atoms at a distance that the engine still lets pass.
        if status == "finished" and len(frames) - lasted >= min(_TRAPPED_FRAMES, len(frames)):
            status, message = "unphysical", f"atoms too close, or a cell far from its size, from frame {lasted + 1} on."
        kept = [frames[index] for index in sound]
        if status != "finished":
            last = len(pool.frames) + len(kept) - 1
            before_blow_up += [(back, last - back) for back in range(min(_FRAMES_BEFORE_BLOW_UP, len(kept)))]
        # A run that left nothing still shows that the potential needs data around its start.
        kept = kept or [frame for frame in _rattled(start, run.seed) if not screen.refuses(frame, start)]
        notes = {"round": str(round_number), "run": run.name}
        pool.frames += [replace(each, info=each.info | notes, moments=start.moments) for each in kept]
        reached = float(result.frames["time"][lasted - 1]) if lasted else 0.0
        survived = 1.0 if status == "finished" else reached / run.time_at(0, run.stages[0].steps)
        pool.runs.append({"name": run.name, "status": status, "message": message, "survived": survived})
    notes = {"round": str(round_number), "run": "candidates"}
    pool.frames += [replace(cell, info=cell.info | notes) for cell in cells if DOUBTFUL in cell.info]
    pool.before_blow_up = [index for _, index in sorted(before_blow_up)]
    return pool


def _rattled(start: Frame, seed: int) -> list[Frame]:
    rng = np.random.default_rng(seed)
    widths = _RATTLE * np.arange(1, _RATTLED_COPIES + 1) / _RATTLED_COPIES
    return [
        Frame(start.numbers, start.positions + rng.normal(0, width, (len(start), 3)), start.cell, start.pbc)
        for width in widths
    ]


class _Screen:
    """A screen refuses a frame whose atoms are too close, or whose volume is far from that of its start."""

    def __init__(self, cells: Sequence[Frame], settings: LoopSettings) -> None:
        if settings.min_distance:
            self.radii = np.full_like(covalent_radii, settings.min_distance / 2)
        else:
            # Bonds as short as those of the given structures are real, and they vibrate.
            shortest = min(_closest(cell, covalent_radii) for cell in cells)
            self.radii = covalent_radii * min(_CONTACT, 0.85 * shortest)

    def refuses(self, frame: Frame, start: Frame) -> bool:
        if not 1 / _VOLUME_RATIO < frame.volume / start.volume < _VOLUME_RATIO:
            return True
        return not np.isfinite(frame.positions).all() or _closest(frame, self.radii) < 1


def _closest(frame: Frame, radii: np.ndarray) -> float:
    """Returns the least distance as a share of the sum of two radii, or infinity if no two atoms are near."""
    own = radii[frame.numbers]
    first, second, vectors = pairs_within(frame, 2 * own.max())
    return float((np.linalg.norm(vectors, axis=1) / (own[first] + own[second])).min(initial=np.inf))
