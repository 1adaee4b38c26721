"""Describes what a campaign produced, as the plain data of ``summary.json``."""

import re
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.graph import UNITS
from aiida_gnep.labelling.engine import get_engine
from aiida_gnep.queries import wording
from aiida_gnep.queries.answers import TRAINING_KEYS
from aiida_gnep.queries.campaigns import describe_labelling
from aiida_gnep.queries.labels import sources_of
from aiida_gnep.queries.scope import fitted_by, scope_of
from aiida_gnep.report.advice import next_step, next_step_after_judging
from aiida_gnep.report.errors import describe_errors
from aiida_gnep.report.reading import reading_remarks
from aiida_gnep.workflows.campaign_labels import labelling_settings
from aiida_gnep.workflows.fits import predicted_sets, result_of
from aiida_gnep.workflows.tree import CAMPAIGNS, called_by_label, failure_reason, history_of, last_step
from aiida_gnep.workflows.verdicts import verdict_of
from pygnep.frames import Frame
from pygnep.inspection.magnetism import usual_moment
from pygnep.inspection.summary import inspect_frames
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.verdict import caveats_of, errors_in_md, subject_of

_DATASET_ATTRIBUTES = ("frames", "atoms", "virials", "elements", "level_of_theory", "content_hash")
_TRAINERS_WARNING = re.compile(r"(?:train|validation)\S*: In (?:every frame|frame \d+|\d+ frames \([^)]*\)), (.*)")
_LABELLING_STEP = re.compile(r"label_|melt_|last_frame|reference_|round_\d+_label")


def summarize(campaign: orm.ProcessNode) -> dict[str, Any]:
    """Summarises a campaign that has a potential, even if its validation did not finish."""
    if "potential" in campaign.inputs:
        return _summarize_judgement(campaign)
    called = called_by_label(campaign)
    committee = last_step(campaign, "committee")
    assert committee is not None
    potential = campaign.outputs.potential
    ranking = committee.outputs.summary.get_dict()
    best = committee.outputs.members[f"seed_{ranking['best_seed']}"]
    result = result_of(potential).get_dict()
    datasets = {
        split: sets[f"{split}_set"]
        for split, sets in (("train", committee.outputs), ("validation", committee.outputs), ("test", committee.inputs))
        if f"{split}_set" in sets
    }
    labelling = describe_labelling(campaign)
    fitted = fitted_by(committee)
    history = history_of(campaign)
    validation, validated = last_step(campaign, "validation"), verdict_of(potential)
    assert validated is not None
    if validation is not None and "verdict" in validation.outputs:
        validated = {"uuid": validation.uuid, **validation_summary(validation), **validated}
    reading = reading_remarks(campaign)
    in_md = errors_in_md(validated)
    data_notices = _data_notices(fitted, datasets, bool(in_md))
    labels = sources_of([dataset.pk for dataset in datasets.values()])
    calculations = {uuid for sources in labels.values() for uuid in sources.calculations}
    summary = {
        **_head(campaign, validated),
        "errors": potential.errors,
        "accuracy": describe_errors(predicted_sets(potential), calculations),
        "potential": _describe_potential(potential),
        "training": {key: result[key] for key in TRAINING_KEYS},
        "search": committee.outputs.search.get_dict() if "search" in committee.outputs else None,
        "refit": result.get("refit"),
        "committee": {
            "uuid": committee.uuid,
            "best_seed": ranking["best_seed"],
            "chosen_on": ranking["chosen_on"],
            "members": [
                {**member, "uuid": committee.outputs.members[f"seed_{member['seed']}"].uuid}
                for member in ranking["members"]
            ],
            "failed": ranking["failed"],
        },
        "datasets": {split: _describe(dataset) for split, dataset in datasets.items()},
        "scope": scope_of(campaign, fitted),
        "reading": reading,
        "labelling": labelling and {**labelling, "moment": usual_moment(fitted)},
        "validation": validated,
        "active_learning": history,
        "notices": [
            *data_notices,
            *_reading_notices(reading["left_out"]),
            *_labelling_notices(called),
            *_round_notices(history),
            *_committee_notices(committee, ranking),
            *dict.fromkeys([*result_of(best)["notices"], *result["notices"]]),
        ],
    }
    summary["notices"] = [notice for notice in summary["notices"] if not _repeats(notice, data_notices)]
    return summary | {"next_step": next_step(summary)}


def _summarize_judgement(process: orm.ProcessNode) -> dict[str, Any]:
    """Summarises a campaign that only judged its potential, or a validation. What training would give is None."""
    called, potential = called_by_label(process), process.inputs.potential
    validation = called.get("validation", process)
    validated = {"uuid": validation.uuid, **validation_summary(validation), **(verdict_of(potential) or {})}
    labelling = describe_labelling(process)
    notices = _labelling_notices(called)
    if "reference" in process.inputs:
        method = get_engine(labelling_settings(process) or {}, dict(process.inputs.reference).get("potential")).level
        caveat = ", which is no DFT" if wording.not_dft(method) else ""
        notices.insert(0, f"The missing references were computed with {wording.method(method)}{caveat}.")
    if (maker := potential.creator) is not None and maker.process_label == "cut_potential":
        notices.append(f"`nep.txt` is the part of your potential that is for {', '.join(potential.elements)}.")
    summary = {
        **_head(process, validated),
        **dict.fromkeys(("errors", "accuracy", "training", "search", "refit", "committee", "active_learning", "scope")),
        "potential": _describe_potential(potential),
        "datasets": {},
        "reading": reading_remarks(process),
        "labelling": labelling and {**labelling, "moment": None},
        "validation": validated,
        "notices": notices,
    }
    return summary | {"next_step": next_step_after_judging(summary, process.process_type in CAMPAIGNS)}


