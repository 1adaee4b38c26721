"""Decides the settings that are ``auto``, once for all the structures whose labels must be comparable."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm

from aiida_gnep.calculations.ase_label import TEACHER
from aiida_gnep.data.reuse import canonical
from aiida_gnep.labelling.cp2k_elements import needs_gapw
from aiida_gnep.labelling.cp2k_functionals import is_lda_or_gga, pseudopotential_for
from aiida_gnep.labelling.engine import DftEngine, get_engine
from aiida_gnep.labelling.kpoints import GAMMA_ABOVE, is_metal_at_gamma
from aiida_gnep.labelling.merge import Level
from aiida_gnep.labelling.plan import placements_of
from aiida_gnep.labelling.settings import AseSettings, Cp2kSettings, Settings, VaspSettings, is_on, parse_settings
from aiida_gnep.labelling.spin import has_moments
from aiida_gnep.labelling.vasp_potentials import chosen_potentials
from aiida_gnep.labelling.vasp_tags import is_polarised
from pygnep.errors import InputError
from pygnep.frames import Frame, elements_of

AUTOMATIC = ("spin", "gamma_above", "method", "pseudopotential", "lanthanides")
_UKS = ("UKS", "LSD", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED")


def is_decided(settings: Mapping[str, Any] | orm.Dict) -> bool:
    return all(settings.get(name) != "auto" for name in AUTOMATIC)


def decide(
    settings: Mapping[str, Any], frames: Sequence[Frame], known: Sequence[Frame] = (), levels: Sequence[Level] = ()
) -> dict[str, Any]:
    """The settings without ``auto``.

    ``frames`` are to be labelled, and ``known`` ones already have their labels. ``levels`` are the levels of theory of
    labels that the new ones will join. If what the user left unset can be chosen to give one of them, it is.
    """
    parsed, decided = parse_settings(settings), dict(settings)
    if isinstance(parsed, VaspSettings) and parsed.lanthanides == "auto":
        mapping = parsed.potential_mapping | chosen_potentials(parsed, [*frames, *known])
        decided |= {"potential_mapping": mapping, "lanthanides": "as mapped"}
    if parsed.spin == "auto":
        decided["spin"], decided["spin_reason"] = _spin(parse_settings(decided), [*frames, *known])
        if parsed.engine != "ase" and decided["spin"] is False and raw_spin(parsed) is None:
            decided["spin_in_molecules"] = True
    elif parsed.spin is not None and raw_spin(parsed) == (not parsed.spin):
        raise InputError(
            f"Labelling settings: spin is {str(parsed.spin).lower()}, but {_raw_name(parsed)} says the opposite. "
            "Remove one of the two."
        )
    if isinstance(parsed, Cp2kSettings):
        decided |= _for_cp2k(parsed, frames, known)
    for level in levels:
        if level and level.get("engine") == parsed.engine and (unset := _unset_values(settings, level)):
            kept = {**decided, **unset, "refine": []}
            if canonical(get_engine(kept).level) == canonical(level):
                return kept
    return decided


def _for_cp2k(settings: Cp2kSettings, frames: Sequence[Frame], known: Sequence[Frame]) -> dict[str, Any]:
    decided: dict[str, Any] = {"pseudopotential": pseudopotential_for(settings)}
    if settings.method == "auto":
        is_free = not settings.raw("QS/METHOD") and is_lda_or_gga(settings)
        decided["method"] = "gapw" if is_free and needs_gapw(elements_of([*frames, *known])) else "gpw"
    if settings.gamma_above == "auto":
        placements = placements_of(get_engine({**settings.model_dump(), "spin": None}), frames)
        metal = any(is_metal_at_gamma(each.placed, settings.kpoints_spacing, GAMMA_ABOVE) for each in placements)
        decided["gamma_above"] = None if metal else GAMMA_ABOVE
    return decided


def _unset_values(settings: Mapping[str, Any], level: Mapping[str, Any]) -> dict[str, Any]:
    """What a level of theory has for the settings that are automatic or left to refine, apart from spin."""
    stated = {"method": "gpw", "kpoints_even": False, **level}
    names = {*settings.get("refine", ()), *(name for name in AUTOMATIC if settings.get(name) == "auto")} - {"spin"}
    if "kpoints_spacing" in names:
        names.add("kpoints_even")
    values = {name: stated[name] for name in names if name in stated and name in settings}
    if "encut" in names and "encut" in level.get("incar", {}):
        values["incar"] = settings["incar"] | {"encut": level["incar"]["encut"]}
    if "lanthanides" in names and "potential_mapping" in level:
        values["potential_mapping"] = level["potential_mapping"] | settings["potential_mapping"]
    return values


def decided_node(settings: orm.Dict, frames: Sequence[Frame]) -> orm.Dict:
    return settings if is_decided(settings) else orm.Dict(decide(settings.get_dict(), frames))


def check_structures(settings: Mapping[str, Any], frames: Sequence[Frame]) -> None:
    """Raises InputError if the settings do not suit all these structures."""
    engine = get_engine(decide(settings, frames))
    if isinstance(engine, DftEngine):
        engine.check_structures(placements_of(engine, frames))


def _spin(settings: Settings, frames: Sequence[Frame]) -> tuple[bool | None, str]:
    if isinstance(settings, AseSettings) and settings.calculator in ("emt", TEACHER):
        return False, "the calculator has no spin"
    incar = settings.incar if isinstance(settings, VaspSettings) else {}
    if is_polarised(incar) and not isinstance(incar.get("magmom", {}), dict):
        return None, "incar sets spin and each atom's moment itself"
    if (raw := raw_spin(settings)) is not None:
        return raw, f"{_raw_name(settings)} says so"
    if settings.moments:
        return True, "the settings give starting moments"
    if given := next(filter(has_moments, frames), None):
        return True, f"{given.origin.split(', frame')[0] or 'a structure'} gives magnetic moments"
    if isinstance(settings, AseSettings):
        return False, "no structure gives magnetic moments"
    if magnetic := get_engine(settings.model_dump()).magnetic_elements(frames):
        return True, f"{', '.join(magnetic)} can be magnetic"
    return False, "no element is usually magnetic, and no structure gives magnetic moments"


def raw_spin(settings: Settings) -> bool | None:
    """What the code's own keywords say about spin, if anything."""
    if isinstance(settings, AseSettings):
        return None
    if isinstance(settings, Cp2kSettings):
        stated = [is_on(value) for name in _UKS if (value := settings.raw(name)) is not None]
        return stated[0] if stated else any(kind.get("MAGNETIZATION") for kind in settings.kinds.values()) or None
    return str(settings.incar["ispin"]) == "2" if "ispin" in settings.incar else "magmom" in settings.incar or None


def _raw_name(settings: Settings) -> str:
    return "UKS or MAGNETIZATION in the settings" if settings.engine == "cp2k" else "ISPIN or MAGMOM in incar"
