"""The ways into a CP2K run: by its output, by one of its trajectory files, or by its folder."""

from pathlib import Path

from pygnep.errors import InputError
from pygnep.formats.cp2k.companions import Companions, companions_of, project_of
from pygnep.formats.cp2k.md_steps import read_trajectory
from pygnep.formats.cp2k.output import Cp2kRun, parse_output
from pygnep.formats.cp2k.runs import SINGLE_POINTS, read_without_trajectory
from pygnep.formats.reading import Reading
from pygnep.formats.text import open_text


def read_cp2k_output(path: Path) -> Reading:
    return read_cp2k_folder(path.parent, [path], [])


def read_cp2k_trajectory(path: Path, outputs: list[Path]) -> Reading:
    """Reads a trajectory. ``outputs`` are those that lie beside it, and serve only to complete and check it."""
    _, found = _sorted_runs(path.parent, outputs)
    own = [files for files in found if path in (files.positions, files.forces)] or _without_output([path])
    if not own:
        raise InputError(
            f"{path}: this is a CP2K trajectory, in hartree, which could hold positions, velocities or forces. "
            "Name positions PROJECT-pos-1.xyz and forces PROJECT-frc-1.xyz, beside the input and output."
        )
    return read_trajectory(own[0])


def read_cp2k_folder(folder: Path, outputs: list[Path], trajectories: list[Path]) -> Reading:
    lone_runs, found = _sorted_runs(folder, outputs)
    reading = Reading()
    for part in lone_runs:
        reading.extend(read_without_trajectory(*part))
    claimed = {path for files in found for path in (files.positions, files.forces, files.given)}
    claimed_projects = {project_of(files.given) for files in found if files.given}
    unclaimed = [path for path in trajectories if path not in claimed and project_of(path) not in claimed_projects]
    for files in found + [f for f in _without_output(unclaimed) if f.positions not in claimed]:
        reading.extend(read_trajectory(files))
    return reading


def _sorted_runs(folder: Path, outputs: list[Path]) -> tuple[list[tuple[Cp2kRun, list[Cp2kRun]]], list[Companions]]:
    """Returns the runs that have no trajectory, each with all the runs of its output, and the others' trajectories."""
    lone_runs = []
    moving: dict[Path, list[Cp2kRun]] = {}
    for path in outputs:
        with open_text(path) as stream:
            runs = parse_output(stream, str(path))
        for run in runs:
            files = None if run.run_type in SINGLE_POINTS else companions_of(folder, run.project, [run])
            if files:
                moving.setdefault(files.positions, []).append(run)
            else:
                lone_runs.append((run, runs))
    found = (companions_of(folder, runs[-1].project, runs) for runs in moving.values())
    return lone_runs, list(filter(None, found))


def _without_output(paths: list[Path]) -> list[Companions]:
    found: dict[Path, Companions] = {}
    for path in paths:
        project = project_of(path)
        # With FILENAME forces, the positions of PROJECT-forces-frc-1.xyz are those of PROJECT.
        candidates = [project, project.rpartition("-")[0]] if project else []
        for name in filter(None, candidates):
            files = companions_of(path.parent, name, [])
            if files and path in (files.positions, files.forces):
                found[files.positions] = files
                break
        else:
            if project:
                raise InputError(
                    f"{path}: its run is incomplete. Put {project}-pos-1.xyz and the run's own input beside it."
                )
    return list(found.values())
