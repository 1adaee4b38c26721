"""Rewrites a model in the form that a version of GPUMD evaluates rightly, or says why it has none."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pygnep.formats.nep_txt import format_nep
from pygnep.model import Architecture, Model
from pygnep.simulation.gpumd.inputs import Version


def format_potential(model: Model, version: Version) -> str:
    """Returns the model as nep4, the one kind that every version reads, with the same predictions."""
    if _can_be_padded(model.architecture):
        model = _with_idle_222(model)
    text = format_nep(model)
    # 5.3 has two flags after the first two, of which only 112 is also in later versions.
    return re.sub(r"(?m)^(l_max \d \d \d 1 0) 0 0$", r"\1", text, count=1) if _is_5_3(version) else text


def model_problems(architecture: Architecture, version: Version, written_for: Version | None) -> Iterator[str]:
    """Yields what this GPUMD cannot evaluate. ``written_for`` is None for a nep.txt that was not rewritten."""
    typewise = len(set(architecture.cutoff_radial)) > 1 or len(set(architecture.cutoff_angular)) > 1
    if problem := architecture.gpumd_problem():
        yield f"{problem}."
    if (typewise or (architecture.zbl and architecture.zbl.typewise_factor)) and not version.at_least(4, 7):
        yield f"the potential has a cutoff for each element, which needs GPUMD 4.7, not {version.name}."
    newer = set(architecture.many_body) - {"222", "1111"}
    in_short_form = newer == {"112"} and _is_5_3(version) and written_for and _is_5_3(written_for)
    if newer and not version.at_least(5, 4) and not in_short_form:
        yield f"the potential has many-body terms that need GPUMD 5.4, not {version.name}."
    padded = written_for and _can_be_padded(architecture)
    if architecture.many_body == ("1111",) and not padded and not version.at_least(5, 3):
        yield f"the potential has the term 1111 without 222, which needs GPUMD 5.3, not {version.name}."


def _is_5_3(version: Version) -> bool:
    return version.number[:2] == (5, 3)


def _padded(architecture: Architecture) -> Architecture:
    return replace(architecture, l_max=max(architecture.l_max, 2), many_body=("222", "1111"))


def _can_be_padded(architecture: Architecture) -> bool:
    return architecture.many_body == ("1111",) and not _padded(architecture).gpumd_problem()


def _with_idle_222(model: Model) -> Model:
    """Before 5.3, GPUMD takes the first extra term for 222 whatever the flags say. So it gets one with no weight."""
    old, new = model.architecture, _padded(model.architecture)
    places = [old.descriptor_size - old.n_max[1] - 1] * (new.descriptor_size - old.descriptor_size)
    radial, angular, hidden, output = old.blocks(model.parameters)
    blocks = radial, angular, np.insert(hidden, places, 0.0, axis=1), output
    parameters = np.concatenate([block.ravel() for block in blocks])
    return replace(model, architecture=new, parameters=parameters, scaler=np.insert(model.scaler, places, 0.0))
