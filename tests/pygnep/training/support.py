"""Training folders of EMT frames, and errors by calorine."""

import numpy as np
from calorine.calculators import CPUNEP

from pygnep import write_extxyz
from pygnep.training.gnep_in import format_gnep_in


def write_folder(path, keywords, **sets):
    path.mkdir(exist_ok=True)
    for name, frames in sets.items():
        write_extxyz(path / f"{name}.xyz", frames)
    (path / "gnep.in").write_text(format_gnep_in(keywords))
    return path


def calorine_force_rmse(potential, frames):
    misses = [CPUNEP(str(potential)).get_forces(frame.to_atoms()) - frame.forces for frame in frames]
    return np.sqrt(np.mean(np.concatenate(misses) ** 2))
