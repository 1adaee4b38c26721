"""Reads all that a campaign names into unstored nodes, and checks that they go together. It looks up no code."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.calculations.train import SPLITS
from aiida_gnep.campaign.default_checks import with_default_checks
from aiida_gnep.campaign.file import Campaign
from aiida_gnep.campaign.starting import default_crystals, starting_set
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.workflows.check import parse_cases
from aiida_gnep.workflows.drafts import Drafts
from aiida_gnep.workflows.given_data import check_data, training_elements
from aiida_gnep.workflows.round_steps import cells_of
from aiida_gnep.workflows.validate_inputs import read_cases
from pygnep.errors import InputError
from pygnep.formats.nep_txt import format_nep
from pygnep.model import ELEMENTS, cut_to_elements
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.inputs import check_agreement
from pygnep.validation.table import CASE_CHECKS


def read_nodes(campaign: Campaign, earlier: orm.ProcessNode | None = None) -> dict[str, Any]:
    """Returns the datasets, potentials and cases, laid out as the WorkChain's ports. Raises InputError for a mistake.

    ``earlier`` is the campaign that this one continues.
    """
    settings, drafts = campaign.settings, campaign.drafts
    reference, loop = settings.reference, settings.active_learning
    sets = {split: _read_set(campaign, split) for split in SPLITS if getattr(settings.data, split)}
    nodes: dict[str, Any] = {f"{split}_set": dataset for split, dataset in sets.items()}
    if loop is not None:
        with campaign.at("active_learning", "structures"):
            nodes["active_learning"] = {"structures": drafts.structures(loop.structures)}
            cells_of(nodes["active_learning"], loop)
        if loop.candidates:
            with campaign.at("active_learning", "candidates"):
                nodes["active_learning"]["candidates"] = drafts.structures(loop.candidates)
                cells_of(nodes["active_learning"], loop)
    if reference is not None:
        with campaign.at("reference"):
            resolve_settings(reference.engine, reference.protocol or settings.protocol, reference.engine_overrides)
            nodes["reference"] = {"potential": drafts.potential(reference.teacher)} if reference.teacher else {}
            crystals = drafts.each_of(reference.crystals or default_crystals(settings, drafts, earlier))
            if earlier and "structures" in earlier.inputs and reference.structures == (earlier.inputs.structures,):
                nodes["structures"] = earlier.inputs.structures
            if (crystals or (reference.structures and "structures" not in nodes)) and not settings.potential:
                nodes["structures"] = starting_set(drafts, crystals, reference.structures, earlier)
    if settings.potential:
        with campaign.at("potential"):
            nodes["potential"] = drafts.potential(settings.potential)
    if not (elements := training_elements(nodes)):
        raise InputError(
            f"{campaign.place(('data',))}: there is nothing to train on. Give data: {{train: FILE}}, "
            "or a reference block with structures or crystals."
        )
    for split, dataset in sets.items():
        with campaign.at("data", split):
            _require_elements(dataset.elements, elements, "The training data")
    for key, dataset in nodes.get("active_learning", {}).items():
        with campaign.at("active_learning", key):
            fix = " Add it under reference: {crystals: ...}."
            _require_elements(dataset.elements, elements, "The training data", fix)
    nodes["committee"] = {} if settings.potential else _read_start(campaign, elements)
    if not settings.potential:
        with campaign.at("data"):
            check_data(nodes, settings.training.keywords, drafts.label_sources)
    with campaign.at("validation"):
        block, not_checked = with_default_checks(campaign, earlier)
        nodes["validation"] = read_cases(block, drafts, settings.protocol, elements)
    if settings.potential:
        with campaign.at("potential"):
            nodes["potential"] = _part_for(drafts, nodes["potential"], _checked_elements(nodes["validation"]))
    return nodes | ({"not_checked": orm.Dict(not_checked)} if not_checked else {})


def _checked_elements(cases: Mapping[str, Any]) -> set[str]:
    """Returns the elements of the cases. A general potential is judged for these alone."""
    parsed = [(kind, case) for kind, named in parse_cases(cases).items() for case in named.values()]
    if not parsed:
        raise InputError("there is nothing to judge it by. Add a check, such as validation: {eos: [crystal.cif]}.")
    return {symbol for kind, case in parsed for symbol in CASE_CHECKS[kind].sample("", case).frame.symbols}


def _read_set(campaign: Campaign, split: str) -> DatasetData:
    settings = campaign.settings
    with campaign.at("data", split):
        try:
            given = getattr(settings.data, split)
            campaign.drafts.require_readable_labels(given)
            dataset = campaign.drafts.dataset(given, allow_mixed_levels=settings.allows_mixed_levels)
        except InputError as error:
            raise InputError(str(error).replace("--allow-mixed-levels", "allow_mixed_levels: true")) from None
        if not dataset.is_labelled:
            _require_no_labels(dataset, can_label=settings.reference is not None)
    return dataset


def _require_no_labels(dataset: DatasetData, can_label: bool) -> None:
    """Labels are never replaced unasked, so a set has them on every frame or on none."""
    frames = dataset.get_frames()
    unlabelled = [frame for frame in frames if frame.energy is None or frame.forces is None]
    missing = " and no ".join(label for label in ("energy", "forces") if getattr(unlabelled[0], label) is None)
    problem = f"{unlabelled[0].origin or 'a frame'} has no {missing}"
    if any(frame.energy is not None or frame.forces is not None for frame in frames):
        raise InputError(
            f"{problem} ({len(unlabelled)} of {len(frames)} frames lack a label). Remove those frames, "
            "or list them under reference: {structures: ...} to have them labelled."
        )
    if not can_label:
        raise InputError(
            f"{problem}. Add a reference block to have the structures labelled or, if the labels are there under "
            "other names, run `pygnep convert` with --energy-key and --forces-key."
        )


def _read_start(campaign: Campaign, elements: list[str]) -> dict[str, PotentialData]:
    """Returns the committee's ``initial_potential`` or ``prior``, if any, once the model is known to suit the data."""
    training, drafts = campaign.settings.training, campaign.drafts
    settings = settings_from_mapping(training.keywords, "training")
    key = "prior" if training.prior else "initial_model"
    if given := getattr(training, key):
        with campaign.at("training", key):
            potential, name = drafts.potential(given), drafts.name(given)
            _require_elements(elements, potential.elements, name)
        with campaign.at("training", "type"):
            _require_elements(elements, settings.type or elements, "'type'")
        architecture = potential.get_model().architecture
        check_agreement(settings.model_copy(update={key: name}), architecture, campaign.place(("training", key)))
    if training.initial_model:
        return {"initial_potential": potential}
    with campaign.at("training", "type"):
        if settings.type and set(settings.type) != set(elements):
            raise InputError(f"type lists {', '.join(settings.type)}, but the data has {', '.join(elements)}.")
        # GPUMD's size limits depend on the elements.
        settings_from_mapping({"type": elements, **training.keywords}, "with this data")
    if not training.prior:
        return {}
    return {"prior": _cut(drafts, potential, elements)}


def _part_for(drafts: Drafts, potential: PotentialData, elements: set[str]) -> PotentialData:
    return potential if elements == set(potential.elements) else _cut(drafts, potential, elements)


def _cut(drafts: Drafts, potential: PotentialData, elements: Collection[str]) -> PotentialData:
    return drafts.result_of(cut_potential, potential=potential, elements=orm.List(sorted(elements, key=ELEMENTS.index)))


@calcfunction
def cut_potential(potential: PotentialData, elements: orm.List) -> PotentialData:
    """Returns the part of the potential that is for those elements, which predicts the same for their structures."""
    part = PotentialData.from_text(format_nep(cut_to_elements(potential.get_model(), elements.get_list())))
    part.add_to_label(f"a part of {potential.label}" if potential.label else "")
    return part


def _require_elements(needed: Sequence[str], available: Sequence[str], owner: str, fix: str = "") -> None:
    if missing := [element for element in needed if element not in available]:
        raise InputError(f"{owner} has no {', '.join(missing)}; it covers {', '.join(available)}.{fix}")
