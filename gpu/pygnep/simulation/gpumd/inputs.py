"""Writes ``run.in`` and ``model.xyz`` for GPUMD's MD program, in the syntax of a given version."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation.gpumd.dispersion import functional_name
from pygnep.simulation.job import Job, Run, Stage
from pygnep.structures.cells import is_diagonal

DUMP_FILE, CHECK_FILE = "dump.xyz", "check.xyz"
_LATEST = {"4": (4, 9, 1), "5": (5, 6, 0), "dev": (5, 7, 0)}
_FROZEN = 9999
"""GPUMD holds a component of the cell fixed when its modulus is above 2000 GPa."""
_MOST_UNASKED_FORCES = 100_000
"""Atoms times frames. Up to this, a stage's frames get forces to be compared, though nobody asked for them."""
_LEAVES_FORCES = re.compile(
    r"dftd3|correct_velocity|ensemble (nve|nvt_(ber|nhc|bdp|lan|bao))|dump_(xyz|position|velocity|force|netcdf)"
    r"|compute(_(msd|sdc|dos|hac|shc|viscosity|adf|angular_rdf|orientorder))?"
)


@dataclass(frozen=True)
class Version:
    """A version decides the syntax of run.in. The development version has the same banner as 5.6."""

    name: str
    number: tuple[int, ...]

    @classmethod
    def parse(cls, setting: object) -> Version:
        name = str(setting).strip().lower().removeprefix("v")
        if name in _LATEST:
            return cls(name, _LATEST[name])
        if re.fullmatch(r"(4\.\d|5\.[0-6])(\.\d+)?", name):
            return cls(name, (*map(int, name.split(".")), 0)[:3])
        raise InputError(
            f"gpumd_version is '{setting}'. Use a release from 4.0 to 5.6, as GPUMD's banner gives it, "
            "or 'dev' for anything newer."
        )

    @classmethod
    def from_banner(cls, banner: str | None) -> Version | None:
        """Returns the version in a banner, even one that the setting may not have."""
        number = [int(part) for part in re.findall(r"\d+", banner or "")]
        return cls(".".join(map(str, number)), (*number, 0, 0)[:3]) if number else None

    @property
    def syntax(self) -> tuple[bool, ...]:
        """Returns a value that is equal for versions that take the same run.in."""
        return tuple(self.at_least(*change) for change in ((4, 0), (4, 4), (4, 9), _LATEST["dev"]))

    def at_least(self, *number: int) -> bool:
        return self.number >= number


def format_model(frame: Frame, velocities: np.ndarray | None = None) -> str:
    """Returns the text of model.xyz. ``velocities`` are in Å/fs."""
    # NPT tests the cell for exact zeros, and GPUMD moves an atom by at most one cell in a step.
    # In a diagonal cell it finds no neighbours along a negative entry. The opposite vector spans the same lattice.
    cell = np.diag(np.abs(np.diag(frame.cell))) if is_diagonal(frame.cell) else frame.cell
    columns = frame.positions - (np.floor(frame.positions @ np.linalg.inv(cell) + 1e-12) * frame.pbc) @ cell
    properties = "species:S:1:pos:R:3"
    if velocities is not None:
        columns, properties = np.hstack([columns, velocities]), f"{properties}:vel:R:3"
    pbc = " ".join("T" if periodic else "F" for periodic in frame.pbc)
    header = f'pbc="{pbc}" Lattice="{_words(*cell.ravel())}" Properties={properties}'
    atoms = (f"{symbol} {_words(*row)}" for symbol, row in zip(frame.symbols, columns, strict=True))
    return "\n".join([str(len(frame)), header, *atoms, ""])


def committee_order(run: Run, potentials: int) -> list[int]:
    """Returns the potentials that the run loads. The first drives it."""
    others = [index for index in range(potentials) if index != run.potential]
    return [run.potential, *(others if run.uses("deviation") else ())]


def first_altered_stage(run: Run) -> int | None:
    """Returns the first stage with an extra line that is not known to leave GPUMD's forces those of the potential."""
    for index, stage in enumerate(run.stages):
        commands = (" ".join(words[: 2 if words[0] == "ensemble" else 1]) for words in stage.extra_commands)
        if not all(_LEAVES_FORCES.fullmatch(command) for command in commands):
            return index
    return None


def evaluated_before(run: Run, done: tuple[int, int] = (0, 0)) -> list[int]:
    """Returns the stages before which GPUMD writes its forces to ``CHECK_FILE``, with the end as one more.

    That is at the start, unless the run opens with a plain single point, and on both sides of all MD.
    """
    stages, altered = run.stages, first_altered_stage(run)
    first, *later = [*(index for index, _, _ in run.pending(done)), len(stages)]
    opens_with_point = bool(later) and stages[first].kind == "point" and (altered is None or first < altered)
    return ([] if opens_with_point else [first]) + [
        index
        for index in later
        if any(stage.is_dynamics for stage in stages[index - 1 : index + 1]) and (altered is None or index <= altered)
    ]


def is_diagonal_in(run: Run, index: int, frame: Frame) -> bool:
    """Returns whether the cell is still diagonal when that stage begins."""
    return is_diagonal(frame.cell) and all(stage.cell != "full" for stage in run.stages[:index])


