"""Plans the jobs that a campaign will give to another MD engine, and checks them before anything is labelled."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.campaign.file import Campaign
from aiida_gnep.workflows.campaign_labels import frames_to_label
from aiida_gnep.workflows.check import parse_cases
from aiida_gnep.workflows.given_data import training_elements
from aiida_gnep.workflows.round_steps import cells_of
from pygnep.active.exploration import plan_runs
from pygnep.active.settings import LoopSettings
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.model import Architecture
from pygnep.simulation.job import Job
from pygnep.training.defaults import architecture_of
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.search.space import Shells, first_cutoffs
from pygnep.validation import stability
from pygnep.validation.table import CASE_CHECKS, ValidationSettings, stability_samples

_Planned = Iterator[tuple[str, Job, Sequence[Frame]]]
"""What each job is for, the job, and its structures."""


def check_md_jobs(campaign: Campaign, inputs: Mapping[str, Any]) -> None:
    """``inputs`` are those of the WorkChain. Raises InputError with the place in the campaign file."""
    for block, plan in (("active_learning", _exploration), ("validation", _validation)):
        if block not in inputs or (engine := md_engine(inputs[block]["code"])).runs_pygnep:
            continue
        architecture = _architecture(inputs)
        with campaign.at(block, engine.name):
            engine.check_options(inputs[block]["options"].get_dict())
            for purpose, job, frames in plan(inputs[block], architecture):
                try:
                    if engine.suits(job):
                        engine.check_job(job, frames, [architecture])
                except InputError as error:
                    fix = f"Without `{engine.name}`, the built-in engine runs it."
                    raise InputError(f"{engine.description} cannot run {purpose}. {error} {fix}") from None


def _architecture(inputs: Mapping[str, Any]) -> Architecture:
    """The one that training will give to every member or, if it is to be chosen, one with the likely cutoffs."""
    committee = inputs["committee"]
    settings = settings_from_mapping(committee["parameters"].get_dict(), "training")
    if given := inputs.get("potential") or committee.get("initial_potential"):
        architecture: Architecture = given.get_model().architecture
        return architecture.for_elements(settings.type or architecture.elements)
    if settings.is_automatic and "cutoff" not in settings.model_fields_set:
        frames = inputs["train_set"].get_frames() if "train_set" in inputs else frames_to_label(inputs)
        settings = settings.model_copy(update={"cutoff": tuple(first_cutoffs(Shells(frames)))})
    return architecture_of(settings, settings.type or training_elements(inputs))


def _exploration(loop: Mapping[str, Any], architecture: Architecture) -> _Planned:
    settings = LoopSettings(**loop["settings"].get_dict())
    cells = cells_of(loop, settings)
    yield "the exploration", Job(runs=tuple(plan_runs(cells, settings, 1))), cells


def _validation(validation: Mapping[str, Any], architecture: Architecture) -> _Planned:
    settings, cases = ValidationSettings(**validation["settings"].get_dict()), parse_cases(validation)
    for kind, named in cases.items():
        for name, case in named.items():
            for task in CASE_CHECKS[kind].planned_tasks(case):
                yield f"the check {kind} of '{name}'", task.job, task.structures
    if settings.stability:
        for sample in stability_samples(cases):
            yield "the stability check", *stability.plan_stability([sample], settings.stability, None, 1)
    if settings.dimers:
        dimers = stability.dimer_box(architecture.elements, max(architecture.cutoff_radial))
        yield "the dimers", *stability.plan_stability([], stability.StabilitySettings(), dimers, 1)
