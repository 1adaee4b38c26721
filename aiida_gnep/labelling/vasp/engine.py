"""Labels with VASP through aiida-vasp, whose WorkChain brings its own fixes for an unconverged SCF."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import NotExistent
from aiida.plugins import DataFactory

from aiida_gnep.calculations.placement import Placement
from aiida_gnep.labelling.engine import DftEngine, Mesh, frame_of, mesh_node, mpi_options
from aiida_gnep.labelling.spin import SMALL_MOMENT
from aiida_gnep.labelling.vasp.potentials import check_hubbard, chosen_potentials, has_frozen_4f, potential_of
from aiida_gnep.labelling.vasp.settings import VaspSettings
from aiida_gnep.labelling.vasp.tags import check_elements, check_lists, is_polarised, tags_for
from pygnep.errors import InputError, LabelError
from pygnep.formats.reading import Reading
from pygnep.formats.text import existing
from pygnep.formats.vasp.folder import read_vasp_folder
from pygnep.frames import Frame, elements_of
from pygnep.inspection.magnetism import MAGNETIC_ELEMENTS

_SINGLE_POINT = {"nsw": 0, "ibrion": -1, "isif": 2}
# These tags do not change a converged result.
_SCF_ROUTE = ("algo", "ialgo", "nelm", "nelmin", "nelmdl", "amix", "bmix", "amin", "amix_mag", "bmix_mag", "maxmix")
_ROUTE = (*_SCF_ROUTE, "ncore", "npar", "kpar", "nsim", "lplane", "lwave", "lcharg", "nwrite", "system")
_MAX_ATTEMPTS = 3
_FINER = 1.3


class VaspEngine(DftEngine):
    settings_model = VaspSettings
    settings: VaspSettings

    @property
    def level(self) -> dict[str, Any]:
        incar = {tag: value for tag, value in self.settings.incar.items() if tag not in _ROUTE}
        return {**self.settings.level("lanthanides"), "incar": incar}

    @property
    def cutoffs(self) -> dict[str, float]:
        try:
            return {"encut": float(self.settings.incar["encut"])}
        except (KeyError, TypeError, ValueError):
            return {}

    def finer_grid(self, every: bool) -> dict[str, Any]:
        return {"incar": {name: round(_FINER * value) for name, value in self.cutoffs.items()}}

    def choices(self, frames: Sequence[Frame], known: Sequence[Frame]) -> dict[str, Any]:
        if self.settings.lanthanides != "auto":
            return {}
        mapping = self.settings.potential_mapping | chosen_potentials(self.settings, [*frames, *known])
        return {"potential_mapping": mapping, "lanthanides": "as mapped"}

    def unset_values(self, level: Mapping[str, Any]) -> dict[str, Any]:
        settings, values = self.settings, {}
        if "kpoints_spacing" in settings.refine and "kpoints_spacing" in level:
            values["kpoints_spacing"] = level["kpoints_spacing"]
        if "encut" in settings.refine and "encut" in level.get("incar", {}):
            values["incar"] = settings.incar | {"encut": level["incar"]["encut"]}
        if settings.lanthanides == "auto" and "potential_mapping" in level:
            values["potential_mapping"] = level["potential_mapping"] | settings.potential_mapping
        return values

    def spin_by_rule(self) -> tuple[bool | None, str] | None:
        incar = self.settings.incar
        if is_polarised(incar) and not isinstance(incar.get("magmom", {}), dict):
            return None, "incar sets spin and each atom's moment itself"
        return None

    def check(self, elements: Sequence[str]) -> None:
        from aiida_vasp.assistant.parameters import ParametersMassage

        check_elements(self.settings.incar, elements)
        try:
            ParametersMassage({"incar": {**self.settings.incar, **_SINGLE_POINT}})
        except ValueError as error:
            raise InputError(f"Labelling settings: incar: {error}") from None
        potcar: Any = DataFactory("vasp.potcar")
        family = self.settings.potential_family
        fix = "Upload it with `aiida-vasp potcar uploadfamily`, or set potential_family and potential_mapping."
        if potcar.get_potcar_group(family) is None:
            raise InputError(f"This AiiDA profile has no POTCAR family '{family}'. {fix}")
        try:
            potcar.get_potcars_dict(list(elements), family, self._mapping(elements))
        except NotExistent as error:
            raise InputError(f"{error}. {fix}") from None

    def check_structures(self, placements: Sequence[Placement]) -> None:
        check_lists(self.settings.incar, placements)
        check_hubbard(self.settings, elements_of([placement.placed for placement in placements]))

    def magnetic_elements(self, frames: Sequence[Frame]) -> list[str]:
        settings = self.settings.model_copy(update=self.choices(frames, ()))
        return [name for name in super().magnetic_elements(frames) if not has_frozen_4f(settings, name)]

    def notices(self, placed: Sequence[Frame]) -> list[str]:
        return [] if is_polarised(self.settings.incar) else super().notices(placed)

    @property
    def element_moments(self) -> Mapping[str, float]:
        without_4f = dict.fromkeys(self._frozen(sorted(MAGNETIC_ELEMENTS)), SMALL_MOMENT)
        return without_4f | self.settings.given_moments

    def job_inputs(self, code: orm.AbstractCode, structure: Any, mesh: Mesh, options: dict[str, Any]) -> dict[str, Any]:
        assert mesh is not None
        tags = tags_for(self.settings.incar, frame_of(structure), self._frozen(structure.get_kind_names()))
        return {
            "code": code,
            "structure": structure,
            "kpoints": mesh_node(mesh),
            "parameters": orm.Dict({"incar": tags | _SINGLE_POINT}),
            "potential_family": orm.Str(self.settings.potential_family),
            "potential_mapping": orm.Dict(self._mapping(structure.get_kind_names())),
            "max_iterations": orm.Int(_MAX_ATTEMPTS),
            # The campaign's own option decides, and only after we have accepted the output.
            "clean_workdir": orm.Bool(False),
            "calc": {"metadata": {"options": mpi_options(code, options)}},
        }

    def calculation(self, job: orm.ProcessNode) -> orm.CalcJobNode:
        if isinstance(job, orm.CalcJobNode):
            return job
        calculations = [node for node in job.called if isinstance(node, orm.CalcJobNode)]
        if not calculations:
            raise LabelError(f"aiida-vasp started no calculation: {job.exit_message}")
        return max(calculations, key=lambda node: node.ctime)

    def verify(self, job: orm.ProcessNode) -> None:
        super().verify(job)
        if not job.is_finished_ok:
            raise LabelError(
                f"aiida-vasp rejected the calculation: {self.calculation(job).exit_message or job.exit_message}"
            )

    def _mapping(self, elements: Sequence[str]) -> dict[str, str]:
        return {element: potential_of(self.settings, element) for element in elements}

    def _frozen(self, elements: Sequence[str]) -> list[str]:
        return [element for element in elements if has_frozen_4f(self.settings, element)]


def read_retrieved(calculation: orm.CalcJobNode, folder: Path) -> Reading:
    """Reads the calculation's retrieved files, which are in ``folder``."""
    vaspruns, outcars = (list(filter(None, [existing(folder / name)])) for name in ("vasprun.xml", "OUTCAR"))
    if not vaspruns and not outcars:
        raise InputError(f"{folder}: neither vasprun.xml nor OUTCAR was kept.")
    return read_vasp_folder(vaspruns, outcars)
