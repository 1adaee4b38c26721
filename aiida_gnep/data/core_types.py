"""Converts between frames and AiiDA's own node types, which other plugins give and take."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from aiida import orm
from aiida.common import LinkType
from ase.data import atomic_numbers, chemical_symbols
from ase.stress import voigt_6_to_full_3x3_stress

from aiida_gnep.engines import ENGINES, engine_of_calculation
from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.frames import Frame
from pygnep.simulation.results import RunResult
from pygnep.validation.check import Bands

_KIND = re.compile(r"([A-Z][a-z]?)(?:[\d_].*)?")
_LABEL_SHAPES: dict[str, list[tuple[int, ...]]] = {"energies": [()], "forces": [(-1, 3)], "stress": [(6,), (3, 3)]}
_MOST_ATOMS_IN_A_CUBIC_ANGSTROM = 4


def name_of(node: orm.Node) -> str:
    """Returns what a message calls a node."""
    return f"{type(node).__name__} {node.label or node.uuid}"


def calculation_behind(trajectory: orm.TrajectoryData) -> orm.CalcJobNode | None:
    """Returns the job whose parser made this trajectory, or one that calcfunctions made it of."""
    maker: Any = trajectory.creator if trajectory.is_stored else None
    if maker is None or isinstance(maker, orm.CalcJobNode):
        return maker
    parts: list[Any] = maker.base.links.get_incoming(orm.TrajectoryData, LinkType.INPUT_CALC).all_nodes()
    return next(filter(None, map(calculation_behind, parts)), None)


def trajectory_frames(trajectory: orm.TrajectoryData) -> list[Frame]:
    """Returns a trajectory's frames.

    The arrays ``energies``, ``forces`` and ``stress`` are their labels, in ASE's units and signs. Those of a job's
    trajectory are left out, since each plugin has its own units.
    """
    name, job = name_of(trajectory), calculation_behind(trajectory)
    arrays = dict(trajectory.get_iterarrays())
    if not len(positions := np.asarray(arrays.get("positions", ()), float)):
        raise InputError(f"{name} has no frames.")
    numbers = np.array([_atomic_number(kind, name) for kind in trajectory.symbols])
    cells = np.asarray(arrays.get("cells", np.zeros((len(positions), 3, 3))), float)
    pbc = np.array(trajectory.base.attributes.get("pbc", None) or ["cells" in arrays] * 3, bool)
    engine = engine_of_calculation(job.process_type) if job and job.pk == trajectory.creator.pk else None
    if engine and ENGINES[engine].fractional_trajectory:
        positions = positions @ cells
    if len(numbers) > _MOST_ATOMS_IN_A_CUBIC_ANGSTROM and np.ptp(positions[0], axis=0).max() < 1.1:
        raise InputError(f"{name}: its positions look like fractions of the cell. Give them in angstrom.")
    labels = {} if job else _labels_in(arrays, len(positions), name)
    frames = []
    for index, cell in enumerate(cells):
        energy, forces, stress = (labels[key][index] if key in labels else None for key in _LABEL_SHAPES)
        if stress is not None and stress.shape == (6,):
            stress = voigt_6_to_full_3x3_stress(stress)
        virial = None if stress is None else -stress * abs(np.linalg.det(cell))
        info = {"time_fs": f"{1000 * arrays['times'][index]:.10g}"} if "times" in arrays else {}
        energy, origin = None if energy is None else float(energy), f"{name}, frame {index + 1}"
        frames.append(
            check_frame(Frame(numbers, positions[index], cell, pbc, energy, forces, virial, info=info, origin=origin))
        )
    return frames


def _atomic_number(kind: str, owner: str) -> int:
    if not (match := _KIND.fullmatch(kind)) or not atomic_numbers.get(match[1]):
        raise InputError(f"{owner}: '{kind}' is no element. Give chemical symbols, such as Fe or Fe1.")
    return atomic_numbers[match[1]]


def _labels_in(arrays: dict[str, np.ndarray], frames: int, owner: str) -> dict[str, np.ndarray]:
    labels = {key: np.asarray(arrays[key], float) for key in _LABEL_SHAPES if key in arrays}
    for key, values in labels.items():
        shapes = [
            (frames, *(arrays["positions"].shape[1] if n < 0 else n for n in each)) for each in _LABEL_SHAPES[key]
        ]
        if values.shape not in shapes:
            raise InputError(f"{owner}: its array '{key}' has the shape {values.shape}. Give it {shapes[-1]}.")
    return labels


def structure_node(frame: Frame) -> orm.StructureData:
    return orm.StructureData(ase=frame.to_atoms())


def trajectory_node(run: RunResult) -> orm.TrajectoryData:
    """Returns the frames that a run dumped, with times in ps. Predictions are named so that none passes for a label."""
    rows, node = run.frames, orm.TrajectoryData()
    node.set_trajectory(
        [chemical_symbols[number] for number in run.numbers],
        np.asarray(rows["positions"], float),
        cells=np.asarray(rows["cell"], float),
        times=rows["time"] / 1000,
        velocities=np.asarray(1000 * rows["velocities"], float) if "velocities" in rows else None,
        pbc=run.pbc.tolist(),
    )
    for column, array in (("energy", "predicted_energies"), ("forces", "predicted_forces")):
        if column in rows:
            node.set_array(array, rows[column])
    node.base.attributes.set_many({"units|positions": "A", "units|times": "ps", "units|velocities": "A/ps"})
    return node


def bands_node(bands: Bands) -> orm.BandsData:
    """Returns phonon bands in THz. Imaginary frequencies are negative."""
    node = orm.BandsData()
    node.set_cell(bands.cell)
    node.set_kpoints(np.array(bands.points), labels=_distinct(bands.labels))
    node.set_bands(np.array(bands.frequencies), units="THz")
    return node


def _distinct(labels: Sequence[tuple[int, str]]) -> list[tuple[int, str]]:
    """AiiDA's plots know the centre of the zone as GAMMA, and a point has one label."""
    return list({index: label.replace("Γ", "GAMMA") for index, label in labels}.items())
