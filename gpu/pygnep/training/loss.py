"""The loss reaches the back ends as weights. It is Eq. 9-12 of the paper, or the variant of GPUMD's ``gnep``."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pygnep.backends.interface import Batch, Targets
from pygnep.frames import Frame
from pygnep.training.aimed import aimed_weights, visits_of
from pygnep.training.labelled import LabelledSet
from pygnep.training.phonon_data import rms_force
from pygnep.training.settings import TrainSettings

_SMALLEST_FORCE, _LARGEST_FORCE = 0.05, 0.95
"""Beyond these RMS forces, in eV/angstrom, a frame's weight stays the same."""
_BOOST_SPAN = (0.5, 0.8)
"""``final_boost`` sets in between these shares of the epochs. Energies that weigh much from the start spoil forces."""


def force_weights(frames: Sequence[Frame]) -> np.ndarray:
    """Returns a weight for each frame that falls from 3 to 0.3 as its RMS force grows."""
    forces = np.clip([rms_force([frame]) for frame in frames], _SMALLEST_FORCE, _LARGEST_FORCE)
    return 0.3 / (_SMALLEST_FORCE + forces)


def frame_weights(settings: TrainSettings, data: LabelledSet) -> np.ndarray:
    """Returns the weight of each frame's squared error in energy or virial per atom."""
    weights = np.array([frame.weight for frame in data.frames], float)
    return weights * data.sizes if settings.loss_weighting == "gpumd" else weights


def make_targets(settings: TrainSettings, data: LabelledSet, offsets: np.ndarray, precision: str) -> Targets:
    """Returns the weights, and the labels less the fixed terms, which is what the networks must learn."""
    energy, forces, virial = data.reference.minus(data.fixed_terms(offsets))
    per_frame = given = frame_weights(settings, data)
    per_atom = np.repeat(per_frame / data.sizes**2 if settings.loss_weighting == "gpumd" else per_frame, data.sizes)
    if settings.weight_by_force:
        weights = force_weights(data.frames)
        # Aimed frames see to the small forces, and hot frames would only lose.
        if not _has_aims(settings, data):
            # Their mean is 1, so that the lambdas keep their balance.
            per_atom = per_atom * np.repeat(weights / np.average(weights, weights=data.sizes), data.sizes)
        # A defect's energy and an elastic constant are small differences between cold frames.
        per_frame = per_frame * weights**2 / np.mean(weights**2)
    per_virial = per_frame * data.has_virial
    if _has_aims(settings, data):
        least_energy, least_force, least_virial = given * aimed_weights(data.frames)
        visits = _visits(settings, data)
        per_atom = np.maximum(per_atom, np.repeat(least_force, data.sizes)) / np.repeat(visits, data.sizes)
        per_virial = np.maximum(per_virial, data.has_virial * least_virial / settings.final_boost[1]) / visits
        per_frame = np.maximum(per_frame, least_energy / settings.final_boost[0]) / visits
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
        virial_weight=rounded(per_virial),
        shear_weight=settings.lambda_shear**2,
        huber=(huber / 10, huber, huber / 2),
    )


def make_batches(settings: TrainSettings, data: LabelledSet, order: np.ndarray, epoch: int = 0) -> list[Batch]:
    """Cuts the frames, in this order, into batches whose sizes differ by one at most. ``epoch`` counts from 0."""
    progress = np.interp(epoch / max(settings.epoch, 1), _BOOST_SPAN, (0, 1))
    lambda_e, lambda_v = np.power(settings.final_boost, progress) * (settings.lambda_e, settings.lambda_v)
    count = batches_per_epoch(settings, len(order))
    edges = np.arange(count + 1) * len(order) // count
    frames = np.diff(edges)
    atoms = np.add.reduceat(data.sizes[order], edges[:-1])
    virials = np.add.reduceat(data.has_virial[order].astype(int), edges[:-1])
    factors = zip(
        (lambda_e / frames).tolist(),
        (settings.lambda_f / 3 / (frames if settings.loss_weighting == "gpumd" else atoms)).tolist(),
        (lambda_v / 6 / np.maximum(virials, 1)).tolist(),
        strict=True,
    )
    batches = [order[start:end] for start, end in pairwise(edges.tolist())]
    if _has_aims(settings, data):
        batches = _with_visits(batches, _visits(settings, data))
    return [Batch(*each) for each in zip(batches, factors, strict=True)]


def _with_visits(batches: list[np.ndarray], visits: np.ndarray) -> list[np.ndarray]:
    """Adds each frame's further visits to the batches that follow its own at even steps."""
    more: list[list[int]] = [[] for _ in batches]
    for own, batch in enumerate(batches):
        for frame in batch[visits[batch] > 1].tolist():
            for step in range(1, times := int(visits[frame])):
                more[(own + step * len(batches) // times) % len(batches)].append(frame)
    return [np.concatenate([batch, np.array(added, np.int64)]) for batch, added in zip(batches, more, strict=True)]


def _has_aims(settings: TrainSettings, data: LabelledSet) -> bool:
    return settings.recipe == "tuned" and settings.loss_weighting == "paper" and bool(data.is_aimed.any())


def _visits(settings: TrainSettings, data: LabelledSet) -> np.ndarray:
    return visits_of(data.is_aimed, data.sizes, batches_per_epoch(settings, len(data.frames)))


def batches_per_epoch(settings: TrainSettings, frames: int) -> int:
    return -(-frames // settings.batch)
