"""The one thing to do after a campaign."""

from collections.abc import Mapping
from typing import Any

from pygnep.active.progress import has_levelled_off
from pygnep.validation.check import FAILED, NOT_JUDGED, PASSED

Summary = Mapping[str, Any]


def is_emt(level_of_theory: Mapping[str, Any] | None) -> bool:
    return "emt" in {str(value).lower() for value in (level_of_theory or {}).values()}


def next_step(summary: Summary) -> str:
    """What most stands in the way of a potential that can be trusted. Keys and commands are in backticks."""
    validation, again = summary["validation"], f"run again with `--continue {summary['uuid'][:8]}`"
    stop = (summary["active_learning"] or {}).get("stop") or {}
    if "checks" not in validation or stop.get("reason") == "failed":
        return f"Mend the cause that `verdi process report {summary['uuid'][:8]}` shows, and {again}."
    failed = [check for check in validation["checks"] if check["status"] == FAILED]
    if any(check["kind"] in ("dimer", "stability") for check in failed) and not summary["potential"][
        "architecture"
    ].get("zbl"):
        return f"Give the atoms a repulsive core: add `zbl: 2` under `training`, and {again}."
    if stop.get("reason") == "budget" and not (
        summary["verdict"] == PASSED and has_levelled_off(summary["active_learning"]["rounds"])
    ):
        return f"The loop has not converged: raise `iterations`, and {again}."
    if stop.get("reason") in ("budget", "stalled"):
        return _after_a_stall(summary, again)
    if failed:
        return _more_data(failed[0], summary, again)
    if summary["verdict"] != PASSED:
        return _settle(validation["checks"], again)
    if is_emt(summary["datasets"]["train"]["level_of_theory"]):
        return "For research, take the labels from DFT: write `reference: {engine: cp2k}`, and run again."
    return (
        "Use `nep.txt` in GPUMD or ASE, for structures and temperatures like those that it was trained and checked on."
    )


def _after_a_stall(summary: Summary, again: str) -> str:
    was_searched = (summary.get("search") or {}).get("trials")
    if summary["verdict"] == PASSED and was_searched:
        return (
            "The loop has stopped gaining, so more labels would do little. "
            "Use `nep.txt` if its errors are small enough for your work."
        )
    cure = "" if was_searched else "choose a larger model or "
    return f"The loop has stopped gaining: {cure}raise `force_tolerance`, and {again}."


def _more_data(check: Mapping[str, Any], summary: Summary, again: str) -> str:
    if check["kind"] == "dimer":
        return f"Add close pairs to the training data or set a larger `zbl`, and {again}."
    if summary["active_learning"]:
        return f"Add the structure and temperature of '{check['subject']}' to `active_learning`, and {again}."
    block = "an `active_learning` block" if summary["labelling"] else "`reference` and `active_learning` blocks"
    return f"Add training data like that of '{check['subject']}', or {block} to find it, and {again}."


def _settle(checks: list[Mapping[str, Any]], again: str) -> str:
    undecided = [check for check in checks if check["status"] == NOT_JUDGED and check.get("required", True)]
    if not undecided:
        return f"Add a check against the reference, such as `validation: {{eos: [crystal.cif]}}`, and {again}."
    first = min(undecided, key=lambda check: (check["kind"] != "job", check["quantity"] != "sampling"))
    subject, text = first["subject"], first["text"].rstrip(".")
    if first["kind"] == "job":
        return f"Mend the job of '{subject}', and {again}."
    if "no reference" in text:
        return f"Give '{subject}' a `reference`, and {again}."
    if text.endswith("is sampled well enough"):
        return f"Give '{subject}' a longer reference, or `must_settle: total` if its total curve is enough for you."
    return f"Settle '{subject}': {text}."
