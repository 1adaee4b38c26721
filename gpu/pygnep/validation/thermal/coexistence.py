"""Finds the temperature at which a crystal and its melt coexist.

At constant enthalpy, a cell with both phases cools as it melts and warms as it freezes, and so it settles at the
melting point by itself. One copy comes from above and one from below, which shows whether they have arrived.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ase import units

from pygnep.frames import Frame
from pygnep.inspection.geometry import pairs_within
from pygnep.simulation.job import Stage
from pygnep.simulation.results import RunResult
from pygnep.structures.cells import thicknesses
from pygnep.validation.check import Figures
from pygnep.validation.crystal.symmetry import fractions_of
from pygnep.validation.liquid.motion import spacing
from pygnep.validation.thermal import dynamics
from pygnep.validation.thermal.dynamics import Lattice, in_cell, last_stage, simulated, stage
from pygnep.validation.thermal.study import Steps, UndecidedError

FIRST_GUESS = 0.78
"""A crystal melts at about this share of the temperature up to which heating leaves it whole."""
_MOST_TRIALS = 8
_PHASE_TIME, _JOINING_TIME, _TRIAL_TIME = 8.0, 3.0, 20.0
_SEGMENT_TIME, _FEWEST_SEGMENTS = 40.0, 3
_BLOCK_TIME = 8.0
_HEAT_CAPACITY = 3.5
"""This is that of a hot solid or liquid, in Boltzmann's constant for each atom."""
_WARMED = 0.035
_APART, _SHARE_APART = 0.04, 0.06
"""The two copies start this share above and below the estimate, unless that would melt more of the cell than this."""
_ROUGH_ENTROPY = 2.0
"""Below this entropy of melting, in Boltzmann's constant for each atom, an interface is rough, as in metals."""
_SHARP_SLAB, _ROUGH_SLAB, _ADDED_SLAB = 9, 13, 5
"""Each phase is to be this many spacings of atoms thick, and thicker whenever one was lost."""
_JOINING_LOSS = 4
"""The heat of the closing gaps melts about this many spacings of the crystal."""
_STRAYED, _RETURNED = 0.13, 2 / 3
"""Between rough interfaces, a share of crystal that is this far from a half is brought that much of the way back."""
_NO_THERMOSTAT = 1e9
_GAP = 0.75
"""The two phases start this share of the crystal's shortest bond apart."""
_SLAB = 2.2
"""The phase is judged in slabs that are this many spacings of atoms thick."""
_BALANCED, _COEXISTING, _MOST_FOREIGN = (0.28, 0.72), (0.12, 0.88), 0.25
_FOREIGN = "took another structure"
_OTHER_STRUCTURE = "Give the structure that is stable just below the melting point"


class Trial(Figures):
    """A cell with both phases that started at one temperature, the temperature that it reached, and its fate."""

    start: float
    end: float
    outcome: str


class Course(Figures):
    """The temperature of one cell (K) and the crystal's share of it, against time (ps)."""

    time: list[float]
    temperature: list[float]
    solid: list[float]


class Phases(NamedTuple):
    """The crystal and its melt, each in a cell of its own at one temperature."""

    solid: Frame
    liquid: Frame
    temperature: float


class Coexistence(NamedTuple):
    temperature: float
    error: float
    time: float
    atoms: int
    courses: list[Course]


