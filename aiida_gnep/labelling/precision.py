"""Makes the cutoff and the k-mesh finer until small test cells say that labels are converged."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice
from typing import Any

import numpy as np
from ase import units
from pydantic import PositiveFloat

from aiida_gnep.labelling.automatic import check_structures
from aiida_gnep.labelling.engine import DftEngine, get_engine
from aiida_gnep.labelling.kpoints import is_metal
from aiida_gnep.labelling.merge import flattened
from aiida_gnep.labelling.plan import FORCE_LIMIT
from aiida_gnep.labelling.probes import SMALL, sampled_lengths
from aiida_gnep.protocols import merge
from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame, formula_of

_FINEST_SPACING = 0.002
_SPACING_STEP = 0.8
_METAL_MARGIN = 0.5
"""How well a mesh samples a Fermi surface varies from cell to cell, so one cell must stay well inside the limits."""
_MOST_STEPS = {"grid": 4, "mesh": 6}
_QUANTITIES = {"energy": ("meV/atom", 1000), "force": ("meV/A", 1000), "stress": ("GPa", 1)}

Values = dict[str, Any]
Differences = dict[str, dict[str, float]]
"""By the setting that causes them, the differences in energy, force and stress."""


class Limits(Settings):
    """The limits are the largest differences that count as converged: eV/atom, RMS eV/Å, and GPa in a component."""

    energy: PositiveFloat = 0.0025
    force: PositiveFloat = FORCE_LIMIT
    stress: PositiveFloat = 0.5


@dataclass(frozen=True)
class Trial:
    """A trial is one test cell, given by its index, at one set of settings."""

    cell: int
    settings: Values


class MissingLabels(Exception):
    """The test cannot go on before these ``trials``, which are by name, have been labelled."""

    def __init__(self, trials: dict[str, Trial]) -> None:
        self.trials = trials


@dataclass
class PrecisionTest:
    """Works out, from the labels so far, what is still to be labelled or else the outcome.

    ``thicknesses`` are those of the structures that the ``cells`` stand for, along directions without vacuum.
    ``labels`` are by the name of their trial, with None for one that failed.
    """

    given: Values
    cells: Sequence[Frame]
    thicknesses: Sequence[float]
    limits: Limits
    labels: Mapping[str, Frame | None]
    _tried: dict[str, Values] = field(default_factory=dict)
    _failed: list[str] = field(default_factory=list)

    def run(self) -> tuple[Values, Values]:
        """Returns the settled settings and the report. Raises MissingLabels, or InputError if nothing converges."""
        settings, grid = self._refine("grid", self.given, self._grid_differences, self._finer_grid)
        settings, mesh = self._refine("mesh", settings, self._mesh_differences, self._finer_mesh)
        differences = grid | mesh
        warnings = [
            f"The labels are not converged in {name}: a test cell changes by {in_words(large)}, where the tolerances "
            f"allow {in_words({key: getattr(self.limits, key) for key in large})}. {_fix(name)}"
            for name, found in differences.items()
            if (large := self._excess(found))
        ]
        if self._failed:
            failed = ", ".join(name.replace("_", " ") for name in dict.fromkeys(self._failed))
            warnings.append(f"The precision of the labels is known only in part, since these tests failed: {failed}.")
        report = {
            "format_version": 1,
            "cell": ", ".join(formula_of(cell.symbols) for cell in self.cells),
            **{
                name: max((found[name] for found in differences.values() if name in found), default=None)
                for name in _QUANTITIES
            },
            "by_setting": differences,
            "limits": self.limits.model_dump(),
            "tried": self._tried,
            "refined": _changes(self.given, settings),
            "warnings": warnings,
        }
        return {**settings, "refine": []}, report

    def _refine(
        self,
        what: str,
        settings: Values,
        measure: Callable[[Values, int], Differences],
        finer: Callable[[Values, Differences], Values],
    ) -> tuple[Values, Differences]:
        for _ in range(_MOST_STEPS[what] + 1):
            differences = _largest([measure(settings, cell) for cell in range(len(self.cells))])
            if not (changes := finer(settings, differences)):
                return settings, differences
            last, settings = settings, merge(settings, changes)
        name = next((name for name, found in differences.items() if self._excess(found)), None)
        if name is None:
            return last, differences
        raise InputError(
            f"The labels do not converge in {name}: even with {refinements(_changes(self.given, last))}, a test cell "
            f"changes by {in_words(differences[name])}. Set {name} yourself under reference: overrides."
        )

    def _grid_differences(self, settings: Values, cell: int) -> Differences:
        engine = _engine(settings)
        if not engine.cutoffs:
            return {}
        name, base = next(iter(engine.cutoffs)), self._like_the_structures(settings, cell)
        finer = merge(base, engine.finer_grid(every=name not in engine.settings.refine))
        differences = self._compare(cell, {name: [(base, finer)]})
        # A finer grid shifts each element's energy by a constant, which a potential absorbs.
        return {name: {key: found[key] for key in found if key != "energy"} for name, found in differences.items()}

    def _finer_grid(self, settings: Values, differences: Differences) -> Values:
        engine = _engine(settings)
        large = (name for name, found in differences.items() if self._excess(found, engine.grid_margin))
        return engine.finer_grid(every=False) if any(name in _free(settings) for name in large) else {}

    def _mesh_differences(self, settings: Values, cell: int) -> Differences:
        frame = self.cells[cell]
        if not sampled_lengths(settings, frame):
            return {}
        base = self._like_the_structures(settings, cell)
        # Cells of other sizes round their meshes otherwise, so the largest difference between any two counts.
        meshes = [base, *islice(_finer_meshes(base, frame), 2 if len(frame) <= SMALL else 1)]
        if not _allows(meshes[-1], frame):
            return {}
        if _loses_kpoints(base, frame):
            return self._compare(cell, {"gamma_above": list(combinations(meshes, 2))})
        pairs = {"kpoints_spacing": list(combinations(meshes, 2))}
        if thinnest := self._thinnest_at_gamma(settings):
            gamma = _with_mesh(settings, thinnest)
            pairs["gamma_above"] = [(gamma, mesh) for mesh in meshes]
        return self._compare(cell, pairs)

    def _finer_mesh(self, settings: Values, differences: Differences) -> Values:
        margin = _METAL_MARGIN if any(map(is_metal, self.cells)) else 1
        free = _free(settings)
        large = {name for name, found in differences.items() if self._excess(found, margin)}
        # What needs a finer mesh in small cells cannot do with Gamma alone in large ones.
        no_gamma = {"gamma_above": None} if "gamma_above" in free and settings["gamma_above"] else {}
        if "kpoints_spacing" not in large or "kpoints_spacing" not in free or not settings["kpoints_spacing"]:
            return no_gamma if "gamma_above" in large else {}
        return {"kpoints_spacing": _next_spacing(settings["kpoints_spacing"]), **no_gamma}

    def _like_the_structures(self, settings: Values, cell: int) -> Values:
        """Returns settings that give the cell the sampling that Γ alone gives the larger structures."""
        frame, thinnest = self.cells[cell], min(self.thicknesses, default=0)
        if settings["kpoints_spacing"] is None and min(sampled_lengths(settings, frame), default=np.inf) < thinnest:
            equal = _with_mesh(settings, thinnest)
            return equal if _allows(equal, frame) else settings
        return settings

    def _thinnest_at_gamma(self, settings: Values) -> float | None:
        """Returns the least thickness from which ``gamma_above`` takes k-points."""
        spacing, above = settings["kpoints_spacing"], settings.get("gamma_above")
        if not (spacing and above):
            return None
        return min((each for each in self.thicknesses if above - 1e-6 <= each < (1 - 1e-5) / spacing), default=None)

    def _compare(self, cell: int, pairs: Mapping[str, Sequence[tuple[Values, Values]]]) -> Differences:
        """Returns the largest difference among each setting's pairs of trials."""
        trials: dict[str, Trial] = {}
        for settings in (each for compared in pairs.values() for pair in compared for each in pair):
            trials.setdefault(self._name(cell, settings), Trial(cell, {**settings, "refine": []}))
        if missing := {name: trial for name, trial in trials.items() if name not in self.labels}:
            raise MissingLabels(missing)
        self._failed += [name for name in trials if self.labels[name] is None]
        self._tried |= {name: _changes(self.given, trial.settings) for name, trial in trials.items()}
        found = []
        for setting, compared in pairs.items():
            for one, other in ([self.labels[self._name(cell, each)] for each in pair] for pair in compared):
                if one is not None and other is not None:
                    found.append({setting: _difference(one, other)})
        return _largest(found)

    def _name(self, cell: int, settings: Values) -> str:
        """Settings that come to the same mesh and cutoffs have the same name, and so share one label."""
        engine = _engine(settings)
        mesh = "x".join(map(str, engine.mesh(engine.place(self.cells[cell]).placed) or ()))
        cutoffs = (f"{name}_{value:.0f}" for name, value in engine.cutoffs.items())
        return "_".join([f"cell_{cell + 1}_mesh_{mesh}", *cutoffs])

    def _excess(self, found: Mapping[str, float], margin: float = 1) -> dict[str, float]:
        """Returns the differences beyond their limits. Those of force and stress are multiplied by ``margin``."""
        limits = {
            "energy": self.limits.energy,
            "force": margin * self.limits.force,
            "stress": margin * self.limits.stress,
        }
        return {name: value for name, value in found.items() if value > limits[name]}


