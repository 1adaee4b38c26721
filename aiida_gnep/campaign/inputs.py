"""Adds the codes and the settings to a campaign's nodes, which completes the inputs of its WorkChain."""

import os
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_gnep.calculations.base import check_options
from aiida_gnep.calculations.codes import LOCAL_COMPUTER, find_code, local_code, local_dft_code
from aiida_gnep.calculations.resources import for_ranks
from aiida_gnep.campaign.continuation import check_continuation, continued_inputs
from aiida_gnep.campaign.file import Campaign
from aiida_gnep.campaign.labels import check_levels, decided_reference
from aiida_gnep.campaign.md_jobs import check_md_jobs
from aiida_gnep.campaign.schema import SMALL_FAST_FIT, ActiveLearningBlock, CampaignSettings
from aiida_gnep.engines import DFT_CODES
from aiida_gnep.labelling.engine import check_engine_inputs, engine_inputs
from aiida_gnep.protocols import load_protocol, merge
from aiida_gnep.workflows.committee import committee_inputs, seed_list
from aiida_gnep.workflows.given_data import training_elements
from aiida_gnep.workflows.validate_inputs import validation_inputs
from pygnep.active.settings import LoopSettings
from pygnep.backends.choice import usable_cores

_FEW_JOBS, _MOST_LOCAL_JOBS, _MOST_QUEUED_JOBS = 2, 8, 20
_DFT_BYTES = 4 << 30
"""A single point of some 60 atoms with k-points may take this much memory."""


def campaign_inputs(
    campaign: Campaign,
    nodes: Mapping[str, Any],
    code: orm.AbstractCode | None = None,
    earlier: orm.ProcessNode | None = None,
) -> dict[str, Any]:
    """Returns all inputs, checked but not stored.

    ``nodes`` are from ``read_nodes``, ``code`` is used unless the campaign names one, and ``earlier`` is the campaign
    that this one continues.
    """
    settings, inputs = campaign.settings, dict(nodes)
    compute, reference, loop = settings.compute, settings.reference, settings.active_learning
    if earlier is not None:
        check_continuation(campaign, nodes, earlier)
    with campaign.at("compute", "code"):
        code = find_code(compute.code) if compute.code else code or local_code()
    options = {**compute.options, **({"threads": compute.threads} if compute.threads else {})}
    with campaign.at("compute", "options"):
        check_options(options, code.computer)
    cap = compute.max_concurrent or _default_cap(code.computer, options.get("threads", 1), compute.chosen_device)

    with campaign.at("training"):
        overrides = {"device": compute.chosen_device, "options": options, "max_concurrent": cap}
        committee = committee_inputs(code, settings.protocol, overrides | _training_overrides(settings))
    inputs["committee"] = committee | nodes["committee"]
    with campaign.at("validation"):
        validation = validation_inputs(settings.validation, code, settings.protocol, options)
    validation |= {port: committee[port] for port in ("device", "max_concurrent", "one_job") if port in committee}
    if compute.one_job is False:
        validation["one_job"] = orm.Bool(False)
    inputs["validation"] = validation | nodes["validation"]
    if loop is not None:
        with campaign.at("active_learning"):
            inputs["active_learning"] = _loop_inputs(loop, code, options, cap) | nodes["active_learning"]
    if reference is not None:
        with campaign.at("reference"):
            inputs["reference"] = _reference_inputs(settings, nodes, code, options)
            inputs["reference"] = decided_reference(inputs, earlier)
        inputs["check_precision"] = orm.Bool(reference.check_precision)
        inputs |= {"budget": orm.Dict(reference.budget.model_dump(exclude_none=True))} if reference.budget else {}
    if not settings.allows_mixed_levels:
        with campaign.at("data"):
            check_levels(inputs)
    check_md_jobs(campaign, inputs)

    if compute.clean_workdir:
        inputs["clean_workdir"] = orm.Bool(True)
    inputs |= {"allow_mixed_levels": orm.Bool(settings.allows_mixed_levels), "metadata": {"label": settings.name}}
    inputs["protocol"] = orm.Str(settings.protocol)
    return inputs if earlier is None else continued_inputs(inputs, earlier)


