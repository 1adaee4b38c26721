"""The members of a committee, trained side by side."""

from collections.abc import Sequence

from pygnep.training.trainer import Trainer


def run_epoch_together(trainers: Sequence[Trainer]) -> None:
    """Advances each trainer that has not finished by one epoch, with the results that its ``run_epoch`` would give.

    The trainers share one engine, one architecture and the same ``LabelledSet`` objects.
    """
    for trainer in trainers:
        if not trainer.finished:
            trainer.run_epoch()
