"""CP2K's labels with nothing set: their errors against converged ones, and their cost against GPW at 250 Ry.

The jobs run in the AiiDA profile of AIIDA_PATH. The errors are of two rattled cells that the test of precision has
not seen, and the converged labels use plain GPW, so that they share no approximation with GAPW.
"""

import re
from argparse import ArgumentParser
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from ase import Atoms, units
from ase.build import bulk

from aiida_gnep import local_cp2k_code, run_locally
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.profile import load_or_create_profile
from aiida_gnep.workflows.label import LabelWorkChain
from aiida_gnep.workflows.tree import called_by_label
from pygnep.frames import Frame

UNREFINED = {"method": "gpw", "refine": []}
CRYSTALS = {
    "Si": (bulk("Si", a=5.46), {"cutoff": 500, "kpoints_spacing": 0.017}),
    "Si8": (bulk("Si", a=5.46, cubic=True), {"cutoff": 500, "kpoints_spacing": 0.024}),
    "NaCl": (bulk("NaCl", "rocksalt", 5.66), {"cutoff": 3000, "kpoints_spacing": 0.04}),
    "MgO": (bulk("MgO", "rocksalt", 4.25), {"cutoff": 3000, "kpoints_spacing": 0.042}),
    "Al": (bulk("Al", a=4.04).repeat((2, 1, 1)), {"cutoff": 1000, "kpoints_spacing": 0.017}),
}
"""Each with the settings of its converged labels."""
_TIMED = {"prepend_text": 'trap "times > cpu.txt" EXIT'}


def rattled(atoms: Atoms, seed: int) -> Frame:
    atoms = atoms.copy()
    atoms.rattle(0.08, seed=seed)
    return Frame.from_atoms(atoms)


def label(frames: Sequence[Frame], overrides: Mapping[str, Any]) -> orm.ProcessNode:
    structures = DatasetData.from_frames(frames)
    builder = LabelWorkChain.get_builder_from_protocol(local_cp2k_code(), structures, "cp2k", None, overrides, _TIMED)
    builder.max_concurrent = orm.Int(1)
    return run_locally(builder)


def cpu_seconds(frames: Sequence[Frame]) -> float:
    """Of the jobs that gave these labels."""
    folders = (Path(orm.load_node(frame.info["calculation"]).get_remote_workdir()) for frame in frames)
    times = (re.findall(r"(\d+)m([\d.]+)s", (folder / "cpu.txt").read_text()) for folder in folders)
    return sum(60 * float(minutes) + float(seconds) for each in times for minutes, seconds in each)


def errors(frames: Sequence[Frame], converged: Sequence[Frame]) -> str:
    pairs = list(zip(frames, converged, strict=True))
    force = max(np.sqrt(np.mean((one.forces - other.forces) ** 2)) for one, other in pairs)
    stress = max(np.abs(one.virial - other.virial).max() / one.volume / units.GPa for one, other in pairs)
    return f"{1000 * force:.1f} meV/A, {stress:.2f} GPa"


def measure(name: str) -> None:
    atoms, fine = CRYSTALS[name]
    frames = [rattled(atoms, seed) for seed in (11, 12)]
    runs = [label(frames, overrides) for overrides in ({}, UNREFINED, {**UNREFINED, "rel_cutoff": 60, **fine})]
    default, unrefined, converged = (run.outputs.dataset.get_frames() for run in runs)
    test = called_by_label(runs[0])["precision"]
    trials = [node.outputs.dataset.get_frames()[0] for node in test.called if node.process_label == "LabelWorkChain"]
    each = cpu_seconds(default) / len(frames)
    print(
        f"{name}: {runs[0].outputs.dataset.level_of_theory.get('method', 'gpw')} {test.outputs.precision['refined']}\n"
        f"  nothing set: {errors(default, converged)}; GPW at 250 Ry: {errors(unrefined, converged)}\n"
        f"  a label takes {each:.0f} CPU s, {cpu_seconds(default) / cpu_seconds(unrefined):.2f} times as long; "
        f"the test costs {cpu_seconds(trials) / each:.1f} labels",
        flush=True,
    )


if __name__ == "__main__":
    options = ArgumentParser(description=__doc__)
    options.add_argument("--only", choices=list(CRYSTALS), nargs="+", default=list(CRYSTALS))
    names = options.parse_args().only
    load_or_create_profile()
    for crystal in names:
        measure(crystal)