def _training_overrides(settings: CampaignSettings) -> dict[str, Any]:
    training = settings.training
    seeds = training.seeds or load_protocol("committee", settings.protocol)["seeds"]
    starts_small = settings.active_learning and not settings.data.train and settings.protocol == "fast"
    is_free = not training.keywords.keys() & {"recipe", *SMALL_FAST_FIT}
    return {
        "seeds": seed_list(seeds, 1 if training.seed is None else training.seed),
        "parameters": (SMALL_FAST_FIT if starts_small and is_free else {}) | training.keywords,
        **training.model_dump(include={"validation_fraction", "split_seed", "refit", "distil"}, exclude_none=True),
        **settings.compute.model_dump(include={"one_job"}, exclude_none=True),
    }


def _has_queue(computer: orm.Computer | None) -> bool:
    return computer is not None and computer.scheduler_type != "core.direct"


def _default_cap(computer: orm.Computer | None, threads: int, device: str) -> int:
    if _has_queue(computer):
        return _MOST_QUEUED_JOBS
    # With no queue, every job starts at once, and most machines have one GPU for them to wait for.
    if device == "cuda":
        return 1
    if computer is None or computer.label != LOCAL_COMPUTER:
        return _FEW_JOBS
    return min(max(1, usable_cores() // threads), _MOST_LOCAL_JOBS)


def _labels_at_once(engine: str, computer: orm.Computer | None, options: Mapping[str, Any]) -> int:
    if _has_queue(computer):
        return _MOST_QUEUED_JOBS
    if engine not in DFT_CODES:
        # A calculator may hold a GPU, or start threads of its own.
        return min(_default_cap(computer, 1, "cpu"), _FEW_JOBS)
    options, ranks = for_ranks(options, computer)
    cores = ranks * (options["resources"].get("num_cores_per_mpiproc") or 1)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(_default_cap(computer, cores, "cpu"), max(memory // _DFT_BYTES, _FEW_JOBS))


def _reference_inputs(
    settings: CampaignSettings, nodes: Mapping[str, Any], code: orm.AbstractCode, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the ``reference`` namespace. An ASE calculator inherits the committee's ``code`` and ``options``."""
    block = settings.reference
    assert block is not None
    overrides, job_options = block.engine_overrides, block.options
    if block.code:
        code = find_code(block.code)
    elif block.engine in DFT_CODES:
        code = local_dft_code(block.engine)
    else:
        overrides, job_options = {"device": settings.compute.chosen_device, **overrides}, merge(options, block.options)
    teacher = nodes["reference"].get("potential")
    inputs = engine_inputs(code, block.engine, block.protocol or settings.protocol, overrides, job_options, teacher)
    check_engine_inputs(inputs, training_elements(nodes))
    if block.engine not in DFT_CODES:
        check_options(job_options, code.computer)
    return {
        **inputs,
        "max_concurrent": orm.Int(block.max_concurrent or _labels_at_once(block.engine, code.computer, job_options)),
        "max_failed_fraction": orm.Float(block.max_failed_fraction),
        "reuse": orm.Bool(block.reuse),
    }


def _loop_inputs(
    block: ActiveLearningBlock, code: orm.AbstractCode, options: Mapping[str, Any], cap: int
) -> dict[str, Any]:
    """Returns the ``active_learning`` namespace but for its structures. It inherits ``code`` and ``options``."""
    code, options = block.code_and_options(code, options)
    check_options(options, code.computer)
    return {
        "settings": orm.Dict(block.model_dump(mode="json", include=set(LoopSettings.model_fields))),
        "code": code,
        "options": orm.Dict(options),
        "max_concurrent": orm.Int(cap),
    }
