"""Runs reference MD with CP2K, which takes one calculation for each ensemble and goes on from restart files."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling.cp2k.engine import as_cp2k
from aiida_gnep.labelling.cp2k.spin import PRINT_MOMENTS
from aiida_gnep.labelling.engine import frame_of, get_engine
from aiida_gnep.labelling.references import Progress, ReferenceMd, Structure, single_frame
from aiida_gnep.parsers.cp2k import retrieved_text
from aiida_gnep.protocols import merge
from pygnep.errors import InputError
from pygnep.simulation import health
from pygnep.simulation.job import Job, Run, Stage
from pygnep.simulation.reference import blown_up, trajectory_frame

RAMP_PLATEAUS = 10
"""CP2K's thermostat has one temperature in a calculation, so a ramp is a staircase of at most this many."""
_MAX_UNCONVERGED_SHARE = 0.01
_USABLE_WALLTIME = 0.9
_BAR_PER_GPA = 1e4
_RESTART_FILE = "aiida-1.restart"
_TEMPERATURE = re.compile(r"^ MD\| Step number +(\d+)\n(?: MD\|.*\n)*? MD\| Temperature \[K\] +(\S+) ", re.MULTILINE)


class Cp2kMd(ReferenceMd):
    def check(self) -> None:
        if any(stage.cell == "axes" for stage in self.job.runs[0].stages):
            raise InputError("CP2K's barostat cannot change the axes alone. Set the stage's cell to volume or full.")

    def prepare(self, inputs: dict[str, Any], previous: orm.CalcJobNode | None) -> None:
        (run,) = self.job.runs
        taken, ensembles = _saved_step(previous) if previous else 0, _ensembles(run)
        end = min(step for step in ensembles if step > taken)
        each = {"EACH": {"MD": _interval(run)}}
        changes: dict[str, Any] = {
            "GLOBAL": {"RUN_TYPE": "MD", "SEED": run.seed},
            "FORCE_EVAL": {"STRESS_TENSOR": "ANALYTICAL" if "BAROSTAT" in ensembles[end] else None, "PRINT": None},
            "MOTION": {
                "MD": {**ensembles[end], "STEPS": end - taken},
                "PRINT": {"TRAJECTORY": each, "CELL": each, "RESTART": each, "RESTART_HISTORY": {"_": "OFF"}},
            },
        }
        if inputs["parameters"]["FORCE_EVAL"]["DFT"].get("PRINT") == PRINT_MOMENTS:
            changes["FORCE_EVAL"]["DFT"] = {"PRINT": None}
        if limit := inputs["metadata"]["options"].get("max_wallclock_seconds"):
            changes["GLOBAL"]["WALLTIME"] = int(_USABLE_WALLTIME * limit)
        if previous:
            inputs["parent_calc_folder"] = previous.outputs.remote_folder
            changes["EXT_RESTART"] = {"RESTART_FILE_NAME": f"./parent_calc/{_RESTART_FILE}"}
        if taken in ensembles:
            # Another ensemble starts with a thermostat and a barostat of its own.
            baths = ("RESTART_THERMOSTAT", "RESTART_BAROSTAT", "RESTART_BAROSTAT_THERMOSTAT")
            changes["EXT_RESTART"] |= dict.fromkeys(baths, False)
        kept = {
            name: section for name, section in inputs["parameters"].items() if name not in ("MOTION", "EXT_RESTART")
        }
        inputs["parameters"] = as_cp2k(merge(kept, changes))

    def progress(self, calculation: orm.CalcJobNode) -> Progress:
        log, codes = retrieved_text(calculation, "aiida.out"), calculation.process_class.exit_codes
        steps, bad = log.count("ENERGY| Total FORCE_EVAL"), log.count("SCF run NOT converged")
        # Newer CP2K stops at the first unconverged SCF, so the steps before it are good.
        has_stopped = calculation.exit_status == codes.ERROR_SCF_NOT_CONVERGED.status
        # Older CP2K carries on. A few such steps are noise, and the wall time cuts the last SCF short.
        cut_short = int(calculation.exit_status == codes.ERROR_OUT_OF_WALLTIME.status)
        if not has_stopped and bad - cut_short > _MAX_UNCONVERGED_SHARE * steps:
            return Progress(0, f"the SCF did not converge in {bad} of {steps} steps")
        # CP2K carries on after an explosion too.
        for step, problem in self._health(calculation, log):
            if problem:
                raise blown_up(f"{problem[1]} in step {step}.")
        saved = _saved_step(calculation) if "output_trajectory" in calculation.outputs else 0
        return Progress(saved, "CP2K stopped at an SCF that did not converge" if has_stopped else "")

    def trajectory(self, structure: Structure, settings: orm.Dict, parts: Sequence[orm.CalcJobNode]) -> DatasetData:
        segments = {f"segment_{index:04d}": part.outputs.output_trajectory for index, part in enumerate(parts)}
        return join_trajectory(structure, settings, orm.Dict(self.job.as_dict()), **segments)

    def _health(self, calculation: orm.CalcJobNode, log: str) -> Iterator[tuple[int, health.Problem | None]]:
        limit, start = health.temperature_limit(self.job.runs[0]), frame_of(calculation.inputs.structure)
        for step, kelvin in _TEMPERATURE.findall(log):
            yield int(step), health.overheating(math.inf if "*" in kelvin else float(kelvin), limit)
        if "output_trajectory" in calculation.outputs:
            for step, positions, cell in _rows(calculation.outputs.output_trajectory):
                yield step, health.collapse(replace(start, positions=positions, cell=cell), self.job.collapse_fraction)


