"""Harmonic phonons by finite displacements. Frequencies are in THz, and imaginary ones are negative."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.structures.cells import repeated_by
from pygnep.structures.crystal import conventional_cell, space_group, symmetry_operations
from pygnep.training.aimed import FORCE_CONSTANTS
from pygnep.validation.check import FAILED, NOT_JUDGED, Aim, Bands, Figures, Finding, Judge, Matrix, Reference
from pygnep.validation.crystal import bands
from pygnep.validation.crystal.polar import has_lo_to_splitting
from pygnep.validation.crystal.property import (
    SMALLER_SIZES,
    CrystalResult,
    Property,
    PropertyFigures,
    stability_finding,
)
from pygnep.validation.crystal.relaxation import PROBE, CrystalSettings, has_single_points
from pygnep.validation.crystal.symmetry import chosen_supercell, conventional_matrix, supercell_matrix

_OWN_SIZE, _REFERENCE_SIZE = 15.0, 10.0
_SHARE_OF_HIGHEST = 0.025
_MOST_ATOMS = 20_000
_HIGHEST_FREQUENCY = 140.0
"""Nothing vibrates faster than H2, at 132 THz."""
_WITHOUT_SPLITTING = (
    "phonopy_params.yaml, or phonopy_disp.yaml and FORCE_SETS, from which the Born charges are left out"
)
_DISPLACEMENT = "displacement"
"""Under this key, a probe's ``info`` has the atom, its move, and how many such probes there are."""
_Repeats = Annotated[int, Field(ge=1, le=50)]


class PhononSettings(CrystalSettings):
    size: float | None = Field(default=None, ge=2, le=60)
    """The least distance between an atom and its images, in Å: 15, or 10 if the reference is computed."""
    supercell: tuple[_Repeats, _Repeats, _Repeats] | None = None
    """Three repeats of the conventional cell, in place of ``size``."""
    displacement: float = Field(default=0.01, ge=1e-4, le=0.1)
    """The displacement in Å. Raise it if DFT forces are noisy."""


class PhononTolerances(Settings):
    bands: float | None = Field(default=None, gt=0)
    """The RMS error of the phonon bands, in THz. By default it is 2.5 % of the highest frequency."""
    imaginary: float = Field(default=0.1, gt=0)
    """The largest imaginary frequency that still counts as stable, in THz."""


class Spectrum(PropertyFigures):
    """One method's bands along a path of ``bands.Segment``, with its lowest and highest modes anywhere."""

    path: list[dict[str, Any]]
    bands: Matrix
    lowest: float
    highest: float
    lowest_at: list[float] = []
    gamma: list[float] = []
    dos: dict[str, list[float]] = {}
    atoms: int = 0
    compared: Matrix = []
    """The potential's frequencies along the reference's path."""
    masses: list[float] | None = None
    may_be_split: bool = False
    """A reference may have LO-TO splitting that its path cannot show."""


class BandSpread(Figures):
    bands: Matrix
    rms: float


class PhononResult(CrystalResult[Spectrum]):
    spread: BandSpread | None
    cell: Matrix = []
    errors: dict[str, float] = {}

    @property
    def shown(self) -> Spectrum:
        """Returns the side whose path is drawn: the reference, unless there is none or it is a single point."""
        assert self.model is not None
        return self.reference if self.reference and len(self.reference.bands) > 1 else self.model


