"""The check of the labelled datasets that a WorkChain is given."""

from collections.abc import Mapping
from typing import Any

from aiida_gnep.calculations.ports import problem_of
from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.data.dataset import DatasetData, has_one_known_level
from pygnep.inspection.soundness import Source, require_sound, sources_in
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.splitting import frames_to_fit

_SOUND: set[tuple[object, ...]] = set()
"""AiiDA validates a process's inputs more than once, and a campaign hands its sets on to its committee."""


def problem_with_data(inputs: Mapping[str, Any]) -> str | None:
    """For the validator of a campaign's ports, so that no label is paid for beside data that would be refused."""
    sets = {split: inputs[f"{split}_set"] for split in SPLITS if f"{split}_set" in inputs}
    parameters = inputs.get("committee", {}).get("parameters")
    virials = settings_from_mapping(parameters.get_dict() if parameters else {}, "parameters").lambda_v > 0
    labelled = {split: node for split, node in sets.items() if node.is_labelled}
    if problem := problem_of(require_sound_sets, labelled, virials):
        return problem
    has_other_data = "structures" in inputs or inputs.get("previous")
    return (
        None
        if has_other_data
        else problem_of(frames_to_fit, {split: node.get_frames() for split, node in sets.items()})
    )


def require_sound_sets(sets: Mapping[str, DatasetData], virials: bool) -> None:
    """``sets`` are by split. Raises InputError for a fault that their labels prove."""
    key = (virials, *(node.content_hash for node in sets.values()))
    if key not in _SOUND:
        sources = [source for split, node in sets.items() for source in sources_of(node, f"the {split} set")]
        require_sound(sources, virials=virials)
        _SOUND.add(key)


def sources_of(dataset: DatasetData, name: str) -> list[Source]:
    """The runs of one level of theory are one source, however many files they were read from."""
    frames = dataset.get_frames()
    return [Source(name, frames)] if has_one_known_level([dataset]) else sources_in(frames, name)