def _free(settings: Values) -> list[str]:
    return settings.get("refine", [])


def _engine(settings: Values) -> DftEngine:
    engine = get_engine(settings)
    assert isinstance(engine, DftEngine)
    return engine


def _without_gamma(settings: Values) -> Values:
    return settings | ({"gamma_above": None} if "gamma_above" in settings else {})


def _loses_kpoints(settings: Values, cell: Frame) -> bool:
    """Returns whether ``gamma_above`` gives the cell a coarser mesh than the spacing would."""
    return sampled_lengths(settings, cell) != sampled_lengths(_without_gamma(settings), cell)


def _next_spacing(spacing: float) -> float:
    return float(f"{_SPACING_STEP * spacing:.2g}")


def _finer_meshes(base: Values, cell: Frame) -> Iterator[Values]:
    """Yields the refinements that change the cell's mesh, so that each step needs only one more label."""
    last = sampled_lengths(base, cell)
    at_gamma = base["kpoints_spacing"] is None or _loses_kpoints(base, cell)
    spacing = 1 / max(last) if at_gamma else base["kpoints_spacing"]
    while (spacing := _next_spacing(spacing)) >= _FINEST_SPACING:
        finer = _without_gamma(base) | {"kpoints_spacing": spacing}
        if (lengths := sampled_lengths(finer, cell)) != last:
            last = lengths
            yield finer


