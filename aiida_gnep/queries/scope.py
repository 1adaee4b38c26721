"""Says what a campaign's potential was made for: its compositions, kinds of structure, temperatures and pressures."""

from collections import Counter
from collections.abc import Sequence

from aiida import orm

from aiida_gnep.data.graph import Answer
from aiida_gnep.workflows.tree import campaign_chain
from pygnep.frames import Frame, formula_of
from pygnep.inspection.geometry import is_condensed
from pygnep.wording import listed

_MOST_NAMED = 6
_SMALL_ORDERINGS = "small cells with random elements"
_KINDS = {
    **dict.fromkeys(("crystal", "strained", "scaled", "rattled", "eos", "elastic", "phonons"), "bulk cells"),
    **dict.fromkeys(("vacancy", "vacancies"), "vacancies"),
    **dict.fromkeys(("surface", "surfaces"), "surfaces"),
    "elasticity": "bulk cells",
    "dense": "random dense cells",
    "dimer": "dimers",
    "ordering": _SMALL_ORDERINGS,
}


def fitted_by(committee: orm.ProcessNode) -> list[Frame]:
    """Returns a committee's training and validation frames."""
    sets = (committee.outputs[name] for name in ("train_set", "validation_set") if name in committee.outputs)
    return [frame for dataset in sets for frame in dataset.get_frames()]


def scope_of(campaign: orm.ProcessNode, fitted: Sequence[Frame]) -> Answer:
    """Returns the scope of a potential that was trained on the ``fitted`` frames, in K, GPa and Å³."""
    loops = [
        each.inputs.active_learning.settings for each in campaign_chain(campaign)[0] if "active_learning" in each.inputs
    ]
    bulk = [frame for frame, kept in zip(fitted, is_condensed(fitted), strict=True) if kept] or fitted
    # These have formulas of their own, which are no compositions that the potential was made for.
    whole = [frame for frame in bulk if _kind_of(frame) not in ("vacancies", "surfaces", _SMALL_ORDERINGS)] or bulk
    volumes = [frame.volume / len(frame) for frame in whole if frame.pbc.all()]
    return {
        "compositions": [name for name, _ in Counter(formula_of(each.symbols, True) for each in whole).most_common()],
        "kinds": dict(Counter(map(_kind_of, fitted)).most_common()),
        **{key: sorted({each for loop in loops for each in loop[key]}) for key in ("temperatures", "pressures")},
        "volume_per_atom": [round(min(volumes), 2), round(max(volumes), 2)] if volumes else None,
    }


def scope_in_words(scope: Answer) -> list[str]:
    kinds = [f"{kind} ({count})" for kind, count in scope["kinds"].items()]
    lines = [
        f"Compositions: {listed(scope['compositions'], _MOST_NAMED)}.",
        f"Frames: {listed(kinds, 2 * _MOST_NAMED)}.",
    ]
    if scope["temperatures"]:
        pressures = f"{_span(scope['pressures'])} GPa" if scope["pressures"] else "the volumes of the given cells"
        lines.append(f"MD: at {_span(scope['temperatures'])} K, and at {pressures}.")
    else:
        lines.append("Temperatures and pressures: those of the given frames, since the campaign explored no MD.")
    return lines + ([f"Volumes: {_span(scope['volume_per_atom'])} Å³/atom."] if scope["volume_per_atom"] else [])


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{each:g}" for each in (values[0], values[-1])))


def _kind_of(frame: Frame) -> str:
    kind = frame.info.get("config_type") or frame.info.get("check", "").lower()
    return _KINDS.get(kind, kind) or ("MD" if "run" in frame.info else "given")
