"""Decides the settings that are ``auto``, once for all the structures whose labels must be comparable."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm

from aiida_gnep.data.reuse import canonical
from aiida_gnep.labelling.engine import DftEngine, Engine, get_engine
from aiida_gnep.labelling.merge import Level
from aiida_gnep.labelling.plan import placements_of
from aiida_gnep.labelling.spin import has_moments
from pygnep.errors import InputError
from pygnep.frames import Frame


def is_decided(settings: Mapping[str, Any] | orm.Dict) -> bool:
    """Returns whether no setting is ``auto``, but for the ``device``, which changes no label."""
    return all(value != "auto" for name, value in settings.items() if name != "device")


def decide(
    settings: Mapping[str, Any], frames: Sequence[Frame], known: Sequence[Frame] = (), levels: Sequence[Level] = ()
) -> dict[str, Any]:
    """Returns the settings without ``auto``.

    ``frames`` are to be labelled, and ``known`` ones already have their labels. ``levels`` are the levels of theory of
    labels that the new ones will join. If what the user left unset can be chosen to give one of them, it is.
    """
    asked = get_engine(settings)
    decided = dict(settings)
    spin, raw_spin = asked.settings.spin, asked.settings.raw_spin()
    if spin == "auto":
        decided["spin"], decided["spin_reason"] = _spin(asked, [*frames, *known])
        if isinstance(asked, DftEngine) and decided["spin"] is False and raw_spin is None:
            decided["spin_in_molecules"] = True
    elif spin is not None and raw_spin == (not spin):
        raise InputError(
            f"Labelling settings: spin is {str(spin).lower()}, but {asked.settings.spin_keywords} says the opposite. "
            "Remove one of the two."
        )
    decided |= get_engine(decided).choices(frames, known)
    for level in levels:
        if level and level.get("engine") == settings["engine"] and (unset := asked.unset_values(level)):
            kept = {**decided, **unset, "refine": []}
            if canonical(get_engine(kept).level) == canonical(level):
                return kept
    return decided


def decided_node(settings: orm.Dict, frames: Sequence[Frame]) -> orm.Dict:
    return settings if is_decided(settings) else orm.Dict(decide(settings.get_dict(), frames))


def check_structures(settings: Mapping[str, Any], frames: Sequence[Frame]) -> None:
    """Raises InputError if the settings do not suit all these structures."""
    engine = get_engine(decide(settings, frames))
    if isinstance(engine, DftEngine):
        engine.check_structures(placements_of(engine, frames))


def _spin(engine: Engine, frames: Sequence[Frame]) -> tuple[bool | None, str]:
    settings = engine.settings
    if fixed := engine.spin_by_rule():
        return fixed
    if (raw := settings.raw_spin()) is not None:
        return raw, f"{settings.spin_keywords} says so"
    if settings.moments:
        return True, "the settings give starting moments"
    if given := next(filter(has_moments, frames), None):
        return True, f"{given.origin.split(', frame')[0] or 'a structure'} gives magnetic moments"
    if not isinstance(engine, DftEngine):
        return False, "no structure gives magnetic moments"
    if magnetic := engine.magnetic_elements(frames):
        return True, f"{', '.join(magnetic)} can be magnetic"
    return False, "no element is usually magnetic, and no structure gives magnetic moments"
