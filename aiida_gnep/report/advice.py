"""Says what to do next after a campaign."""

from collections.abc import Mapping
from typing import Any

from aiida_gnep.engines import is_emt
from aiida_gnep.workflows.campaign_references import BUDGET
from aiida_gnep.workflows.evidence import MELT
from pygnep.active.progress import LABELS_SPENT, has_levelled_off
from pygnep.validation.accuracy import ACCURACY
from pygnep.validation.check import FAILED, NOT_JUDGED, PASSED
from pygnep.validation.verdict import EARLIER, JOB, LABELS, LOOP

Summary = Mapping[str, Any]
Check = Mapping[str, Any]


def next_step(summary: Summary) -> str:
    """Returns the step that most helps towards a potential that can be trusted. Keys and commands are in backticks."""
    if summary["verdict"] == PASSED:
        if is_emt(summary["datasets"]["train"]["level_of_theory"]):
            return "For research, take the labels from DFT: write `reference: {engine: cp2k}`, and run again."
        return (
            "Use `nep.txt` in GPUMD or ASE, for structures and temperatures like those that it was trained and "
            "checked on."
        )
    checks, again = summary["validation"]["checks"], f"run again with `--continue {summary['uuid'][:8]}`"
    failed = [check for check in checks if check["status"] == FAILED]
    undecided = [check for check in checks if check["status"] == NOT_JUDGED and check.get("required", True)]
    ending = (summary["active_learning"] or {}).get("stop") or {}
    if ending.get("message", "").startswith(LABELS_SPENT) or any(each["quantity"] == BUDGET for each in undecided):
        return f"Raise `budget` under `reference`, and {again}."
    stop = ending.get("reason")
    if stop == "failed" or any(check["subject"] == "Validation" for check in undecided):
        return f"Fix the cause that `verdi process report {summary['uuid'][:8]}` shows, and {again}."
    if any(check["kind"] == LABELS for check in undecided):
        return (
            "Settle the precision of the labels, and start a new campaign. "
            "To accept them as they are, set `check_precision: false` under `reference`."
        )
    has_core = summary["potential"]["architecture"].get("zbl")
    if not has_core and any(map(_is_a_collapse, failed)):
        return f"Give the atoms a repulsive core: add `zbl: 2` under `training`, and {again}."
    if stop in ("budget", "stalled"):
        return _after_the_loop(summary, stop, failed, again)
    return _fix_failed(failed[0], summary, again) if failed else _decide(undecided, again)


def next_step_after_judging(summary: Summary, can_continue: bool) -> str:
    """Returns the same for a potential that was given, and not trained."""
    if summary["verdict"] == PASSED:
        return "Use the potential for structures and temperatures like those that it was checked on."
    if summary["verdict"] == FAILED:
        if can_continue and summary["labelling"]:
            return f"Fine-tune it: `aiida-gnep run --continue {summary['uuid'][:8]} --out DIR`."
        return "Fine-tune it: give it as `initial_model` under `training`, in a campaign with a `reference` or data."
    checks = summary["validation"]["checks"]
    return _decide([each for each in checks if each["status"] == NOT_JUDGED and each["required"]], "run again")


def _is_a_collapse(check: Check) -> bool:
    is_md = check["quantity"] == MELT or (check["kind"], check["quantity"]) == (LOOP, "dynamics")
    return is_md or (check["kind"] in ("dimer", "stability") and check["quantity"] != EARLIER)


def _after_the_loop(summary: Summary, stop: str, failed: list[Check], again: str) -> str:
    is_only_inaccurate = all((check["kind"], check["quantity"]) == (LOOP, "force_rmse") for check in failed)
    if stop == "budget" and not (is_only_inaccurate and has_levelled_off(summary["active_learning"]["rounds"])):
        return f"The loop has not converged: raise `iterations`, and {again}."
    if any((check["kind"], check["quantity"]) == (LOOP, "dynamics") for check in failed):
        return f"The MD keeps blowing up: set a larger `zbl` or a shorter `time_step`, and {again}."
    if not is_only_inaccurate:
        return _fix_failed(failed[0], summary, again)
    fix = "" if (summary.get("search") or {}).get("trials") else "choose a larger model or "
    return (
        f"The loop has stopped gaining, so more labels would do little: {fix}raise `force_tolerance` "
        f"if its error is small enough for your work, and {again}."
    )


def _fix_failed(check: Check, summary: Summary, again: str) -> str:
    subject = check["subject"]
    if check["quantity"] == EARLIER:
        return _check_again(check, again)
    if check["kind"] == "dimer":
        return f"Add close pairs to the training data or set a larger `zbl`, and {again}."
    if check["kind"] == ACCURACY:
        checks = summary["validation"]["checks"]
        if any(each["subject"] == "Train set" and each["status"] == FAILED for each in checks):
            return (
                "The potential does not fit its own training data. Check the worst frames in the report, and that "
                "all labels are of one level of theory; or remove the sizes and epochs that you set under `training`."
            )
        return f"Add training data like the worst frames of the {subject.lower()}, which the report lists, and {again}."
    if summary["active_learning"]:
        return f"Add the structure and temperature of '{subject}' to `active_learning`, and {again}."
    block = "an `active_learning` block" if summary["labelling"] else "`reference` and `active_learning` blocks"
    return f"Add training data like that of '{subject}', or {block} to find it, and {again}."


def _check_again(check: Check, again: str) -> str:
    return f"Put '{check['subject']}' back into the campaign under that name, since it failed before, and {again}."


def _decide(undecided: list[Check], again: str) -> str:
    if not undecided:
        return f"Add a check under `validation`, such as `eos` for a crystal or `rdf` for a liquid, and {again}."
    first = min(undecided, key=lambda check: (check["kind"] != JOB, check["quantity"] != "sampling"))
    subject, text = first["subject"], first["text"].rstrip(".")
    if first["kind"] == JOB:
        return f"Fix the job of '{subject}', and {again}."
    if first["quantity"] == EARLIER:
        return _check_again(first, again)
    if first["kind"] == ACCURACY:
        return (
            f"One frame decides the error on the {subject.lower()}. Check its labels or give a `test` set, and {again}."
        )
    if "no reference" in text:
        return f"Give '{subject}' a `reference`, and {again}."
    if text.endswith("is sampled well enough"):
        return f"Give '{subject}' a longer reference, or `must_settle: total` if its total curve is enough for you."
    return f"Settle '{subject}': {text}."
