"""Labels with CP2K, through aiida-cp2k."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm

from aiida_gnep.calculations.placement import Placement
from aiida_gnep.labelling.cp2k import data, functionals, spin
from aiida_gnep.labelling.cp2k.elements import has_hard_element, potential_file
from aiida_gnep.labelling.cp2k.settings import CUTOFFS, Cp2kSettings
from aiida_gnep.labelling.engine import DftEngine, Mesh, frame_of, mesh_node, mpi_options
from aiida_gnep.labelling.kpoints import GAMMA_ABOVE, is_metal_at_gamma
from aiida_gnep.labelling.plan import placements_of
from aiida_gnep.labelling.settings import is_on
from aiida_gnep.labelling.spin import open_shells
from aiida_gnep.protocols import merge
from pygnep.errors import InputError, LabelError
from pygnep.formats.cp2k.folder import read_cp2k_output
from pygnep.formats.reading import Reading
from pygnep.frames import Frame, elements_of

_ON = {"_": "ON"}
# Each retry mixes more gently and for longer. Smearing stays as it is, since it is part of the energy.
_SAFER_MIXING = (
    {"METHOD": "BROYDEN_MIXING", "ALPHA": 0.15, "BETA": 1.5, "NBUFFER": 12},
    {"METHOD": "PULAY_MIXING", "ALPHA": 0.05, "BETA": 1.5, "NBUFFER": 16},
)
_ROUTE = {"GLOBAL": None, "FORCE_EVAL": {"DFT": {"SCF": {"MIXING": None, "MAX_SCF": None, "SCF_GUESS": None}}}}
"""The raw parameters that do not change a converged result."""
_FINER, _AMPLE_REL_CUTOFF = 1.5, 60.0
_HARD_GRID = {"cutoff": 560.0, "rel_cutoff": _AMPLE_REL_CUTOFF}
"""Where the refinement of GPW starts for hard elements."""
_PLUS_U_WITH_KPOINTS = (2026, 2)


class Cp2kEngine(DftEngine):
    settings_model = Cp2kSettings
    settings: Cp2kSettings
    # The grid's error depends on where the atoms sit, so one cell must stay well inside the limits.
    grid_margin = 0.5
    # In this orientation, which is CP2K's own, no version of it has a reason to turn the cell.
    needs_triangular_cell = True

    @property
    def level(self) -> dict[str, Any]:
        """Returns the level of theory, which names the method only if it is GAPW."""
        settings = self.settings
        level = settings.level("max_scf", "md", "version", *(() if settings.method == "gapw" else ("method",)))
        return {**level, "gamma_above": self.gamma_above, "parameters": _without(settings.parameters, _ROUTE)}

    @property
    def cutoffs(self) -> dict[str, float]:
        """Returns the cutoffs, those of the raw input first, or none if one is not a plain number."""
        values = {name: self.settings.raw(f"MGRID/{name.upper()}") or getattr(self.settings, name) for name in CUTOFFS}
        try:
            return {name: float(value) for name, value in values.items()}
        except ValueError:
            return {}

    def finer_grid(self, every: bool) -> dict[str, Any]:
        finer = {name: _FINER * value for name, value in self.cutoffs.items() if every or name in self.settings.refine}
        if "rel_cutoff" in finer:
            finer["rel_cutoff"] = max(self.cutoffs["rel_cutoff"], min(finer["rel_cutoff"], _AMPLE_REL_CUTOFF))
        raw = {name.upper(): value for name, value in finer.items() if self.settings.raw(f"MGRID/{name.upper()}")}
        return {**finer, "parameters": {"FORCE_EVAL": {"DFT": {"MGRID": raw}}}} if raw else finer

    @property
    def gamma_above(self) -> float | None:
        return GAMMA_ABOVE if self.settings.gamma_above == "auto" else self.settings.gamma_above

    def choices(self, frames: Sequence[Frame], known: Sequence[Frame]) -> dict[str, Any]:
        settings = self.settings
        chosen: dict[str, Any] = {"pseudopotential": functionals.pseudopotential_for(settings)}
        if settings.method == "auto":
            chosen |= self._method_for(elements_of([*frames, *known]))
        if settings.gamma_above == "auto":
            placed = (placement.placed for placement in placements_of(self, frames))
            metal = any(is_metal_at_gamma(frame, settings.kpoints_spacing, GAMMA_ABOVE) for frame in placed)
            chosen["gamma_above"] = None if metal else GAMMA_ABOVE
        return chosen

    def _method_for(self, elements: Sequence[str]) -> dict[str, Any]:
        settings = self.settings
        if settings.raw("QS/METHOD") or not has_hard_element(elements):
            return {"method": "gpw"}
        # With GAPW, the SCF of a magnetic metal such as iron does not converge under any mixing that we have tried.
        if functionals.is_lda_or_gga(settings) and not (settings.spin or settings.raw_spin()):
            return {"method": "gapw"}
        start = {name: max(value, getattr(settings, name)) for name, value in _HARD_GRID.items()}
        return {"method": "gpw", **{name: value for name, value in start.items() if name in settings.refine}}

    def unset_values(self, level: Mapping[str, Any]) -> dict[str, Any]:
        names = [
            name for name in ("method", "pseudopotential", "gamma_above") if getattr(self.settings, name) == "auto"
        ]
        stated = {"method": "gpw", **level}
        return {name: stated[name] for name in (*names, *self.settings.refine) if name in stated}

    def check(self, elements: Sequence[str]) -> None:
        functionals.check_functional(self.settings)
        functionals.pseudopotential_for(self.settings)

    def check_code(self, code: orm.AbstractCode, elements: Sequence[str]) -> None:
        chosen = {"pseudopotential": functionals.pseudopotential_for(self.settings)}
        data.check_data(self.settings.model_copy(update=chosen), code, elements)

    def check_structures(self, placements: Sequence[Placement]) -> None:
        settings = self.settings
        version = tuple(map(int, (settings.version or "0").split(".")))
        for placement in placements:
            frame = placement.placed
            if settings.spin is True:
                spin.check_spin(settings, placement.original)
            if version < _PLUS_U_WITH_KPOINTS and self._has_plus_u(frame) and max(self.mesh(frame) or [1]) > 1:
                raise InputError(
                    "Labelling settings: before version 2026.2, CP2K cannot combine DFT_PLUS_U with k-points. Set "
                    "kpoints_spacing: null and use large cells, or, if your CP2K is new enough, set version: '2026.2'."
                )

    def notices(self, placed: Sequence[Frame]) -> list[str]:
        notices = functionals.pseudopotential_notices(self.settings, elements_of(placed))
        if any(is_metal_at_gamma(frame, self.settings.kpoints_spacing, self.gamma_above) for frame in placed):
            notices.append(
                f"Metallic cells get one k-point along directions of {self.gamma_above:g} A or more, which can shift "
                "their energy by tens of meV/atom against smaller cells. Set gamma_above: null to keep the k-mesh."
            )
        return [*notices, *super().notices(placed)]

    @property
    def element_moments(self) -> Mapping[str, float]:
        return spin.element_moments(self.settings)

    def kind_tags(self, placed: Frame) -> np.ndarray:
        return super().kind_tags(placed) if placed.moments is None else spin.kind_tags(placed)

    def job_inputs(self, code: orm.AbstractCode, structure: Any, mesh: Mesh, options: dict[str, Any]) -> dict[str, Any]:
        if folder := data.data_folder(code):
            # A CP2K that was moved after it was built, as conda's is, does not find its own data.
            options = merge({"environment_variables": {"CP2K_DATA_DIR": str(folder)}}, options)
        inputs = {
            "code": code,
            "structure": structure,
            "parameters": self._single_point(structure),
            "metadata": {"options": {"parser_name": "gnep.cp2k", **mpi_options(code, options)}},
        }
        if mesh is not None and max(mesh) > 1:
            inputs["kpoints"] = mesh_node(mesh)
        return inputs

    def make_safer(self, inputs: dict[str, Any], stage: int) -> str | None:
        if stage > len(_SAFER_MIXING):
            return None
        scf = inputs["parameters"]["FORCE_EVAL"]["DFT"]["SCF"]
        scf["MAX_SCF"] = 2 * int(scf["MAX_SCF"])
        if "OT" in scf:
            return f"up to {scf['MAX_SCF']} steps"
        mixing = scf["MIXING"] = self._density_mixing(_SAFER_MIXING[stage - 1])
        return f"{mixing['METHOD']} with ALPHA {mixing['ALPHA']} and up to {scf['MAX_SCF']} steps"

    def verify(self, job: orm.ProcessNode) -> None:
        # Without a whole output, the parser's reason says more than the reader's.
        codes = self.process_class.exit_codes
        if job.exit_status not in (codes.ERROR_OUTPUT_MISSING.status, codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status):
            super().verify(job)
        if not job.is_finished_ok:
            raise LabelError(job.exit_message or f"CP2K ended with exit status {job.exit_status}")

    def _has_plus_u(self, frame: Frame) -> bool:
        sections = (self.settings.kinds.get(element, {}).get("DFT_PLUS_U") for element in set(frame.symbols))
        return any(isinstance(each, dict) and is_on(each.get("_", True)) for each in sections)

    def _first_mixing(self, placed: Frame) -> dict[str, Any]:
        """Returns the SCF's first mixing. With a molecule's open shells, only DIIS from the start is reliable."""
        is_own = any(self.settings.raw(f"SCF/{name}") is not None for name in ("MIXING", "OT"))
        if placed.moments is not None and not is_own and max(self.mesh(placed) or [1]) == 1 and open_shells(placed):
            return {"MIXING": {"METHOD": "DIRECT_P_MIXING", "ALPHA": 0.4}, "EPS_DIIS": 5, "MAX_DIIS": 8}
        return {"MIXING": self._density_mixing({"METHOD": "BROYDEN_MIXING", "ALPHA": 0.4, "NBUFFER": 8})}

    def _density_mixing(self, mixing: Mapping[str, Any]) -> dict[str, Any]:
        """Unless the densities inside the atoms are mixed too, GAPW takes two to three times as many steps."""
        return {**mixing, "GMIX_P": True} if self.settings.method == "gapw" else dict(mixing)

    def _single_point(self, structure: orm.StructureData) -> dict[str, Any]:
        settings, frame = self.settings, frame_of(structure)
        scf = {
            "EPS_SCF": settings.eps_scf,
            "MAX_SCF": settings.max_scf,
            "ADDED_MOS": max(20, 2 * len(structure.sites)),
            "DIAGONALIZATION": {"ALGORITHM": "STANDARD"},
            "SMEAR": {"METHOD": "FERMI_DIRAC", "ELECTRONIC_TEMPERATURE": settings.electronic_temperature},
            **self._first_mixing(frame),
            "PRINT": {"RESTART": {"_": "OFF"}},
        }
        kinds = [
            {"_": kind.name, "BASIS_SET": settings.basis, "POTENTIAL": settings.kind(kind.symbol, "POTENTIAL")}
            | settings.kinds.get(kind.symbol, {})
            for kind in structure.kinds
        ]
        force_eval: dict[str, Any] = {
            "METHOD": "Quickstep",
            "STRESS_TENSOR": "ANALYTICAL",
            "PRINT": {"FORCES": _ON, "STRESS_TENSOR": _ON},
            "DFT": {
                "BASIS_SET_FILE_NAME": data.basis_files(frame.symbols),
                "POTENTIAL_FILE_NAME": potential_file(settings.pseudopotential),
                "MGRID": {"CUTOFF": settings.cutoff, "REL_CUTOFF": settings.rel_cutoff, "NGRIDS": 5},
                "QS": {"EPS_DEFAULT": settings.eps_default},
                "SCF": scf,
                "XC": functionals.xc_section(settings),
            },
            # The printed geometry is what the labels are checked against.
            "SUBSYS": {"KIND": kinds, "PRINT": {"ATOMIC_COORDINATES": _ON, "CELL": _ON}},
        }
        if settings.method == "gapw":
            force_eval["DFT"]["QS"]["METHOD"] = "GAPW"
        if frame.moments is not None:
            spin.polarise(force_eval, settings, frame, [site.kind_name for site in structure.sites])
        defaults = {"GLOBAL": {"RUN_TYPE": "ENERGY_FORCE", "PRINT_LEVEL": "LOW"}, "FORCE_EVAL": force_eval}
        return as_cp2k(merge(defaults, settings.parameters))


def read_retrieved(calculation: orm.CalcJobNode, folder: Path) -> Reading:
    """Reads the calculation's retrieved files, which are in ``folder``, together with its inputs."""
    inputs = calculation.base.repository
    for name in inputs.list_object_names():
        if inputs.get_object(name).is_file() and not (folder / name).exists():
            (folder / name).write_bytes(inputs.get_object_content(name, "rb"))
    return read_cp2k_output(folder / (calculation.get_option("output_filename") or "aiida.out"))


def as_cp2k(value: Any) -> Any:
    """Returns parameters without the keywords that are None, and with ON or OFF where YAML read a boolean."""
    if isinstance(value, list):
        return [as_cp2k(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    section = {key: as_cp2k(item) for key, item in value.items() if item is not None}
    if isinstance(section.get("_"), bool):
        section["_"] = "ON" if section["_"] else "OFF"
    return section


def _without(section: Mapping[str, Any], dropped: Mapping[str, Any]) -> dict[str, Any]:
    kept = {}
    for key, value in section.items():
        if key not in dropped:
            kept[key] = value
        elif dropped[key] is not None and (
            rest := _without(value, dropped[key]) if isinstance(value, Mapping) else value
        ):
            kept[key] = rest
    return kept
