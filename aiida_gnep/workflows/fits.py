"""Reads what the job that trained a potential recorded about it."""

from typing import Any

from aiida_gnep.calculations.train import QUANTITIES, SPLITS
from aiida_gnep.data.dataset import fitted_frames
from aiida_gnep.data.potential import PotentialData
from pygnep.validation.accuracy import Accuracy, PredictedSet, measure_accuracy

TRAINING = "aiida.calculations:gnep.train"
JOINT_TRAINING = "aiida.calculations:gnep.committee"

_LOSS_WEIGHTS = {"energy": "lambda_e", "force": "lambda_f", "virial": "lambda_v"}


def result_of(potential: PotentialData, output: str = "result") -> Any:
    """Returns the ``result``, ``loss`` or ``predictions`` of a potential's fit, whether that had its own job or not."""
    job = potential.creator
    assert job is not None
    if job.process_type != JOINT_TRAINING:
        return job.outputs[output]
    return job.outputs[{"result": "results", "loss": "losses"}.get(output, output)][f"seed_{potential.seed}"]


def predicted_sets(potential: PotentialData) -> list[PredictedSet]:
    """Returns the frames of each set with their predictions, or nothing for a potential that came as a file."""
    job = potential.creator
    if job is None or "predictions" not in job.outputs:
        return []
    tables, sets = result_of(potential, "predictions"), fitted_frames(job, result_of(potential)["frames"])
    return [
        PredictedSet(split, sets[split], {quantity: tables.get_array(f"{quantity}_{split}") for quantity in QUANTITIES})
        for split in SPLITS
        if split in sets
    ]


def accuracy_of(potential: PotentialData) -> Accuracy:
    """Returns a potential's errors in the quantities that it was fitted to."""
    if not (sets := predicted_sets(potential)):
        return {}
    settings = result_of(potential)["settings"]
    return measure_accuracy(sets, [quantity for quantity, key in _LOSS_WEIGHTS.items() if settings[key] != 0])
