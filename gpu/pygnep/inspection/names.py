"""Names a frame in a message, and tells whether this package made it to be unusual."""

import re
from collections.abc import Sequence

from pygnep.frames import Frame
from pygnep.wording import listed

_LINE = re.compile(r" \(line \d+\)")
_MADE = re.compile(r"\w+ structure \d+ from ")
_EXTREME_KINDS = ("dense", "dimer", "rattled", "surface")
_MOST_NAMES = 3


def name_of(frame: Frame) -> str:
    """Returns a frame's file and place, or how it was made. Its number in a split or joined set would mean nothing."""
    if frame.origin:
        return _LINE.sub("", frame.origin)
    if _is_explored(frame):
        time = frame.info.get("time_fs")
        return f"round {frame.info['round']}, {frame.info['run']}" + (f", after {time} fs" if time else "")
    return f"a {kind} structure" if (kind := frame.info.get("config_type")) else "a frame from a script"


def names_of(frames: Sequence[Frame]) -> str:
    return listed(list(dict.fromkeys(map(name_of, frames))), _MOST_NAMES, "; ")


def kind_of(frame: Frame) -> str | None:
    """Returns a frame's ``config_type``, in any letter case, or the round of active learning that found it."""
    kind = next((value for key, value in frame.info.items() if key.lower() == "config_type"), None)
    return kind or (f"round {frame.info['round']}" if _is_explored(frame) else None)


def is_from_a_file(frame: Frame) -> bool:
    return bool(frame.origin) and not _MADE.match(frame.origin)


def is_extreme_on_purpose(frame: Frame) -> bool:
    """Says whether a frame was made to teach a potential what to avoid. One from a user's file never counts."""
    return not is_from_a_file(frame) and (_is_explored(frame) or frame.info.get("config_type") in _EXTREME_KINDS)


def _is_explored(frame: Frame) -> bool:
    return frame.info.keys() >= {"round", "run"}
