"""The history of a loop: its rounds, and why it stopped. docs/reference/active-learning.md has its keys."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.data.versions import check_format_version
from aiida_gnep.workflows.budget import OVER_BUDGET
from pygnep.active.progress import reason_to_stop, tolerance_of
from pygnep.active.settings import LoopSettings
from pygnep.validation.verdict import has_failed_check

_FORMAT_VERSION = 2


def rounds_in(history: orm.Dict | None) -> list[dict[str, Any]]:
    if history is None:
        return []
    check_format_version(history, _FORMAT_VERSION)
    return list(history["rounds"])


def cases_in(rounds: Sequence[Mapping[str, Any]], key: str) -> list[tuple[str, str]]:
    """Returns the kind and name of each case that a round ``aimed`` labels at, or whose reference it ``fitted``."""
    return list(dict.fromkeys((kind, name) for each in rounds for kind, name in each.get(key, ())))


def rounds_explored(history: Mapping[str, Any], campaign: str) -> int:
    """Counts the last rounds that ran a trained potential under the conditions of the campaign with that UUID."""
    own = [each for each in history["rounds"] if each["campaign"] == campaign]
    # Version 1 does not say. Its round 0 can only have explored with a prior.
    return history.get("explored", sum(bool(each["exploration"] and each["round"]) for each in own)) if own else 0


def extended_history(loop: LoopSettings, place: orm.Dict, nodes: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the history with one more round.

    ``place`` has the ``round``, its ``campaign``, and how many rounds were ``explored`` under these settings.
    """
    rounds = [*rounds_in(nodes.get("history")), _entry(place, nodes)]
    return {
        "format_version": _FORMAT_VERSION,
        "force_tolerance": tolerance_of(rounds[-1], loop),
        "explored": place["explored"],
        "rounds": rounds,
        "stop": reason_to_stop(rounds, place["explored"], loop, place.get("is_spent", False)),
    }


@calcfunction
def record_round(settings: orm.Dict, place: orm.Dict, **nodes: orm.Data) -> orm.Dict:
    return orm.Dict(extended_history(LoopSettings(**settings.get_dict()), place, nodes))


@calcfunction
def record_failure(history: orm.Dict, message: orm.Str) -> orm.Dict:
    return orm.Dict(history.get_dict() | {"stop": {"reason": "failed", "message": message.value}})


def _entry(place: orm.Dict, nodes: Mapping[str, Any]) -> dict[str, Any]:
    selection = nodes["selection"].get_dict() if "selection" in nodes else {}
    entry = {
        "round": place["round"],
        "campaign": place["campaign"],
        **{key: selection.get(key) for key in ("exploration", "selection", "calibration")},
        "labelling": None,
        "score": nodes["score"].get_dict() | {"pairs": nodes["pairs"].uuid} if "score" in nodes else None,
        "training": {
            "frames": sum(nodes[name].num_frames for name in ("train_set", "validation_set") if name in nodes),
            "potential": nodes["potential"].uuid if "potential" in nodes else None,
            "errors": nodes["potential"].errors if "potential" in nodes else None,
        },
        "verdict": nodes["verdict"]["verdict"] if "verdict" in nodes else None,
        "reason": next(iter(nodes["verdict"]["reasons"]), None) if "verdict" in nodes else None,
        "failed_check": "verdict" in nodes and has_failed_check(nodes["verdict"].get_dict()),
        "notices": place["notices"],
        **{key: place.get(key, []) for key in ("aimed", "fitted")},
    }
    if summaries := [nodes[name] for name in ("labelling", "aimed_labelling") if name in nodes]:
        counts = {key: sum(each[key] for each in summaries) for key in ("labelled", "computed", "reused")}
        failures = [failure["reason"] for each in summaries for failure in each["failed"]]
        entry["labelling"] = counts | {"failed": sum(reason != OVER_BUDGET for reason in failures)}
    return entry
