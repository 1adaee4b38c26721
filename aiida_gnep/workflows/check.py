"""One case of a validation check: plan its runs, run them, and compute its figures."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction

from aiida_gnep.calculations.analyse import AnalyseCalculation
from aiida_gnep.calculations.codes import local_code
from aiida_gnep.calculations.ports import builder_with, problem_of, value_input
from aiida_gnep.calculations.simulate import load_results, potentials_of
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.references import Structure, single_frame
from aiida_gnep.protocols import load_protocol, merge
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.tree import failure_reason
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import Job
from pygnep.validation.table import CASE_CHECKS

ENGINE_PORTS = ("code", "device", "potential", "committee", "options")
CASE_PORTS = ("structure", "reference", "settings")


def parse_case(kind: str, case: Mapping[str, Any]) -> tuple[Frame | None, list[Frame], Any]:
    """The structure, reference and settings, as a check takes them."""
    settings = CASE_CHECKS[kind].settings.parse(case["settings"].get_dict() if "settings" in case else {}, kind)
    structure = single_frame(case["structure"]) if "structure" in case else None
    return structure, case["reference"].get_frames() if "reference" in case else [], settings


def parse_cases(inputs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Those of a validation, by kind and name."""
    return {kind: {name: parse_case(kind, case) for name, case in inputs.get(kind, {}).items()} for kind in CASE_CHECKS}


def protocol_settings(kind: str, protocol: str | None, overrides: Mapping[str, Any] | None) -> Settings:
    defaults = load_protocol("validation", protocol).get(kind, {})
    return CASE_CHECKS[kind].settings.parse(merge(defaults, overrides or {}), kind)


def job_nodes(job: Job, frames: Sequence[Frame]) -> dict[str, orm.Data]:
    return {"job": orm.Dict(job.as_dict()), "structures": DatasetData.from_frames(frames)}


@calcfunction
def plan_check(kind: orm.Str, potentials: orm.Int, **case: orm.Data) -> dict[str, orm.Data]:
    return job_nodes(*CASE_CHECKS[kind.value].plan(*parse_case(kind.value, case), potentials.value))


@calcfunction
def analyse_check(kind: orm.Str, results: orm.SinglefileData, **case: orm.Data) -> orm.Dict:
    return orm.Dict(CASE_CHECKS[kind.value].analyse(*parse_case(kind.value, case), load_results(results)))


class CheckWorkChain(ResumableWorkChain):
    """Run one case of a check with a potential and its committee, and compare it with the reference."""

    kind: ClassVar[str]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(SimulateBaseWorkChain, include=ENGINE_PORTS)
        spec.input(
            "structure", valid_type=(orm.StructureData, DatasetData), required=False, help="Optional with a reference."
        )
        spec.input("reference", valid_type=DatasetData, required=False, help="Without one, nothing is compared.")
        value_input(spec, "settings", {})
        spec.inputs.validator = lambda inputs, _: problem_of(cls.check_case, inputs)
        spec.outline(cls.simulate, cls.analyse, cls.inspect_analysis)
        spec.output("result", valid_type=orm.Dict, help="The curves and their figures, or why there are none.")
        spec.exit_code(401, "ERROR_SIMULATION_FAILED", message="{message}")

    @classmethod
    def check_case(cls, case: Mapping[str, Any]) -> None:
        CASE_CHECKS[cls.kind].require(*parse_case(cls.kind, case))

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode,
        potential: PotentialData,
        structure: Structure | None = None,
        reference: DatasetData | None = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """``code`` is pygnep or GPUMD. ``overrides`` are settings, such as an RDF's temperature."""
        settings = orm.Dict(protocol_settings(cls.kind, protocol, overrides).model_dump(mode="json"))
        given = {"code": code, "potential": potential, "structure": structure, "reference": reference}
        return builder_with(cls, given, settings=settings)

    def simulate(self) -> None:
        planned: dict[str, Any] = plan_check(potentials=orm.Int(len(potentials_of(self.inputs))), **self._case())
        inputs = {**self.exposed_inputs(SimulateBaseWorkChain), "metadata": {"call_link_label": "simulation"}}
        self.to_context(simulation=self.submit(SimulateBaseWorkChain, **inputs, **planned))

    def analyse(self) -> ExitCode | None:
        if not self.ctx.simulation.is_finished_ok:
            return self.exit_codes.ERROR_SIMULATION_FAILED.format(message=failure_reason(self.ctx.simulation))
        inputs = {"results": self.ctx.simulation.outputs.results, **self._case()}
        if CASE_CHECKS[self.kind].is_slow:
            # On this machine, which has the results already and no queue, whichever engine made them.
            inputs |= {"code": local_code(), "metadata": {"call_link_label": "analysis"}}
            self.to_context(analysis=self.submit(AnalyseCalculation, **inputs))
        else:
            self.out("result", analyse_check(**inputs))
        return None

    def inspect_analysis(self) -> ExitCode | None:
        if job := self.ctx.get("analysis"):
            if not job.is_finished_ok:
                return self.exit_codes.ERROR_SIMULATION_FAILED.format(message=failure_reason(job))
            self.out("result", job.outputs.result)
        return None

    def _case(self) -> dict[str, Any]:
        return {"kind": orm.Str(self.kind), **{name: self.inputs[name] for name in CASE_PORTS if name in self.inputs}}


# EosWorkChain, RdfWorkChain and so on. Entry points and AiiDA's checkpoints find a class by its name in this module.
WORK_CHAINS: dict[str, Any] = {
    kind: type(
        f"{kind.capitalize()}WorkChain",
        (CheckWorkChain,),
        {"kind": kind, "__module__": __name__, "__doc__": CheckWorkChain.__doc__},
    )
    for kind in CASE_CHECKS
}
globals().update({work_chain.__name__: work_chain for work_chain in WORK_CHAINS.values()})