@dataclass
class Search:
    """The state of the search. ``block`` is a perfect supercell of ``crystal`` from which the cells are built."""

    crystal: Frame
    block: Frame
    settings: Any

    def __post_init__(self) -> None:
        self.trials: list[Trial] = []
        self._attempts, self._losses = 0, 0
        self._entropy = 0.0

    def heat(self) -> Steps[float]:
        """Melts the block, and returns a first guess of the melting point."""
        self._melt, self.superheated = yield from dynamics.melted(self.block, self.settings.pressure, self.settings)
        return round(FIRST_GUESS * self.superheated)

    def phases_near(self, temperature: float) -> Steps[Phases]:
        """Returns both phases at this temperature, or at the nearest one at which each lasts on its own."""
        for _ in range(_MOST_TRIALS):
            self._attempts += 1
            runs = {
                f"{name} {self._attempts}": (start, self.equilibrium(name, _PHASE_TIME, temperature, self.block))
                for name, start in (("solid", self.block), ("liquid", self._melt))
            }
            solid, liquid = map(last_stage, (yield from simulated(runs, self.settings)))
            self._lattice = Lattice(self.crystal, self.block, solid.structures()[-1])
            if dynamics.is_liquid(solid):
                temperature *= 0.9
            elif not self._lattice.is_kept:
                raise UndecidedError(f"at {temperature:.0f} K the crystal took another structure", _OTHER_STRUCTURE)
            elif not dynamics.is_liquid(liquid):
                temperature *= 1.07
            else:
                heats = [dynamics.enthalpies(run, self.settings.pressure).mean() for run in (solid, liquid)]
                self._entropy = (heats[1] - heats[0]) / (units.kB * temperature)
                ends = (in_cell(run.structures()[-1], run.thermo["cell"].mean(axis=0)) for run in (solid, liquid))
                return Phases(next(ends), next(ends), temperature)
        raise UndecidedError("the melt freezes or is too viscous to flow wherever the crystal lasts")

    def equilibrium(self, phase: str, time: float, temperature: float, cell: Frame) -> list[Stage]:
        """Returns the stages that bring one phase to the temperature and the pressure, and then sample it."""
        freedom = "full" if phase == "solid" and _is_oblique(cell) else "axes" if phase == "solid" else None
        npt = {"pressure": self.settings.pressure, "cell": freedom}
        return [stage("npt", each, temperature, cell, self.settings, 8, **npt) for each in (_JOINING_TIME, time)]

    def balance(self, guess: float) -> Steps[RunResult]:
        """Returns the end of a run in which both phases have kept a fair share of the cell."""
        low, high = 0.0, np.inf
        while len(self.trials) < _MOST_TRIALS:
            self.phases = yield from self.phases_near(guess)
            guess, cell = self.phases.temperature, self.joined(self.phases)
            settling = stage("npt", _JOINING_TIME, guess, cell, self.settings, **self._barostat)
            stages = [settling, self._adiabatic(_TRIAL_TIME, guess, cell)]
            (run,) = yield from simulated({f"both phases {len(self.trials) + 1}": (cell, stages)}, self.settings)
            run = last_stage(run)
            end, scatter = _final_temperature(run), (_HEAT_CAPACITY * len(cell)) ** -0.5
            try:
                solid = self._solid_shares(run)[-1]
                # Melting takes up heat, so a crystal that gives way while the cell warms is turning into another.
                if solid < _BALANCED[0] and end > (1 + max(_WARMED, 3 * scatter)) * guess:
                    raise UndecidedError(f"at {end:.0f} K the crystal took another structure", _OTHER_STRUCTURE)
                self.trials.append(Trial(start=guess, end=end, outcome=_outcome(solid)))
            except UndecidedError:
                # A melt that is far too cold may freeze into anything, so that counts only the second time.
                if any(trial.outcome == _FOREIGN for trial in self.trials):
                    raise
                self.trials.append(Trial(start=guess, end=end, outcome=_FOREIGN))
                guess = round(max(guess, end))
                continue
            if _BALANCED[0] <= solid <= _BALANCED[1]:
                return run
            low, high = (low, min(high, guess)) if solid < 0.5 else (max(low, guess), high)
            # The melting point lies beyond where the cell got to, and far beyond if a phase is gone.
            step = 0.03 if _COEXISTING[0] < solid < _COEXISTING[1] else 0.12
            guess = (1 - step) * min(guess, end) if solid < 0.5 else (1 + step) * max(guess, end)
            guess = round(guess if low < guess < high or not low or high == np.inf else (low + high) / 2)
        fates = ", ".join(f"{trial.outcome} from {trial.start:.0f} K" for trial in self.trials)
        raise UndecidedError(f"no cell kept both phases: they {fates}", "Raise `atoms`")

    def settle(self, guess: float) -> Steps[Coexistence]:
        """Returns the melting point, once it is as precise as the settings ask, or their time is up."""
        while True:
            run = yield from self.balance(guess)
            found = yield from self._follow(run)
            if isinstance(found, Coexistence):
                return found
            guess, self._losses = round(found), self._losses + 1

    def joined(self, phases: Phases) -> Frame:
        """Returns blocks of the crystal and then of the melt, along the third vector.

        A slab that is not much thicker than its interfaces soon vanishes. So the cell is longer for the wide
        interfaces that go with a small entropy of melting, and again whenever a phase was lost.
        """
        slab = (_ROUGH_SLAB if self._entropy < _ROUGH_ENTROPY else _SHARP_SLAB) + _ADDED_SLAB * min(self._losses, 2)
        thickness = thicknesses(self.block.cell)[2] / spacing(self.block)
        blocks = [max(2, round((slab + side * _JOINING_LOSS) / thickness)) for side in (1, -1)]
        solid, liquid = phases.solid, phases.liquid
        liquid = in_cell(liquid, solid.cell * [[1], [1], [liquid.volume / solid.volume]])
        _, _, bonds = pairs_within(self.crystal, 2 * spacing(self.crystal))
        gap = _GAP * np.linalg.norm(bonds, axis=1).min() * solid.cell[2] / thicknesses(solid.cell)[2]
        parts = [part.to_atoms().repeat((1, 1, n)) for part, n in zip((solid, liquid), blocks, strict=True)]
        for part in parts:
            part.wrap()
        parts[1].translate(parts[0].cell[2] + gap)
        both = parts[0] + parts[1]
        both.cell[2] += parts[1].cell[2] + 2 * gap
        return Frame.from_atoms(both)

    @property
    def _barostat(self) -> dict[str, Any]:
        return {"pressure": self.settings.pressure, "cell": "axes"}

    def _adiabatic(self, time: float, temperature: float, cell: Frame) -> Stage:
        return stage(
            "npt", time, temperature, cell, self.settings, 10, thermostat_steps=_NO_THERMOSTAT, **self._barostat
        )

    def _evening_temperature(self, run: RunResult, shares: Sequence[float]) -> float:
        """Returns the temperature of the new velocities with which a run goes on. The last one keeps the enthalpy.

        A small latent heat lets the shares wander far. If one phase is getting thin, heat is added or taken to grow it.
        """
        last, excess = run.thermo["temperature"][-1], np.mean(shares[len(shares) // 2 :]) - 0.5
        if self._entropy >= _ROUGH_ENTROPY or abs(excess) < _STRAYED:
            return float(last)
        # The velocities alone have a heat capacity of 1.5.
        return float(last + _RETURNED * excess * self._entropy * _final_temperature(run) / 1.5)

    def _follow(self, start: RunResult) -> Steps[Coexistence | float]:
        """Follows both copies. If one of them loses a phase, it returns a better guess to start again from."""
        estimate, segments = _final_temperature(start), list[list[RunResult]]()
        apart = min(_APART, _SHARE_APART * self._entropy / _HEAT_CAPACITY)
        even = self._evening_temperature(start, self._solid_shares(start))
        # Half of any more heat goes into potential energy.
        heats = [even + 2 * side * apart * estimate for side in (1, -1)]
        ends, time = [start, start], min(_SEGMENT_TIME, self.settings.time / _FEWEST_SEGMENTS)
        while True:
            runs = {}
            for name, run, heat in zip(("above", "below"), ends, heats, strict=True):
                cell = run.structures()[-1]
                label = f"coexistence {len(self.trials)}.{len(segments) + 1} from {name}"
                runs[label] = cell, [self._adiabatic(time, float(heat), cell)]
            ends = yield from simulated(runs, self.settings)
            segments.append(ends)
            shares = [self._solid_shares(run) for run in ends]
            heats = [self._evening_temperature(*each) for each in zip(ends, shares, strict=True)]
            for *_, solid in shares:
                if not _COEXISTING[0] < solid < _COEXISTING[1]:
                    self.trials[-1].outcome = f"later {_outcome(solid)}"
                    return float(np.mean([_final_temperature(each) for each in ends]))
            if len(segments) < _FEWEST_SEGMENTS:
                continue
            series = [
                np.concatenate([run.thermo["temperature"] for run in copy]) for copy in zip(*segments, strict=True)
            ]
            counted = np.array(series)[:, len(series[0]) // 3 :]
            (above, below), mean = counted.mean(axis=1), float(counted.mean())
            noise = noise_of_mean(counted, 2 / 3 * len(segments) * time, len(start.numbers))
            error = max(noise, float(abs(above - below)) / 2)
            is_last = (len(segments) + 1) * time > self.settings.time * (1 + 1e-9)
            have_met = above - below < max(apart * mean, 4 * noise)
            if is_last and not have_met:
                text = f"the interfaces move too slowly: two cells are still at {below:.0f} and {above:.0f} K"
                raise UndecidedError(text, "Raise `time`")
            if is_last or (100 * error < self.settings.precision * mean and have_met):
                courses = [self._course(copy) for copy in zip(*segments, strict=True)]
                return Coexistence(mean, error, len(segments) * time, len(start.numbers), courses)

    def _solid_shares(self, run: RunResult) -> list[float]:
        """Returns the crystal's share in each frame. Raises UndecidedError if a part is neither crystal nor liquid."""
        frames, block = run.structures(), self.phases.solid
        count = max(4, round(thicknesses(frames[-1].cell)[2] / (_SLAB * spacing(block))))
        shares = []
        for frame in frames:
            fractions = fractions_of(frame) % 1
            slabs = [np.floor(count * fractions[:, 2]) == slab for slab in range(count)]
            in_block = fractions * [1, 1, thicknesses(frame.cell)[2] / thicknesses(block.cell)[2]]
            orders = np.array([self._lattice.order(frame.numbers[slab], in_block[slab]) for slab in slabs])
            shares.append(float(((orders - 0.15) / 0.65).clip(0, 1).mean()))
        moves = fractions - fractions_of(frames[len(frames) // 2 - 1])
        moves = (moves - np.rint(moves)) @ frame.cell
        at_rest = [
            slab.any()
            and np.median(np.linalg.norm(moves[slab] - moves[slab].mean(axis=0), axis=1)) < spacing(block) / 2
            for slab in slabs
        ]
        if np.mean(np.array(at_rest) & (orders < 0.4)) > _MOST_FOREIGN:
            text = f"at {_final_temperature(run):.0f} K a part of the cell took another structure or became a glass"
            raise UndecidedError(text, _OTHER_STRUCTURE)
        return shares

    def _course(self, runs: Sequence[RunResult]) -> Course:
        course = Course(time=[], temperature=[], solid=[])
        for run in runs:
            times = run.frames["time"] / 1000
            course.time += (times + (course.time[-1] if course.time else 0)).round(3).tolist()
            course.temperature += [
                round(float(each.mean()), 1) for each in np.array_split(run.thermo["temperature"], len(times))
            ]
            course.solid += np.round(self._solid_shares(run), 3).tolist()
        return course


def noise_of_mean(temperatures: np.ndarray, time: float, atoms: int) -> float:
    """Returns the standard error of the mean temperature of some cells, each a row that spans ``time`` ps.

    The temperature wanders with the interfaces, too slowly for a run to show its own scatter. But the heat capacity
    says how far it wanders, and its steps between short blocks say how fast.
    """
    variance, blocks = temperatures.mean() ** 2 / (_HEAT_CAPACITY * atoms), max(3, round(time / _BLOCK_TIME))
    steps = np.diff([part.mean(axis=1) for part in np.array_split(temperatures, blocks, axis=1)], axis=0)
    memory = 4 / 3 * variance * time / blocks / np.mean(steps**2)
    ratio = time / memory
    return float(np.sqrt(2 * variance * (ratio + np.expm1(-ratio)) / ratio**2 / len(temperatures)))


def _final_temperature(run: RunResult) -> float:
    temperatures = run.thermo["temperature"]
    return float(temperatures[-max(1, len(temperatures) // 5) :].mean())


def _outcome(solid: float) -> str:
    if not _COEXISTING[0] < solid < _COEXISTING[1]:
        return "melted whole" if solid < 0.5 else "froze"
    return "coexisted" if _BALANCED[0] <= solid <= _BALANCED[1] else "mostly melted" if solid < 0.5 else "mostly froze"


def _is_oblique(cell: Frame) -> bool:
    """Returns whether heat can change an angle of the cell."""
    angles = cell.to_atoms().cell.angles()
    return bool(np.abs(angles[:, None] - [60, 90, 120]).min(axis=1).max() > 1e-3)
