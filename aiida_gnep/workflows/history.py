"""The history of a loop: its rounds, and why it stopped. docs/reference/active-learning.md has its keys."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.data.versions import check_format_version
from pygnep.active.progress import reason_to_stop
from pygnep.active.settings import LoopSettings

_FORMAT_VERSION = 1


def rounds_in(history: orm.Dict | None) -> list[dict[str, Any]]:
    if history is None:
        return []
    check_format_version(history, _FORMAT_VERSION)
    return list(history["rounds"])


def extended_history(loop: LoopSettings, place: orm.Dict, nodes: Mapping[str, Any]) -> dict[str, Any]:
    """``place`` has the ``round``, its ``campaign``, and how many rounds were explored under these settings."""
    rounds = [*rounds_in(nodes.get("history")), _entry(place, nodes)]
    stop = reason_to_stop(rounds, place["explored"], loop)
    return {"format_version": _FORMAT_VERSION, "force_tolerance": loop.force_tolerance, "rounds": rounds, "stop": stop}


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
        "notices": place["notices"],
    }
    if "labelling" in nodes:
        counts = {key: nodes["labelling"][key] for key in ("labelled", "computed", "reused")}
        entry["labelling"] = counts | {"failed": len(nodes["labelling"]["failed"])}
    return entry