class Phonons(Property[Spectrum]):
    title = "Phonons"
    settings = PhononSettings
    tolerances = PhononTolerances
    result = PhononResult
    is_default = True
    force_tolerance = None
    teaches = FORCE_CONSTANTS

    def reference_settings(self, settings: PhononSettings) -> PhononSettings:
        return settings.model_copy(update={"size": settings.size or _REFERENCE_SIZE})

    def require_probes(self, crystal: Frame, reference: Reference, settings: PhononSettings) -> None:
        matrix = _matrix(crystal, reference, settings)
        if (atoms := round(abs(np.linalg.det(matrix))) * len(crystal)) > _MOST_ATOMS:
            raise InputError(f"The supercell for phonons has {atoms} atoms. Lower `size` or `supercell`.")

    def probes(self, crystal: Frame, reference: Reference, settings: PhononSettings) -> list[Frame]:
        matrix = _matrix(crystal, reference, settings)
        phonopy, cell = bands.phonopy_of(crystal, matrix), bands.supercell_at_rest(crystal, matrix)
        phonopy.generate_displacements(distance=settings.displacement)
        moves = [(move["number"], *move["displacement"]) for move in phonopy.dataset["first_atoms"]]
        # A k-mesh or a grid can break the symmetry, and leave forces at rest that one side alone would not cancel.
        if any((atom, -x, -y, -z) not in moves for atom, x, y, z in moves):
            moves.append((0, 0.0, 0.0, 0.0))
        probes = []
        for number, (atom, *move) in enumerate(moves, 1):
            positions = np.array(cell.positions)
            positions[atom] += move
            name = f"supercell with displacement {number}" if any(move) else "supercell at rest"
            info = {PROBE: name, _DISPLACEMENT: " ".join(f"{each:.12g}" for each in (atom, *move, len(moves)))}
            probes.append(replace(cell, positions=positions, info=info))
        return probes

    def figures(self, crystal: Frame, labelled: Sequence[Frame], settings: Any, expected: Spectrum | None) -> Spectrum:
        masses = expected.masses if expected else None
        phonopy = fitted(bands.phonopy_of(crystal, _matrix(crystal, labelled, settings), masses), labelled)
        figures = Spectrum(**bands.spectrum(phonopy, bands.standard_path(crystal)), atoms=len(labelled[0]))
        figures.lowest_at = ((conventional_matrix(crystal) @ figures.lowest_at).round(3) + 0.0).tolist()
        if expected:
            figures.compared = bands.frequencies_at(phonopy, bands.points_of(expected.path)).round(5).tolist()
        return figures

    def spread(
        self, crystal: Frame, members: Sequence[Sequence[Frame]], settings: Any, result: PhononResult
    ) -> BandSpread:
        masses = result.reference.masses if result.reference else None
        phonopy = bands.phonopy_of(crystal, _matrix(crystal, members[0], settings), masses)
        points = bands.points_of(result.shown.path)
        deviations = np.std([bands.frequencies_at(fitted(phonopy, frames), points) for frames in members], axis=0)
        return BandSpread(bands=deviations.round(5).tolist(), rms=np.sqrt(np.mean(deviations**2)))

    def stated(self, values: Mapping[str, Any], structure: Frame | None, crystal: Frame, settings: Any) -> Spectrum:
        if "spectrum" in values:
            figures = values["spectrum"] | {"masses": values["masses"]}
        elif "band_corners" in values:
            corners = np.array(values["band_corners"]) @ _from_stated_basis(structure, crystal)
            standard = bands.standard_path(crystal)
            ends = {segment["labels"][end]: segment["points"][-end] for segment in standard for end in (0, 1)}
            labels = [_label_at(corner, ends, crystal) for corner in corners]
            path = [
                {"labels": labels[n : n + 2], "points": np.linspace(corners[n], corners[n + 1], len(rows)).tolist()}
                for n, rows in enumerate(values["band_frequencies"])
            ]
            figures = {"path": path, "bands": [sorted(row) for rows in values["band_frequencies"] for row in rows]}
        elif "gamma_frequencies" in values:
            figures = {"path": [bands.gamma_alone()], "bands": [sorted(values["gamma_frequencies"])]}
        else:
            raise InputError(
                "The reference has no phonons. Give phonopy's files, band_corners with band_frequencies, "
                "or gamma_frequencies."
            )
        if wrong := {len(row) for row in figures["bands"]} - {3 * len(crystal)}:
            raise InputError(
                f"The reference has {min(wrong)} frequencies at a point, but the primitive cell has {len(crystal)} "
                f"atoms. Give all {3 * len(crystal)} in THz, with the acoustic and degenerate ones."
            )
        if (highest := float(np.max(figures["bands"]))) > _HIGHEST_FREQUENCY:
            raise InputError(
                f"The reference has a frequency of {highest:g}, but the unit is THz. Divide 1/cm by 33.356."
            )
        is_split = "supercell" not in values and has_lo_to_splitting(crystal, figures["path"], figures["bands"])
        if is_split:
            raise InputError(
                "The reference has LO-TO splitting: at Γ, its frequencies depend on the direction, or modes differ "
                "that symmetry makes equal. A NEP has no such long-range term. Write the bands again with "
                f"`phonopy --nonac`, or give {_WITHOUT_SPLITTING}."
            )
        doubt = {"may_be_split": True} if is_split is None and "spectrum" in values else {}
        return Spectrum(**{"lowest": np.min(figures["bands"]), "highest": highest} | figures | doubt)

    def complete(self, result: PhononResult, model: Spectrum, crystal: Frame, settings: Any) -> None:
        result.cell = crystal.cell.tolist()
        if result.reference:
            errors = np.array(model.compared) - result.reference.bands
            result.errors = {"rms": float(np.sqrt(np.mean(errors**2))), "largest": float(np.abs(errors).max())}

    def findings(self, judge: Judge, result: PhononResult, model: Spectrum) -> Iterator[Finding]:
        expected, limit = result.reference, judge.tolerances.imaginary
        unstable, where = model.lowest < -limit, ", ".join(f"{each:g}" for each in model.lowest_at)
        text = f"no mode is imaginary by more than {limit:g} THz"
        if unstable:
            text = f"the crystal is not stable: a mode at q = ({where}) is imaginary, with {-model.lowest:.2f}i THz"
        yield stability_finding(judge, "imaginary", result, text, unstable, bool(expected and expected.lowest < -limit))
        if expected:
            what = f"the bands differ by up to {result.errors['largest']:.2f} THz, with an RMS of"
            default = max(round(_SHARE_OF_HIGHEST * expected.highest, 2), 0.01)
            found = judge.measure("bands", what, result.errors["rms"], "THz", default_tolerance=default)
            if found.status == FAILED and expected.may_be_split:
                doubt = f"the reference may have LO-TO splitting, which its path cannot show. Give {_WITHOUT_SPLITTING}"
                found = replace(found, status=NOT_JUDGED, text=f"{found.text}, but {doubt}")
            yield found

    def bands(self, result: PhononResult) -> Bands | None:
        if not result.model or not result.cell:
            return None
        points: Matrix = []
        labels: list[tuple[int, str]] = []
        for segment in result.model.path:
            labels += zip((len(points), len(points) + len(segment["points"]) - 1), segment["labels"], strict=True)
            points += segment["points"]
        return Bands(result.cell, points, labels, result.model.bands)

    def training_cells(self, crystal: Frame, settings: PhononSettings, aim: Aim) -> list[Frame]:
        """Force constants reach further than a small cell can teach."""
        cell = repeated_by(crystal, supercell_matrix(crystal, min(settings.size or np.inf, _REFERENCE_SIZE)))
        return [cell] * (2 if len(cell) <= 2 * aim.atoms else 1)

    def default_settings(self, crystal: Frame) -> list[dict[str, Any]]:
        return [{}, *({"size": size} for size in SMALLER_SIZES)]


