"""Which files of a folder make up one trajectory. The input may give each of them any name."""

import re
from dataclasses import dataclass
from pathlib import Path

from pygnep.formats.cp2k.output import Cp2kRun
from pygnep.formats.cp2k.setup import Setup, input_of, named_file, read_setup
from pygnep.formats.text import existing, plain_name

TRAJECTORY_NAME = re.compile(r"(.+)-(?:pos|frc)-1\.xyz")


@dataclass
class Companions:
    project: str
    runs: list[Cp2kRun]
    setup: Setup
    positions: Path
    forces: Path | None
    cells: Path | None
    given: Path | None
    """This file has the frames that ENSEMBLE REFTRAJ was asked to label."""


def project_of(path: Path) -> str | None:
    match = TRAJECTORY_NAME.fullmatch(plain_name(path))
    return match[1] if match else None


def companions_of(folder: Path, project: str, runs: list[Cp2kRun]) -> Companions | None:
    """Finds the files of a project's trajectory, or returns None if there is no file of positions."""
    inputs = [input_of(run) for run in reversed(runs)]
    # A restart file is a complete input.
    inputs += [existing(folder / f"{project}{ending}") for ending in (".inp", "-1.restart")]
    path = next(filter(None, inputs), None)
    setup = read_setup(path) if path else _setup_by_content(folder, project)
    project = project if runs else setup.root.section("GLOBAL").project or project
    printing = setup.root.section("MOTION", "PRINT")

    def find(key: str, ending: str, listed_as: str = "") -> Path | None:
        listed = [folder / Path(run.file_names[listed_as]).name for run in runs if listed_as in run.file_names]
        names = [named_file(printing.section(key), folder, project, ending), *listed]
        return next(filter(None, map(existing, names)), None)

    positions = find("TRAJECTORY", "-pos-1.xyz", "Coordinates")
    if positions is None:
        return None
    forces = find("FORCES", "-frc-1.xyz") or (None if setup.root else _lone_forces(folder, project))
    name = setup.root.section("MOTION", "MD", "REFTRAJ").text("TRAJ_FILE_NAME")
    given = existing(folder / Path(name).name) if name else None
    return Companions(project, runs, setup, positions, forces, find("CELL", "-1.cell", "Cell"), given)


def _setup_by_content(folder: Path, project: str) -> Setup:
    """Finds the folder's only input that writes PROJECT-pos-1.xyz, whatever its name."""
    fitting = []
    for path in sorted(folder.iterdir()):
        if plain_name(path).endswith((".inp", ".in")) and path.is_file():
            setup = read_setup(path)
            key, own = setup.root.section("MOTION", "PRINT", "TRAJECTORY"), setup.root.section("GLOBAL").project
            if setup.root.section("MOTION") and project in (
                own,
                project_of(named_file(key, folder, own, "-pos-1.xyz")),
            ):
                fitting.append(setup)
    if len(fitting) != 1:
        return Setup()
    fitting[0].keep_only_refinements()
    return fitting[0]


def _lone_forces(folder: Path, project: str) -> Path | None:
    """Finds PROJECT-NAME-frc-1.xyz, if it has no positions of its own. Its energies will show whether it belongs."""
    found = [
        path
        for path in folder.iterdir()
        if plain_name(path).startswith(f"{project}-")
        and plain_name(path).endswith("-frc-1.xyz")
        and not existing(folder / f"{project_of(path)}-pos-1.xyz")
    ]
    return found[0] if len(found) == 1 else None