@calcfunction
def join_trajectory(
    structure: Structure, settings: orm.Dict, job: orm.Dict, **segments: orm.TrajectoryData
) -> DatasetData:
    """Returns the frames that the job asks for, in the structure's own atom order and orientation."""
    engine, start = get_engine(settings.get_dict()), single_frame(structure)
    (run,), placement = Job.parse(job.get_dict(), "job").runs, engine.place(start)
    placed, rotation = placement.placed, placement.rotation
    is_fixed = all(stage.kind != "npt" for stage in run.stages)
    wanted = {run.steps_at(*when): when for when in run.schedule("dump")}
    frames = {}
    # A later calculation repeats the steps that follow the last restart file of the one before.
    for segment in (segments[label] for label in sorted(segments)):
        assert segment.creator is not None
        if segment.symbols != placed.symbols:
            raise InputError(f"The atoms of trajectory {segment.uuid} are not those of the structure.")
        for step, positions, cell in (row for row in _rows(segment) if row[0] in wanted):
            deformation = np.eye(3) if is_fixed else np.linalg.solve(placed.cell, cell)
            moved = placement.restore_vectors(positions @ np.linalg.inv(deformation) - placed.positions)
            own = np.eye(3) if is_fixed else rotation @ deformation @ rotation.T
            frame = trajectory_frame(start, run, *wanted[step], (start.positions + moved) @ own, start.cell @ own)
            frames[step] = replace(frame, info={**frame.info, "calculation": segment.creator.uuid})
    return DatasetData.from_frames([frames[step] for step in sorted(frames)], engine.level)


def _rows(segment: orm.TrajectoryData) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    return zip(segment.get_stepids().tolist(), segment.get_positions(), segment.get_cells(), strict=True)


def _saved_step(calculation: orm.CalcJobNode) -> int:
    saved = re.search(r"^ *STEP_START_VAL +(\d+)", retrieved_text(calculation, _RESTART_FILE), re.MULTILINE)
    return int(saved[1]) if saved else 0


def _interval(run: Run) -> int:
    """Returns the steps between CP2K's frames, which must include those asked for and the end of each stage."""
    return math.gcd(*(count for stage in run.stages for count in (stage.steps, stage.dump_every)))


def _ensembles(run: Run) -> dict[int, dict[str, Any]]:
    """Returns the MD sections of the run by the step at which each ends. Equal neighbours are joined."""
    interval, sections = _interval(run), {}
    for index, stage in enumerate(run.stages):
        count = min(RAMP_PLATEAUS, stage.steps // interval) if stage.final_temperature else 1
        edges = [stage.steps // interval * part // count * interval for part in range(count + 1)]
        for first, last in pairwise(edges):
            section = _md_section(stage, (stage.temperature_at(first) + stage.temperature_at(last)) / 2)
            if sections.get(run.steps_at(index, first)) == section:
                del sections[run.steps_at(index, first)]
            sections[run.steps_at(index, last)] = section
    return sections


def _md_section(stage: Stage, temperature: float) -> dict[str, Any]:
    # In NVE, the temperature only sets the initial velocities.
    section: dict[str, Any] = {"ENSEMBLE": stage.kind.upper(), "TIMESTEP": stage.time_step}
    section["TEMPERATURE"] = temperature or None
    if stage.has_thermostat:
        section["THERMOSTAT"] = {"TYPE": "CSVR", "CSVR": {"TIMECON": stage.thermostat_steps * stage.time_step}}
    if stage.kind == "npt":
        section["ENSEMBLE"] = "NPT_F" if stage.cell == "full" else "NPT_I"
        pressure, coupling_time = _BAR_PER_GPA * stage.pressure, stage.barostat_steps * stage.time_step
        section["BAROSTAT"] = {"PRESSURE": pressure, "TIMECON": coupling_time}
    return section