def _with_mesh(settings: Values, length: float) -> Values:
    """Returns the settings with the mesh that amounts to a supercell of this thickness."""
    return _without_gamma(settings) | {"kpoints_spacing": max(1 / length, _FINEST_SPACING)}


def _allows(settings: Values, cell: Frame) -> bool:
    """Returns whether the method allows the mesh of these settings."""
    try:
        check_structures(settings, [cell])
    except InputError:
        return False
    return True


def _changes(given: Values, settings: Values) -> Values:
    """Returns the changed settings by the last word of their paths, since AiiDA stores no key with a dot."""
    old, new = flattened(given), flattened(settings)
    return {key.rpartition(".")[2]: value for key, value in new.items() if key != "refine" and value != old.get(key)}


def _largest(each: Sequence[Differences]) -> Differences:
    largest: Differences = {}
    for setting, found in (item for differences in each for item in differences.items()):
        known = largest.setdefault(setting, {})
        known |= {name: max(value, known.get(name, 0)) for name, value in found.items()}
    return largest


def _difference(one: Frame, other: Frame) -> dict[str, float]:
    assert one.energy is not None and other.energy is not None and one.forces is not None and other.forces is not None
    found = {
        "energy": abs(one.energy - other.energy) / len(one),
        "force": float(np.sqrt(np.mean((one.forces - other.forces) ** 2))),
    }
    if one.virial is not None and other.virial is not None:
        found["stress"] = float(np.abs(one.virial - other.virial).max() / one.volume / units.GPa)
    return found


def _fix(setting: str) -> str:
    if setting == "gamma_above":
        return "Large cells get one k-point: set gamma_above: null under reference: overrides."
    return (
        f"Set a finer {setting} under reference: overrides, or leave it unset in a new campaign, which then finds one."
    )


def refinements(changes: Mapping[str, Any]) -> str:
    """Returns the settings that the test changed, as a campaign file would have them."""
    return ", ".join(
        f"{name}: {'null' if value is None else format(value, 'g')}" for name, value in sorted(changes.items())
    )


def in_words(values: Mapping[str, Any]) -> str:
    """Describes those of the differences in ``energy``, ``force`` and ``stress`` that are known."""
    known = [(values[name], *unit) for name, unit in _QUANTITIES.items() if values.get(name) is not None]
    return ", ".join(f"{float(f'{scale * value:.2g}'):g} {unit}" for value, unit, scale in known)