def _matrix(crystal: Frame, reference: Reference, settings: PhononSettings) -> np.ndarray:
    """Returns the reference's supercell if it has one, so that both sides are interpolated alike."""
    if has_single_points(reference):
        return np.rint(reference[0].cell @ np.linalg.inv(crystal.cell)).astype(int)
    if "supercell" in reference and not (settings.size or settings.supercell):
        return np.array(reference["supercell"])
    return chosen_supercell(crystal, settings.supercell, settings.size or _OWN_SIZE)


def fitted(phonopy: Any, labelled: Sequence[Frame]) -> Any:
    rows = np.array([frame.info[_DISPLACEMENT].split() for frame in labelled], float)
    if len(rows) != rows[0, 4]:
        raise InputError(f"only {len(rows)} of its {rows[0, 4]:g} supercells have a label")
    forces, moved = np.array([frame.forces for frame in labelled]), rows[:, 1:4].any(axis=1)
    moves = [
        {"number": int(row[0]), "displacement": row[1:4], "forces": each - forces[~moved].sum(axis=0)}
        for row, each in zip(rows[moved], forces[moved], strict=True)
    ]
    phonopy.dataset = {"natom": len(labelled[0]), "first_atoms": moves}
    phonopy.produce_force_constants(calculate_full_force_constants=False, show_drift=False)
    phonopy.symmetrize_force_constants(show_drift=False)
    return phonopy


def _from_stated_basis(structure: Frame | None, crystal: Frame) -> np.ndarray:
    """Stated points refer to the structure's cell if that is primitive, and otherwise to phonopy's primitive cell."""
    from phonopy.structure.cells import get_primitive_matrix_by_centring

    if structure is not None and len(structure) == len(crystal):
        return np.eye(3)
    standard = get_primitive_matrix_by_centring(space_group(crystal)[0][0]).T @ conventional_cell(crystal).cell
    return np.rint(crystal.cell @ np.linalg.inv(standard)).T


def _label_at(point: np.ndarray, named: Mapping[str, Any], crystal: Frame) -> str:
    images = point @ symmetry_operations(crystal)[0]
    for label, other in named.items():
        gaps = np.vstack([images - other, images + other])
        if (np.abs(gaps - np.rint(gaps)).max(axis=1) < 1e-3).any():
            return label
    return ""
