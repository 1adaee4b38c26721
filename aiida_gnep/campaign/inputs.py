"""From a checked campaign to the input nodes of its WorkChain."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.calculations.base import check_options
from aiida_gnep.calculations.codes import LOCAL_COMPUTER, find_code, local_code, local_dft_code
from aiida_gnep.campaign.checks import CheckedData, existing_file, varied
from aiida_gnep.campaign.continuation import paid_for
from aiida_gnep.campaign.file import Campaign
from aiida_gnep.campaign.gpumd import check_gpumd_inputs
from aiida_gnep.campaign.labels import decided_reference
from aiida_gnep.campaign.schema import ActiveLearningBlock, ReferenceBlock
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.files import dataset_from_files
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import frame_key
from aiida_gnep.engines import DFT_CODES
from aiida_gnep.labelling.engine import check_engine_inputs, engine_inputs, engine_of
from aiida_gnep.labelling.merge import require_one_level
from aiida_gnep.protocols import load_protocol, merge
from aiida_gnep.workflows.committee import committee_inputs, seed_list
from aiida_gnep.workflows.validate_inputs import validation_inputs
from pygnep.active.settings import LoopSettings
from pygnep.formats.nep_txt import format_nep
from pygnep.formats.reading import ReadOptions
from pygnep.frames import Frame
from pygnep.model import ELEMENTS, cut_to_elements
from pygnep.structures.starting import Recipe

_MOST_LOCAL_JOBS, _MOST_QUEUED_JOBS = 8, 20


def campaign_inputs(
    campaign: Campaign, data: CheckedData, code: orm.AbstractCode | None = None, earlier: orm.ProcessNode | None = None
) -> dict[str, Any]:
    """Checks what needs the profile, then stores the files. ``code`` is used unless the campaign names one."""
    settings, folder = campaign.settings, campaign.folder
    compute, reference, loop = settings.compute, data.reference, settings.active_learning
    with campaign.at("compute", "code"):
        code = find_code(compute.code) if compute.code else code or local_code()
    options = {**compute.options, **({"threads": compute.threads} if compute.threads else {})}
    with campaign.at("compute", "options"):
        check_options(options, code.computer)
    cap = compute.max_concurrent or _default_cap(code.computer, options.get("threads", 1), compute.device)

    overrides = {"device": compute.device, "options": options, "max_concurrent": cap, **_training_overrides(campaign)}
    with campaign.at("training"):
        inputs: dict[str, Any] = {"committee": committee_inputs(code, settings.protocol, overrides)}
    if settings.training.initial_model:
        path = existing_file(folder, settings.training.initial_model)
        inputs["committee"]["initial_potential"] = PotentialData.from_file(path)

    mixed = campaign.settings.allows_mixed_levels
    if reference is not None:
        with campaign.at("reference"):
            inputs["reference"] = reference_inputs(
                reference, folder, settings.protocol, code, options, compute.device, data.elements
            )
            inputs["reference"] = decided_reference(inputs["reference"], data, earlier)
        inputs["check_precision"] = orm.Bool(reference.check_precision)
    if not mixed:
        with campaign.at("data"):
            _check_levels(data, inputs.get("reference"), makes_data=bool(loop or (reference and reference.makes_data)))
    with campaign.at("validation"):
        inputs["validation"] = validation_inputs(
            settings.validation,
            code,
            folder,
            settings.protocol,
            options,
            data.elements,
            compute.device,
            cap,
            data.cases,
        )
    if "one_job" in inputs["committee"]:
        inputs["validation"]["one_job"] = inputs["committee"]["one_job"]
    if compute.one_job is False:
        inputs["validation"]["one_job"] = orm.Bool(False)
    if loop is not None:
        with campaign.at("active_learning"):
            inputs["active_learning"] = loop_inputs(loop, code, folder, options, cap, settings.read_options)
    check_gpumd_inputs(campaign, data, inputs)

    if settings.training.prior:
        whole = PotentialData.from_file(existing_file(folder, settings.training.prior))
        inputs["committee"]["prior"] = cut_potential(whole, orm.List(sorted(data.elements, key=ELEMENTS.index)))
    inputs |= {f"{split}_set": checked.store(mixed) for split, checked in data.sets.items()}
    if reference is not None and reference.makes_data:
        inputs["structures"] = starting_structures(reference, folder, settings.read_options, earlier)
    if compute.clean_workdir:
        inputs["clean_workdir"] = orm.Bool(True)
    return inputs | {"allow_mixed_levels": orm.Bool(mixed), "metadata": {"label": settings.name}}


@calcfunction
def cut_potential(potential: PotentialData, elements: orm.List) -> PotentialData:
    """For structures of those elements, it predicts the same."""
    return PotentialData.from_text(format_nep(cut_to_elements(potential.get_model(), elements.get_list())))


def _check_levels(data: CheckedData, reference: Mapping[str, Any] | None, makes_data: bool) -> None:
    labelled = [checked for checked in data.sets.values() if not checked.unlabelled]
    for checked in labelled:
        require_one_level(checked.levels)
    levels = [checked.levels[0] for checked in labelled]
    if reference is not None and (makes_data or len(labelled) < len(data.sets)):
        require_one_level([*levels, engine_of(reference).level])
    else:
        require_one_level([level for level in levels if level is not None])


def _training_overrides(campaign: Campaign) -> dict[str, Any]:
    training = campaign.settings.training
    seeds = training.seeds or load_protocol("committee", campaign.settings.protocol)["seeds"]
    return {
        "seeds": seed_list(seeds, 1 if training.seed is None else training.seed),
        "parameters": training.keywords,
        **training.model_dump(include={"validation_fraction", "split_seed", "refit", "distil"}, exclude_none=True),
        **campaign.settings.compute.model_dump(include={"one_job"}, exclude_none=True),
    }


def _default_cap(computer: orm.Computer | None, threads: int, device: str) -> int:
    if computer is not None and computer.scheduler_type != "core.direct":
        return _MOST_QUEUED_JOBS
    # With no queue, every job starts at once, and most machines have one GPU for them to wait for.
    if device == "cuda":
        return 1
    if computer is None or computer.label != LOCAL_COMPUTER:
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(max(1, cores // threads), _MOST_LOCAL_JOBS)


def reference_inputs(
    block: ReferenceBlock,
    folder: Path,
    protocol: str | None,
    pygnep_code: orm.AbstractCode,
    options: dict[str, Any] | None = None,
    device: str = "auto",
    elements: list[str] | None = None,
) -> dict[str, Any]:
    """The inputs of LabelWorkChain, but for the structures. ``options`` and ``device`` go with ``pygnep_code``."""
    overrides, job_options = block.engine_overrides, block.options
    if block.code:
        code = find_code(block.code)
    elif block.engine in DFT_CODES:
        code = local_dft_code(block.engine)
    else:
        code, overrides = pygnep_code, {"device": device, **overrides}
        job_options = merge(options or {}, block.options)
    teacher = block.teacher(folder)
    potential = PotentialData.from_file(teacher) if teacher else None
    inputs = engine_inputs(code, block.engine, block.protocol or protocol, overrides, job_options, potential)
    check_engine_inputs(inputs, elements or [])
    if block.engine not in DFT_CODES:
        check_options(job_options, code.computer)
    queued = code.computer is not None and code.computer.scheduler_type != "core.direct"
    return {
        **inputs,
        "max_concurrent": orm.Int(block.max_concurrent or (_MOST_QUEUED_JOBS if queued else 2)),
        "max_failed_fraction": orm.Float(block.max_failed_fraction),
        "reuse": orm.Bool(block.reuse),
    }


def starting_structures(
    block: ReferenceBlock, folder: Path, reading: ReadOptions | None = None, earlier: orm.ProcessNode | None = None
) -> DatasetData | None:
    """Stores the files, and the structures made from them. Call ``check_reference`` first."""
    if not block.makes_data:
        return None
    crystals = [dataset_from_files([folder / crystal.structure], options=reading) for crystal in block.crystals]
    recipes = [crystal.model_dump(exclude={"structure"}) for crystal in block.crystals]
    sources: dict[str, Any] = {f"crystal_{number}": crystal for number, crystal in enumerate(crystals)}
    if block.structures:
        sources["given"] = dataset_from_files([folder / name for name in block.structures], options=reading)
    if earlier is not None:
        kept = [paid_for(earlier, crystal, recipe) for crystal, recipe in zip(crystals, recipes, strict=True)]
        if any(indices for each in kept for indices in each.values()):
            sources |= {"earlier": earlier.inputs.structures, "kept": orm.List(kept)}
    return make_structures(orm.List(recipes), **sources)


@calcfunction
def make_structures(recipes: orm.List, kept: orm.List | None = None, **sources: DatasetData) -> DatasetData:
    """The ``given`` frames, then the variations of each ``crystal_<N>``. Crystals share dimers, which come once.

    ``kept`` has, for each crystal and kind, the frames of ``earlier`` that take the place of its first variations.
    """
    made: dict[str, Frame] = {}
    earlier = sources["earlier"].get_frames() if kept else []
    for number, recipe in enumerate(recipes.get_list()):
        waiting = {kind: list(indices) for kind, indices in kept[number].items()} if kept else {}
        for new in varied(sources[f"crystal_{number}"].get_frames(), Recipe(**recipe)):
            indices = waiting.get(new.info["config_type"])
            frame = replace(earlier[indices.pop(0)], origin=new.origin) if indices else new
            made.setdefault(frame_key(frame, moments=frame.moments), frame)
    given = sources["given"].get_frames() if "given" in sources else []
    return DatasetData.from_frames([*given, *made.values()])


def loop_inputs(
    block: ActiveLearningBlock,
    code: orm.AbstractCode,
    folder: Path,
    options: Mapping[str, Any],
    cap: int,
    reading: ReadOptions | None = None,
) -> dict[str, Any]:
    """The ``active_learning`` namespace. ``options`` go with ``code``, which is that of the committee."""
    engine, engine_options = block.code_and_options(code, options)
    check_options(engine_options, engine.computer)
    return {
        "structures": dataset_from_files([folder / name for name in block.structures], options=reading),
        "settings": orm.Dict(block.model_dump(mode="json", include=set(LoopSettings.model_fields))),
        "code": engine,
        "options": orm.Dict(engine_options),
        "max_concurrent": orm.Int(cap),
    }
