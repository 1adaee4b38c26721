"""Checks the datasets that a WorkChain is given."""

from collections.abc import Mapping
from typing import Any

from aiida_gnep.calculations.ports import problem_of
from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.data.dataset import DatasetData, has_one_known_level
from pygnep.inspection.soundness import Source, require_sound, sources_in
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.splitting import frames_to_fit

_TRAINING_PORTS = ("train_set", "structures")
_Sources = Mapping[str, list[Source]]
_SOUND: set[tuple[object, ...]] = set()
"""AiiDA validates a process's inputs more than once, and a campaign hands its sets on to its committee."""


def training_elements(inputs: Mapping[str, Any]) -> list[str]:
    """Returns the elements that a campaign with these inputs trains on, or judges a potential for."""
    ports = [name for name in (*_TRAINING_PORTS, "potential") if name in inputs]
    return list(dict.fromkeys(each for name in ports for each in inputs[name].elements))


def problem_with_data(inputs: Mapping[str, Any]) -> str | None:
    """Returns the message of ``check_data`` for the validator of a campaign's ports."""
    parameters = inputs.get("committee", {}).get("parameters")
    return problem_of(check_data, inputs, parameters.get_dict() if parameters else {})


def check_data(inputs: Mapping[str, Any], keywords: Mapping[str, Any], known: _Sources | None = None) -> None:
    """Raises InputError for data that training with these keywords would refuse, before any label is computed."""
    sets = {split: inputs[f"{split}_set"] for split in SPLITS if f"{split}_set" in inputs}
    virials = settings_from_mapping(keywords, "parameters").lambda_v > 0
    require_sound_sets({split: node for split, node in sets.items() if node.is_labelled}, virials, known)
    if not inputs.get("previous"):
        training = [frame for name in _TRAINING_PORTS if name in inputs for frame in inputs[name].get_frames()]
        frames_to_fit({"train": training} | {split: sets[split].get_frames() for split in sets if split != "train"})


def require_sound_sets(sets: Mapping[str, DatasetData], virials: bool, known: _Sources | None = None) -> None:
    """Raises InputError for a fault that the labels of these sets, given by split, prove.

    ``known`` has the sources of some of the datasets by UUID, where more is known of them than their frames say.
    """
    key = (virials, known is None, *(node.content_hash for node in sets.values()))
    if key not in _SOUND:
        sources = [
            source
            for split, node in sets.items()
            for source in (known or {}).get(node.uuid) or sources_of(node, f"the {split} set")
        ]
        require_sound(sources, virials=virials)
        _SOUND.add(key)


def sources_of(dataset: DatasetData, name: str) -> list[Source]:
    """Groups the frames by source. The runs of one level of theory are one source, however many files they are in."""
    frames = dataset.get_frames()
    return [Source(name, frames)] if has_one_known_level([dataset]) else sources_in(frames, name)
