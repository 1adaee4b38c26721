"""The loss reaches the back ends as weights. It is Eq. 9-12 of the paper, or the variant of GPUMD's ``gnep``."""

from itertools import pairwise

import numpy as np

from pygnep.backends.interface import Batch, Targets
from pygnep.training.labelled import LabelledSet
from pygnep.training.settings import TrainSettings


def frame_weights(settings: TrainSettings, data: LabelledSet) -> np.ndarray:
    """Returns the weight of each frame's squared error in energy or virial per atom."""
    weights = np.array([frame.weight for frame in data.frames], float)
    return weights * data.sizes if settings.loss_weighting == "gpumd" else weights


def make_targets(settings: TrainSettings, data: LabelledSet, offsets: np.ndarray, precision: str) -> Targets:
    """Returns the weights, and the labels less the fixed terms, which is what the networks must learn."""
    energy, forces, virial = data.reference.minus(data.fixed_terms(offsets))
    per_frame = frame_weights(settings, data)
    per_atom = np.repeat(per_frame / data.sizes**2 if settings.loss_weighting == "gpumd" else per_frame, data.sizes)
    if settings.type_weight:
        per_atom = per_atom * np.array(settings.type_weight)[data.pairs.types]
    if delta := settings.force_delta:
        per_atom = per_atom * np.sqrt(delta / (delta + np.linalg.norm(data.reference.forces, axis=1)))

    def rounded(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array, precision)

    huber = settings.huber or np.inf
    return Targets(
        energy=rounded(energy),
        forces=rounded(forces),
        virial=rounded(np.where(data.has_virial[:, None], virial, 0)),
        energy_weight=rounded(per_frame),
        force_weight=rounded(per_atom),
        virial_weight=rounded(per_frame * data.has_virial),
        shear_weight=settings.lambda_shear**2,
        huber=(huber / 10, huber, huber / 2),
    )


def make_batches(settings: TrainSettings, data: LabelledSet, order: np.ndarray) -> list[Batch]:
    """Cuts the frames, in this order, into batches whose sizes differ by one at most."""
    count = batches_per_epoch(settings, len(order))
    edges = np.arange(count + 1) * len(order) // count
    frames = np.diff(edges)
    atoms = np.add.reduceat(data.sizes[order], edges[:-1])
    virials = np.add.reduceat(data.has_virial[order].astype(int), edges[:-1])
    factors = zip(
        (settings.lambda_e / frames).tolist(),
        (settings.lambda_f / 3 / (frames if settings.loss_weighting == "gpumd" else atoms)).tolist(),
        (settings.lambda_v / 6 / np.maximum(virials, 1)).tolist(),
        strict=True,
    )
    return [Batch(order[start:end], row) for (start, end), row in zip(pairwise(edges.tolist()), factors, strict=True)]


def batches_per_epoch(settings: TrainSettings, frames: int) -> int:
    return -(-frames // settings.batch)