def barostat_freedom(run: Run, index: int, frame: Frame) -> str:
    """Returns what changes in an NPT stage. GPUMD can scale only a diagonal cell as a whole."""
    return run.stages[index].cell or ("volume" if is_diagonal_in(run, index, frame) else "axes")


def format_run(
    job: Job,
    run: Run,
    frame: Frame,
    potential_files: Sequence[str],
    elements: Sequence[str],
    version: Version,
    done: tuple[int, int] = (0, 0),
) -> str:
    """Returns run.in. ``elements`` are the driving potential's. After ``done``, model.xyz must hold velocities."""
    lines = [f"potential {potential_files[index]}" for index in committee_order(run, len(potential_files))]
    if job.d3:
        functional = functional_name(job.d3.functional) or job.d3.functional
        lines.append(f"dftd3 {functional} {_words(job.d3.cutoff, job.d3.coordination_cutoff)}")
    if done == (0, 0):
        # GPUMD seeds each component with the next number, so neighbouring seeds would share their velocities.
        seed = 1 + (run.seed - 1) * (3 * len(frame) + 1) % 2**30
        lines.append(f"velocity {_words(run.initial_temperature)} seed {seed}")
    evaluated = evaluated_before(run, done)
    evaluation = ["", "time_step 0", "ensemble nve", _exact_dump(CHECK_FILE, version), "run 1"]
    for index, stage, taken in run.pending(done):
        lines += [*(evaluation if index in evaluated else ()), ""]
        if stage.kind == "relax":
            cell = {None: "", "full": " 1", "volume": " 1 1"}[stage.cell]
            lines.append(f"minimize fire {_words(stage.force_tolerance)} {stage.steps}{cell}")
        lines.append(f"time_step {_words(stage.time_step if stage.is_dynamics else 0)}")
        if not any(line.split()[:1] == ["ensemble"] for line in stage.extra_lines):
            lines.append(f"ensemble {_ensemble(run, index, taken, frame)}")
        lines += _outputs(
            run, stage, stage.length - taken, len(frame), version, _pair_options(frame, elements, version)
        )
        lines += [*stage.extra_lines, f"run {stage.length - taken}"]
    return "\n".join([*lines, *(evaluation if len(run.stages) in evaluated else ()), ""])


def _ensemble(run: Run, index: int, taken: int, frame: Frame) -> str:
    stage = run.stages[index]
    if not stage.has_thermostat:
        return "nve"
    thermostat = _words(stage.temperature_at(taken), stage.temperature_at(stage.steps), stage.thermostat_steps)
    if stage.kind == "nvt":
        return f"nvt_bdp {thermostat}"
    pressures, moduli = [stage.pressure], [stage.modulus]
    if barostat_freedom(run, index, frame) != "volume":
        pressures, moduli = 3 * pressures, 3 * moduli
        if stage.cell == "full" or not is_diagonal_in(run, index, frame):
            pressures += [0, 0, 0]
            moduli += 3 * [stage.modulus if stage.cell == "full" else _FROZEN]
    return f"npt_scr {thermostat} {_words(*pressures, *moduli, stage.barostat_steps)}"


def _outputs(run: Run, stage: Stage, steps: int, atoms: int, version: Version, pair_options: str) -> Iterator[str]:
    def interval(output: str) -> int:
        return stage.interval(output) if stage.interval(output) <= steps else 0

    if every := interval("thermo"):
        yield f"dump_thermo {every}"
    if not stage.is_dynamics:
        yield _exact_dump(DUMP_FILE, version)
    elif every := interval("dump"):
        forces = "forces" in run.record or atoms * (steps // every) <= _MOST_UNASKED_FORCES
        wanted = {"velocity": "velocities" in run.record, "force": forces}
        wanted["unwrapped_position"] = "unwrapped" in run.record
        yield _dump(every, DUMP_FILE, [word for word in wanted if wanted[word]], version)
    if every := interval("rdf"):
        yield f"compute_rdf {_words(run.rdf_cutoff)} {run.rdf_bins} {every}{pair_options}"
    if every := interval("deviation"):
        flags = "0 0 1" if version.at_least(4, 4) else "0 0"
        yield f"active {every} {flags} {_words(stage.deviation_threshold)}"
    if every := interval("restart"):
        yield f"dump_restart {every}"


def _dump(every: int, name: str, words: Sequence[str], version: Version) -> str:
    return " ".join(["dump_xyz", *([] if version.name == "dev" else ["-1", "0"]), str(every), name, *words])


def _exact_dump(name: str, version: Version) -> str:
    return _dump(1, name, ["force", "potential", *(["precision", "double"] if version.name == "dev" else [])], version)


def _pair_options(frame: Frame, elements: Sequence[str], version: Version) -> str:
    if version.at_least(4, 9):
        return ""
    types = sorted(elements.index(symbol) for symbol in set(frame.symbols))
    return "".join(f" atom {first} {second}" for first, second in combinations_with_replacement(types, 2))


def _words(*numbers: float) -> str:
    return " ".join(f"{number + 0.0:.12g}" for number in numbers)
