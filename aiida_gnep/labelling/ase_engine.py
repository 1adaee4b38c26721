"""Labels with any ASE calculator or a teacher potential, many structures in one calculation."""

from collections.abc import Collection, Sequence
from typing import Any, Literal

from aiida import orm
from pydantic import Field, field_validator

from aiida_gnep.calculations.ase_label import ase_level
from aiida_gnep.calculations.placement import Placement, as_given
from aiida_gnep.calculations.simulate import load_results
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.engines import TEACHER
from aiida_gnep.labelling.engine import Engine, Mesh
from aiida_gnep.labelling.references import Progress, ReferenceMd, Structure
from aiida_gnep.labelling.settings import EngineSettings
from pygnep.errors import InputError, LabelError
from pygnep.frames import Frame
from pygnep.simulation.labelling import CALCULATOR_NAME, require_calculator_name
from pygnep.simulation.reference import MdSettings

_WITHOUT_FILES = ("emt", "lj", "morse")


class AseSettings(EngineSettings):
    free_sections = ("moments", "parameters")

    engine: Literal["ase"]
    calculator: str
    """A calculator's name in ASE, or ``module:Class``."""
    parameters: dict[str, Any]
    """The calculator's keyword arguments."""
    batch_size: int = Field(ge=1)
    """The number of structures in one calculation."""
    device: Literal["auto", "cpu", "cuda"]
    """The device on which a teacher runs."""
    md: MdSettings
    """The settings of reference MD."""

    @field_validator("calculator")
    @classmethod
    def _is_a_name(cls, name: str) -> str:
        if not CALCULATOR_NAME.fullmatch(name):
            raise ValueError("give one of ASE's names or module:Class; a nep.txt goes in as the `potential`")
        return name if ":" in name else name.lower()


class AseEngine(Engine):
    settings_model = AseSettings
    settings: AseSettings

    @property
    def batch_size(self) -> int:  # type: ignore[override]
        return self.settings.batch_size

    @property
    def level_says_all(self) -> bool:  # type: ignore[override]
        return self.potential is not None or self.settings.calculator in _WITHOUT_FILES

    @property
    def level(self) -> dict[str, Any]:
        return ase_level(self.settings.calculator, self.settings.parameters, self.potential, self.settings.spin is True)

    def check(self, elements: Sequence[str]) -> None:
        from ase.calculators import emt

        known: Collection[str]
        if self.potential is not None:
            name, known = "The teacher potential", self.potential.elements
        elif self.settings.calculator == TEACHER:
            raise InputError(f"The calculator '{TEACHER}' needs a teacher. Give the path of its nep.txt instead.")
        elif self.settings.calculator == "emt":
            name, known = "EMT", emt.parameters
        else:
            require_calculator_name(self.settings.calculator)
            return
        if missing := [element for element in elements if element not in known]:
            raise InputError(
                f"{name} has no {', '.join(missing)}; it covers {', '.join(known)}. Choose another calculator."
            )

    def spin_by_rule(self) -> tuple[bool | None, str] | None:
        return (False, "the calculator has no spin") if self.settings.calculator in ("emt", TEACHER) else None

    def place(self, frame: Frame) -> Placement:
        return as_given(frame, self.moments(frame))

    def structure_node(self, placed: Sequence[Frame]) -> DatasetData:
        return DatasetData.from_frames(placed)

    def job_inputs(self, code: orm.AbstractCode, structure: Any, mesh: Mesh, options: dict[str, Any]) -> dict[str, Any]:
        return {
            "code": code,
            "structures": structure,
            "calculator": orm.Str(self.settings.calculator if self.potential is None else TEACHER),
            "parameters": orm.Dict(self.settings.parameters),
            "device": orm.Str(self.settings.device),
            # AiiDA's cache cannot see that a calculator's files have changed.
            "metadata": {"options": options, **({} if self.level_says_all else {"disable_cache": True})},
        } | ({} if self.potential is None else {"potential": self.potential})

    def verify(self, job: orm.ProcessNode) -> None:
        if not job.is_finished_ok:
            raise LabelError(job.exit_message or f"the job ended with exit status {job.exit_status}")

    def outputs(self, job: orm.ProcessNode, structure: Any, key: str) -> dict[str, orm.Data]:
        return {"dataset": job.outputs.dataset, "summary": job.outputs.summary}


class AseMd(ReferenceMd):
    """The built-in MD engine runs the job and judges its health. The last calculation gives all the frames."""

    def prepare(self, inputs: dict[str, Any], previous: orm.CalcJobNode | None) -> None:
        inputs["md"] = orm.Dict(self.job.as_dict())
        if previous:
            inputs["previous"] = previous.outputs.state

    def progress(self, calculation: orm.CalcJobNode) -> Progress:
        (run,) = self.job.runs
        if calculation.is_finished_ok:
            return Progress(sum(stage.steps for stage in run.stages))
        if "state" not in calculation.outputs:
            return Progress(0)
        return Progress(run.steps_at(*load_results(calculation.outputs.state)[run.name].done))

    def trajectory(self, structure: Structure, settings: orm.Dict, parts: Sequence[orm.CalcJobNode]) -> DatasetData:
        return parts[-1].outputs.dataset
