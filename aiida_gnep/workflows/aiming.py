"""Aims some of a loop's labels at the properties that its checks test."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_gnep.workflows.check import parse_cases
from pygnep.active.settings import LoopSettings
from pygnep.frames import Frame
from pygnep.validation.check import Aim
from pygnep.validation.table import CASE_CHECKS


def aim_of(loop: LoopSettings, round_number: int) -> Aim:
    seed = int(np.random.default_rng([loop.seed, round_number]).integers(2**30))
    return Aim(loop.atoms, min(loop.temperatures), seed)


def planned_training(validation: Mapping[str, Any], aim: Aim) -> dict[tuple[str, str], list[Frame]]:
    """Returns the training cells of each case that has any, by kind and name, before a potential has moved them."""
    return {
        (kind, name): cells
        for kind, cases in parse_cases(validation).items()
        for name, case in sorted(cases.items())
        if (cells := CASE_CHECKS[kind].planned_training(case, aim))
    }
