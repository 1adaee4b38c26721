"""Reads every file that a campaign names, and checks that they go together. Nothing is stored yet."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent

from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.campaign.file import Campaign
from aiida_gnep.campaign.schema import ActiveLearningBlock, Crystal, ReferenceBlock, Source
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.dft_nodes import imported_level
from aiida_gnep.data.files import dataset_from_files
from aiida_gnep.labelling.merge import merge_datasets
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.workflows.campaign_labels import explored_cells
from aiida_gnep.workflows.campaign_references import can_compute
from aiida_gnep.workflows.given_data import sources_of
from aiida_gnep.workflows.validate_inputs import Case, check_validation
from pygnep.active.exploration import starting_cells
from pygnep.errors import InputError, suggestion
from pygnep.formats.nep_txt import read_nep
from pygnep.formats.readers import read_frames, read_sources
from pygnep.formats.reading import Reading, ReadOptions
from pygnep.frames import Frame, elements_of
from pygnep.inspection.soundness import Source as LabelSource
from pygnep.inspection.soundness import require_sound, sources_at
from pygnep.structures.starting import Recipe, variations
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.inputs import check_agreement
from pygnep.training.splitting import frames_to_fit
from pygnep.validation.table import CASE_CHECKS

_BESIDE_A_PRIOR = {"strained": 4, "rattled": 2, "vacancies": 0, "surfaces": 0, "dense": 0, "dimers": 0}
"""The starting structures of a loop whose prior explores first, and finds better ones."""

logger = logging.getLogger(__name__)


@dataclass
class CheckedSet:
    """A train, validation or test set that has been read, but not stored."""

    frames: list[Frame] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    nodes: list[DatasetData] = field(default_factory=list)
    levels: list[dict[str, Any] | None] = field(default_factory=list)
    options: ReadOptions | None = None
    reading: Reading | None = None
    sources: list[LabelSource] = field(default_factory=list)

    @property
    def unlabelled(self) -> list[Frame]:
        return [frame for frame in self.frames if frame.energy is None or frame.forces is None]

    def add_node(self, node: DatasetData) -> None:
        self.nodes.append(node)
        self.frames = [*self.frames, *node.get_frames()]
        self.sources += sources_of(node, f"dataset {node.label or node.uuid}")
        self.levels.append(node.level_of_theory)

    def store(self, allow_mixed_levels: bool) -> DatasetData:
        parts = list(self.nodes)
        if self.paths:
            read = dataset_from_files(
                self.paths, options=self.options, allow_mixed_levels=allow_mixed_levels, reading=self.reading
            )
            parts.insert(0, read)
        return parts[0] if len(parts) == 1 else merge_datasets(parts, allow_mixed_levels)


@dataclass(frozen=True)
class CheckedData:
    sets: dict[str, CheckedSet]
    elements: list[str]
    reference: ReferenceBlock | None
    """With the crystals that a loop starts from, if it has no other data."""
    cases: dict[str, dict[str, Case]]
    to_label: list[Frame] = field(default_factory=list)
    """All that the reference method will be given or, for dynamics, what that starts from."""


def needs_profile_to_check(campaign: Campaign) -> bool:
    return any(source.dataset for split in SPLITS for source in getattr(campaign.settings.data, split))


def check_files(campaign: Campaign, given: Mapping[str, DatasetData] | None = None) -> CheckedData:
    """Reads every file that the campaign names, and raises InputError unless they go together."""
    settings, given = campaign.settings, given or {}
    sets = {}
    for split in SPLITS:
        with campaign.at("data", split):
            checked = _read_set(campaign, getattr(settings.data, split))
            if split in given:
                checked.add_node(given[split])
            if checked.frames:
                _check_labels(checked, can_label=settings.reference is not None)
                sets[split] = checked
    training = sets["train"].frames if "train" in sets else []
    elements = elements_of(training)
    reference, loop = settings.reference, settings.active_learning
    with campaign.at("active_learning", "structures"):
        cells = _loop_cells(loop, campaign.folder, settings.read_options) if loop else []
    to_label = [frame for checked in sets.values() for frame in checked.unlabelled]
    to_label += explored_cells(cells, loop) if loop else []
    if reference is not None:
        if loop and not (elements or reference.makes_data):
            recipe = loop.model_dump(include={"atoms", "seed", "min_distance"})
            recipe |= _BESIDE_A_PRIOR if settings.training.prior else {}
            crystals = [Crystal(structure=name, **recipe) for name in loop.structures]
            reference = reference.model_copy(update={"crystals": crystals})
        with campaign.at("reference"):
            made = _starting_frames(reference, campaign.folder, settings.protocol, settings.read_options)
        elements += [element for element in elements_of(made) if element not in elements]
        to_label, training = [*to_label, *made], [*training, *made]
    if not elements:
        raise InputError(
            f"{campaign.place(('data',))}: there is nothing to train on. Give data: {{train: FILE}}, "
            "or a reference block with structures or crystals."
        )
    for split, checked in sets.items():
        with campaign.at("data", split):
            _require_elements(elements_of(checked.frames), elements, "The training data")
    with campaign.at("active_learning", "structures"):
        _require_elements(
            elements_of(cells), elements, "The training data", " Add it under reference: {crystals: ...}."
        )
    _check_training(campaign, elements, "validation" in sets)
    with campaign.at("data"):
        virials = settings_from_mapping(settings.training.keywords, "training").lambda_v > 0
        labelled = (checked for checked in sets.values() if not checked.unlabelled)
        require_sound([source for checked in labelled for source in checked.sources], virials=virials)
        frames_to_fit({split: checked.frames for split, checked in sets.items()} | {"train": training})
    with campaign.at("validation"):
        cases = check_validation(
            settings.validation, campaign.folder, settings.protocol, elements, settings.read_options
        )
    to_label += _reference_frames(cases, reference.engine) if reference else []
    return CheckedData(sets, elements, reference, cases, to_label)


def _reference_frames(cases: Mapping[str, Mapping[str, Case]], engine: str) -> list[Frame]:
    frames = []
    for kind, named in cases.items():
        for case in (case for case in named.values() if not case.has_reference):
            how = CASE_CHECKS[kind].reference(read_frames(case.files["structure"][0], case.reading)[0], case.settings)
            frames += how.frames if how and can_compute(how, engine) else []
    return frames


def _read_set(campaign: Campaign, sources: list[Source]) -> CheckedSet:
    checked = CheckedSet(options=campaign.settings.read_options)
    if paths := [existing_file(campaign.folder, source.file) for source in sources if source.file is not None]:
        reading, checked.paths = read_sources(paths, checked.options)
        checked.frames = reading.require_frames(paths[0]).frames
        checked.reading, checked.sources = reading, sources_at(checked.paths, checked.frames, checked.options)
        try:
            checked.levels = [imported_level(reading, campaign.settings.allows_mixed_levels)]
        except InputError as error:
            raise InputError(str(error).replace("--allow-mixed-levels", "allow_mixed_levels: true")) from None
        for remark in reading.remarks():
            logger.warning(remark)
    for source in sources:
        if source.file is None:
            checked.add_node(_stored_dataset(source.dataset or ""))
    return checked


def existing_file(folder: Path, name: str) -> Path:
    path = folder / name
    if name and path.exists():
        return path
    neighbours = [other.name for other in path.parent.glob("*")]
    hint = suggestion(path.name, neighbours) or " Paths start from the folder of the campaign file."
    raise InputError(f"there is no file '{path}'.{hint}")


def _stored_dataset(identifier: str) -> DatasetData:
    try:
        node = orm.load_node(identifier)
    except (NotExistent, MultipleObjectsError, ValueError, OverflowError):
        node = None
    if not isinstance(node, DatasetData):
        raise InputError(f"'{identifier}' is not one dataset of this profile. Give the UUID that `import` printed.")
    return node


def _check_labels(checked: CheckedSet, can_label: bool) -> None:
    """Labels are never replaced unasked, so a set has them on every frame or on none."""
    if not (unlabelled := checked.unlabelled):
        return
    first = unlabelled[0]
    missing = " and no ".join(label for label in ("energy", "forces") if getattr(first, label) is None)
    problem = f"{first.origin or 'a frame'} has no {missing}"
    if any(frame.energy is not None or frame.forces is not None for frame in checked.frames):
        raise InputError(
            f"{problem} ({len(unlabelled)} of {len(checked.frames)} frames lack a label). Remove those frames, "
            "or list them under reference: {structures: ...} to have them labelled."
        )
    if not can_label:
        raise InputError(
            f"{problem}. Add a reference block to have the structures labelled or, if the labels are there under "
            "other names, run `pygnep convert` with --energy-key and --forces-key."
        )


def _require_elements(needed: list[str], available: list[str] | tuple[str, ...], owner: str, cure: str = "") -> None:
    if missing := [element for element in needed if element not in available]:
        raise InputError(f"{owner} has no {', '.join(missing)}; it covers {', '.join(available)}.{cure}")


def _check_training(campaign: Campaign, elements: list[str], has_validation_set: bool) -> None:
    training = campaign.settings.training
    settings = settings_from_mapping(training.keywords, "training")
    if settings.patience and training.validation_fraction == 0 and not has_validation_set:
        place = campaign.place(("training", "patience"))
        raise InputError(f"{place}: patience needs validation frames. Remove it, or validation_fraction: 0.")
    if training.initial_model and training.prior:
        raise InputError(
            f"{campaign.place(('training', 'prior'))}: initial_model is always used, and prior only if it measures "
            "better. Keep one of the two."
        )
    if training.distil and training.refit is False:
        raise InputError(
            f"{campaign.place(('training', 'distil'))}: distil is a part of the refit. Remove one of them."
        )
    if name := training.initial_model or training.prior:
        key = "prior" if training.prior else "initial_model"
        with campaign.at("training", key):
            model = read_nep(existing_file(campaign.folder, name))
            _require_elements(elements, model.architecture.elements, name)
        with campaign.at("training", "type"):
            _require_elements(elements, settings.type or elements, "'type'")
        check_agreement(settings.model_copy(update={key: name}), model.architecture, campaign.place(("training", key)))
    if training.initial_model:
        return
    with campaign.at("training", "type"):
        if settings.type and set(settings.type) != set(elements):
            raise InputError(f"type lists {', '.join(settings.type)}, but the data has {', '.join(elements)}.")
        # GPUMD's size limits depend on the elements.
        settings_from_mapping({"type": elements, **training.keywords}, "with this data")


def check_reference(block: ReferenceBlock, folder: Path, protocol: str | None = None) -> list[str]:
    """Reads the files and settings, with no profile. Returns the elements of the starting structures."""
    return elements_of(_starting_frames(block, folder, protocol))


def _starting_frames(
    block: ReferenceBlock, folder: Path, protocol: str | None, reading: ReadOptions | None = None
) -> list[Frame]:
    resolve_settings(block.engine, block.protocol or protocol, block.engine_overrides)
    if teacher := block.teacher(folder):
        read_nep(teacher)
    frames = [frame for name in block.structures for frame in read_frames(folder / name, reading)]
    for crystal in block.crystals:
        frames += varied(read_frames(folder / crystal.structure, reading), crystal)
    return frames


def varied(crystals: list[Frame], recipe: Recipe) -> list[Frame]:
    """Several frames may be the orderings of one disordered crystal, which have the same atoms in the same cell."""
    first = crystals[0]
    for other in crystals[1:]:
        if (
            "ordering" not in other.info
            or sorted(other.numbers) != sorted(first.numbers)
            or (other.cell != first.cell).any()
        ):
            raise InputError(f"{other.origin}: a crystal is one structure. List files of many under structures.")
    return variations(crystals, recipe)


def check_loop(block: ActiveLearningBlock, folder: Path) -> list[str]:
    """Reads the structures, with no profile, and returns their elements."""
    return elements_of(_loop_cells(block, folder))


def _loop_cells(block: ActiveLearningBlock, folder: Path, reading: ReadOptions | None = None) -> list[Frame]:
    frames = [frame for name in block.structures for frame in read_frames(folder / name, reading)]
    return starting_cells(frames, block)