def _head(campaign: orm.ProcessNode, validated: dict[str, Any]) -> dict[str, Any]:
    return {
        "format_version": 1,
        "name": campaign.label,
        "uuid": campaign.uuid,
        "started": campaign.ctime.isoformat(timespec="seconds"),
        "seconds": round((campaign.mtime - campaign.ctime).total_seconds(), 1),
        "versions": campaign.base.attributes.get("version"),
        "verdict": validated["verdict"],
        "units": dict(UNITS),
        "errors_in_md": errors_in_md(validated),
        "caveats": caveats_of(validated),
    }


def _describe_potential(potential: Any) -> dict[str, Any]:
    maker = {"uuid": potential.uuid, "calculation": potential.creator and potential.creator.uuid}
    return maker | {key: getattr(potential, key) for key in ("seed", "elements", "architecture", "content_hash")}


def headline(summary: Mapping[str, Any]) -> tuple[str, Mapping[str, Any]]:
    """Returns what the errors that are shown first were measured on, and those errors: the most honest that exist."""
    split = list(summary["datasets"])[-1]
    if split != "test" and summary["errors_in_md"]:
        return "new frames of its MD", summary["errors_in_md"]
    which = ", before the refit took it in" if summary["refit"] and split == "validation" else ""
    return f"the {split} set{which}", summary["errors"][split]


def _describe(dataset: DatasetData) -> dict[str, Any]:
    return {"uuid": dataset.uuid} | {name: dataset.base.attributes.get(name) for name in _DATASET_ATTRIBUTES}


def _data_notices(fitted: list[Frame], datasets: dict[str, DatasetData], is_tested_in_md: bool) -> list[str]:
    notices, test = [], datasets.get("test")
    if caveat := wording.not_dft(datasets["train"].level_of_theory):
        notices.append(caveat)
    if test is None and not is_tested_in_md:
        notices.append("There is no test set. The other errors are optimistic, since they shaped the potential.")
    warnings = inspect_frames(fitted, test.get_frames() if test else None, by_name=True, sources=())["warnings"]
    return notices + [f"Training data. {warning['message']}" for warning in warnings]


def _reading_notices(left_out: list[str]) -> list[str]:
    if not left_out:
        return []
    return [f"Steps or frames of the files that were left out: {len(left_out)}. The first: {left_out[0]}"]


def _repeats(notice: str, data_notices: list[str]) -> bool:
    """Says whether a trainer's warning, which names frames in files that only its job saw, repeats a data notice."""
    match = _TRAINERS_WARNING.fullmatch(notice)
    return match is not None and any(match[1][:40] in known for known in data_notices)


def _labelling_notices(called: dict[str, orm.ProcessNode]) -> list[str]:
    notices = []
    for label, node in called.items():
        if not _LABELLING_STEP.match(label):
            continue
        step = label.replace("_", " ")
        if not node.is_finished_ok:
            notices.append(f"The step '{step}' failed: {failure_reason(node)}")
        elif "summary" in node.outputs:
            summary = node.outputs.summary.get_dict()
            notices += summary.get("notices", [])
            notices += [
                f"No reference was computed for {subject_of(each['kind'], each['name'])}: {each['reason']}"
                for each in summary.get("not_run", [])
            ]
            if failed := summary.get("failed"):
                notices.append(
                    f"The step '{step}' left out {len(failed)} of {summary['structures']} structures. "
                    f"The first: {failed[0]['reason']}"
                )
    # Every round would repeat what is true of the method.
    return list(dict.fromkeys(notices))


def _round_notices(history: dict[str, Any] | None) -> list[str]:
    rounds = history["rounds"] if history else []
    return [f"Round {entry['round']}: {notice}" for entry in rounds for notice in entry["notices"]]


def _committee_notices(committee: orm.ProcessNode, ranking: dict[str, Any]) -> list[str]:
    notices = list(ranking.get("notices", []))
    notices += [f"Seed {failure['seed']} failed: {failure['message']}" for failure in ranking["failed"]]
    if ranking["chosen_on"] != "validation":
        notices.append("No frames were held out, so the member with the lowest training force error was chosen.")
    if (refit := called_by_label(committee).get("refit")) and not refit.is_finished_ok:
        notices.append(f"The refit failed, so the potential is the best member: {failure_reason(refit)}")
    for member in ranking["members"]:
        job = committee.outputs.members[f"seed_{member['seed']}"].creator
        asked, used = job.caller.inputs.parameters.get_dict(), job.inputs.parameters.get_dict()
        if changes := [f"{key} {value:g}" for key, value in used.items() if asked.get(key) != value]:
            notices.append(f"Seed {member['seed']} failed at first, and was trained again with {', '.join(changes)}.")
    return notices


def validation_summary(node: orm.ProcessNode) -> dict[str, Any]:
    """Returns the verdict, every check and every curve of a ValidateWorkChain that has a verdict."""
    outputs = node.base.links.get_outgoing(link_type=LinkType.RETURN).nested()
    reports: dict[str, Any] = {
        kind: {
            name: {"uuid": report.uuid, **report.get_dict()} for name, report in sorted(outputs.get(kind, {}).items())
        }
        for kind in CASE_CHECKS
    }
    reports["stability"] = outputs["stability"].get_dict() if "stability" in outputs else None
    # A job that was taken over from an earlier campaign is no descendant, but it made the reports.
    makers = [each.creator for each in node.base.links.get_outgoing(orm.Dict, LinkType.RETURN).all_nodes()]
    jobs = [*node.called_descendants, *makers]
    engines = {job.outputs.summary["engine"] for job in jobs if "summary" in job.outputs} - {None}
    return {**outputs["verdict"].get_dict(), "engine": ", ".join(sorted(engines)), **reports}
