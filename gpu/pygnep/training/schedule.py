"""The learning rate follows Eq. 17 of the paper, with GPUMD's optional restarts."""

import math

from pygnep.training.settings import TrainSettings

_RESTART_DEFAULTS = (1, 10, 2.0, 0.8)


def learning_rate(settings: TrainSettings, step: int, steps_per_epoch: int) -> float:
    """Returns the learning rate at ``step``, which counts from 0."""
    restarts, *values = settings.lr_cos_restart
    warm_epochs, period, growth, decay = values if restarts and values else _RESTART_DEFAULTS
    peak, floor = settings.start_lr, min(settings.stop_lr, settings.start_lr)
    start, total = warm_epochs * steps_per_epoch, settings.epoch * steps_per_epoch
    if step < start:
        return floor + step / start * (peak - floor)
    end: float = total
    if restarts:
        length = period * steps_per_epoch
        while (end := min(start + max(int(length), 1), total)) <= step and end < total:
            start, length, peak = end, length * growth, max(peak * decay, floor)
    return floor + (peak - floor) * (1 + math.cos(math.pi * (step - start) / (end - start))) / 2
