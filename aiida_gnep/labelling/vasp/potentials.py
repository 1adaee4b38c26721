"""Chooses each element's POTCAR, and says what follows when a lanthanide's has the 4f electrons in its core."""

from collections.abc import Sequence
from functools import cache

from ase.data import chemical_symbols

from aiida_gnep.labelling.oxidation import oxidation_states
from aiida_gnep.labelling.spin import NOISE
from aiida_gnep.labelling.vasp.settings import VaspSettings
from pygnep.errors import InputError
from pygnep.frames import Frame, elements_of

_LANTHANIDES = frozenset(chemical_symbols[58:72])
_DIVALENT_METAL = "Yb"


def potential_of(settings: VaspSettings, element: str) -> str:
    return settings.potential_mapping.get(element) or _recommended().get(element, element)


def has_frozen_4f(settings: VaspSettings, element: str) -> bool:
    return element in _LANTHANIDES and potential_of(settings, element).endswith(("_2", "_3"))


def chosen_potentials(settings: VaspSettings, frames: Sequence[Frame]) -> dict[str, str]:
    """Returns the POTCARs that replace aiida-vasp's choice for these structures, where the user has named none.

    A frozen 4f shell fixes the valence, and can have neither a U nor a moment.
    """
    chosen = {}
    for element in elements_of(frames):
        if element in settings.potential_mapping or not has_frozen_4f(settings, element):
            continue
        valences = {_valence(element, state) for state in oxidation_states(element, frames)} or {3}
        if _treats_4f(settings, element, frames) or len(valences) > 1:
            name = element
        elif valences == {3}:
            name = f"{element}_3"
        else:
            name = "Yb_2" if (element, valences) == (_DIVALENT_METAL, {2}) else element
        if name != potential_of(settings, element):
            chosen[element] = name
    return chosen


def check_hubbard(settings: VaspSettings, elements: Sequence[str]) -> None:
    for element in elements:
        if has_frozen_4f(settings, element) and _has_u_on_4f(settings, element):
            raise InputError(
                f"Labelling settings: the POTCAR {potential_of(settings, element)} has the 4f electrons in its core, "
                f"so a U cannot act on them. Remove {element} from ldauu, or set potential_mapping: "
                f"{{{element}: {element}}}."
            )


def _valence(element: str, state: float | None) -> float:
    """Where no ionic charge is known, a lanthanide is trivalent, but for the metal ytterbium."""
    if state == 0 and element == _DIVALENT_METAL:
        return 2
    return state or 3


def _has_u_on_4f(settings: VaspSettings, element: str) -> bool:
    u, shells = settings.incar.get("ldauu"), settings.incar.get("ldaul", {})
    return isinstance(u, dict) and bool(u.get(element)) and isinstance(shells, dict) and shells.get(element, 3) == 3


def _treats_4f(settings: VaspSettings, element: str, frames: Sequence[Frame]) -> bool:
    moments = [settings.given_moments.get(element, 0)]
    for frame in frames:
        if frame.moments is not None:
            moments += [moment for name, moment in zip(frame.symbols, frame.moments, strict=True) if name == element]
    # Below one Bohr magneton, it is what the neighbours induce in the d shell.
    return _has_u_on_4f(settings, element) or max(map(abs, moments)) > 1 - NOISE


@cache
def _recommended() -> dict[str, str]:
    from aiida_vasp.workchains.v2.vasp import VaspWorkChain

    return VaspWorkChain.get_protocol_inputs()["potential_mapping"]
