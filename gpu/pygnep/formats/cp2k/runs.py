"""The frame of a CP2K run that has no trajectory: a single point, or the start of a run that moved its atoms."""

from pathlib import Path

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.cp2k.input import coordinate_file
from pygnep.formats.cp2k.output import Cp2kRun, Evaluation
from pygnep.formats.cp2k.setup import Setup, input_of, read_setup
from pygnep.formats.extxyz.files import read_extxyz
from pygnep.formats.reading import Reading, UnusableError
from pygnep.formats.text import plain_name
from pygnep.frames import Frame

SINGLE_POINTS = ("ENERGY", "ENERGY_FORCE", "WFN_OPT", "WAVEFUNCTION_OPTIMIZATION")
# Other kinds of run may move the atoms before they first compute them.
_MOVING_RUNS = ("", "MD", "GEO_OPT", "CELL_OPT", "DEBUG")


def read_without_trajectory(run: Cp2kRun, all_runs: list[Cp2kRun]) -> Reading:
    """Reads a run's one frame.

    ``all_runs`` are those of its output, and the files beside that belong to the last of them.
    """
    superseded = run is not all_runs[-1]
    setup = read_setup(None if superseded else input_of(run))
    reading = Reading(files={Path(run.source), *setup.files})
    for evaluation in run.evaluations[:1]:
        try:
            if evaluation.problem:
                raise evaluation.problem
            if run.run_type not in SINGLE_POINTS + _MOVING_RUNS or run.ensemble == "REFTRAJ":
                raise UnusableError(
                    f"{evaluation.origin}: a run of type {run.ensemble or run.run_type} need not start from the "
                    "input's structure, so its positions are unknown. Put its trajectory beside it."
                )
            if run.run_type in SINGLE_POINTS and run.run_type != "ENERGY" and run.ended:
                setup.add_own_tables(evaluation, run, 0, len(all_runs), reading)
            if evaluation.forces is None and not run.ended:
                raise UnusableError(f"{evaluation.origin}: the output is truncated before the forces. Run it again.")
            setup.check_complete(evaluation, run)
            if evaluation.geometry.positions is None and setup.geometry.positions is None and not superseded:
                _find_lone_structure(Path(run.source).parent, setup, evaluation, reading)
            frame = _first_frame(evaluation, setup, reading)
            reading.add_calculated(frame)
            source = f"{run.source}, run {all_runs.index(run) + 1}" if superseded else run.source
            reading.levels[source] = setup.level_with([run], frame.numbers)
            if evaluation.geometry.positions is None and setup.geometry.file:
                reading.borrowed[setup.geometry.file.resolve()] = Path(run.source).resolve()
        except UnusableError as error:
            reading.rejected.append(error)
    if later := run.evaluations[1:]:
        reading.rejected.append(
            UnusableError(
                f"{later[0].origin}: {len(later)} force evaluations after the first have no positions. "
                f"Put the trajectory {run.project}-pos-1.xyz (FORMAT XYZ) beside the output."
            )
        )
    if run.abort:
        reading.rejected.append(run.abort)
    elif not run.evaluations:
        cause = "it prints no energy" if run.ended else "it is truncated before the first energy"
        reading.rejected.append(UnusableError(f"{run.source}: the run did not finish an SCF: {cause}. Run it again."))
    return reading


def _find_lone_structure(folder: Path, setup: Setup, evaluation: Evaluation, reading: Reading) -> None:
    """Stands in for a coordinate file that was renamed: the folder's only XYZ file, if its cell and atoms fit."""
    name = coordinate_file(setup.root)
    files = [path for path in folder.iterdir() if plain_name(path).lower().endswith(".xyz")]
    if not name or (folder / name).exists() or setup.geometry.cell is None:
        return
    fitting = []
    for path in files:
        try:
            frame, *others = read_extxyz(path)
        except InputError:
            continue
        if not others and frame.energy is None and np.allclose(frame.cell, setup.geometry.cell, atol=1e-5):
            fitting.append((path, frame))
    if len(fitting) == 1:
        path, frame = fitting[0]
        reading.files.add(path)
        setup.geometry.file = path
        setup.geometry.numbers, setup.geometry.positions = frame.numbers, frame.positions
        reading.notice(
            "cp2k_structure",
            f"{evaluation.origin}: {name} is missing, so positions come from {path.name}, which has the same cell.",
        )


def _first_frame(evaluation: Evaluation, setup: Setup, reading: Reading) -> Frame:
    origin, printed, given = evaluation.origin, evaluation.geometry, setup.geometry
    numbers, positions = (printed.numbers, printed.positions)
    if positions is None:
        if given.numbers is None or given.positions is None:
            raise UnusableError(
                f"{origin}: the output states no positions. Put its input and coordinate file beside it, "
                f"or print SUBSYS/PRINT/ATOMIC_COORDINATES.{setup.trouble}"
            )
        if numbers is not None and not np.array_equal(numbers, given.numbers):
            raise UnusableError(f"{origin}: the output has other atoms than the input beside it, which must be newer.")
        numbers, positions = given.numbers, given.positions
    assert numbers is not None
    cell, pbc = setup.starting_cell(printed, origin), setup.pbc(printed.pbc)
    if evaluation.lengths is not None and np.abs(np.linalg.norm(cell, axis=1) - evaluation.lengths).max() > 1e-4:
        raise UnusableError(f"{origin}: the output has another cell than the input beside it, which must be newer.")
    labels = evaluation.energy, evaluation.forces, evaluation.virial(cell)
    frame = Frame(numbers, positions, cell, pbc, *labels, info=evaluation.info, origin=origin)
    setup.check_labels(frame.forces, origin, reading)
    return frame
