"""One case of a validation check: plan its runs, run them, and compute its figures."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction

from aiida_gnep.calculations.analyse import AnalyseCalculation
from aiida_gnep.calculations.codes import local_code
from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.ports import builder_with, problem_of, value_input
from aiida_gnep.calculations.simulate import load_results, potentials_of
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.references import Structure, single_frame
from aiida_gnep.protocols import load_protocol, merge
from aiida_gnep.workflows.checks_base import ChecksBaseWorkChain, outcome_of
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.tree import failure_reason
from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.frames import Frame
from pygnep.simulation.job import Job
from pygnep.validation.check import Given
from pygnep.validation.table import CASE_CHECKS

ENGINE_PORTS = ("code", "device", "potential", "committee", "options")
CASE_PORTS = ("structure", "reference", "settings")
_ONLY_CASE = "case"


def parse_case(kind: str, case: Mapping[str, Any]) -> tuple[Frame | None, Given, Any]:
    """The structure, reference and settings, as a check takes them."""
    settings = CASE_CHECKS[kind].settings.parse(case["settings"].get_dict() if "settings" in case else {}, kind)
    structure = single_frame(case["structure"]) if "structure" in case else None
    if not isinstance(reference := case.get("reference"), orm.Dict):
        return structure, [] if reference is None else reference.get_frames(), settings
    if not CASE_CHECKS[kind].read_values:
        raise InputError(f"The reference of {kind} is a dataset, and not stated values.")
    return structure, reference.get_dict() or [], settings


def parse_cases(inputs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Those of a validation, by kind and name."""
    return {kind: {name: parse_case(kind, case) for name, case in inputs.get(kind, {}).items()} for kind in CASE_CHECKS}


def protocol_settings(kind: str, protocol: str | None, overrides: Mapping[str, Any] | None) -> Settings:
    defaults = load_protocol("validation", protocol).get(kind, {})
    return CASE_CHECKS[kind].settings.parse(merge(defaults, overrides or {}), kind)


def job_nodes(job: Job, frames: Sequence[Frame]) -> dict[str, orm.Data]:
    return {"job": orm.Dict(job.as_dict()), "structures": DatasetData.from_frames(frames)}


@calcfunction
def plan_relaxation(kind: orm.Str, potentials: orm.Int, **case: orm.Data) -> dict[str, orm.Data]:
    first = CASE_CHECKS[kind.value].relaxation
    assert first is not None
    return job_nodes(*first.plan(*parse_case(kind.value, case), potentials.value))


@calcfunction
def plan_check(
    kind: orm.Str, potentials: orm.Int, relaxation: orm.SinglefileData | None = None, **case: orm.Data
) -> dict[str, orm.Data]:
    """Plans nothing if the ``relaxation`` left nothing to look at."""
    check, (structure, reference, settings) = CASE_CHECKS[kind.value], parse_case(kind.value, case)
    if check.relaxation and relaxation is not None:
        structure = check.relaxation.outcome(structure, reference, settings, load_results(relaxation))
        if structure is None:
            return {}
    return job_nodes(*check.plan(structure, reference, settings, potentials.value))


@calcfunction
def analyse_check(kind: orm.Str, results: orm.SinglefileData, **case: orm.Data) -> orm.Dict:
    return orm.Dict(CASE_CHECKS[kind.value].analyse(*parse_case(kind.value, case), load_results(results)))


class CheckWorkChain(ResumableWorkChain):
    """Run one case of a check with a potential and its committee, and compare it with the reference."""

    kind: ClassVar[str]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        check = CASE_CHECKS[cls.kind]
        spec.expose_inputs(SimulateBaseWorkChain, include=ENGINE_PORTS)
        spec.input(
            "structure", valid_type=(orm.StructureData, DatasetData), required=False, help="Optional with a reference."
        )
        references = (DatasetData, orm.Dict) if check.read_values else DatasetData
        spec.input("reference", valid_type=references, required=False, help="Without one, nothing is compared.")
        value_input(spec, "settings", {})
        spec.inputs.validator = lambda inputs, _: problem_of(cls.check_case, inputs)
        spec.outline(*([cls.relax] if check.relaxation else []), cls.simulate, cls.analyse, cls.inspect_analysis)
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
        reference: DatasetData | orm.Dict | None = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """``code`` is pygnep or GPUMD. ``overrides`` are settings, such as an RDF's temperature."""
        settings = orm.Dict(protocol_settings(cls.kind, protocol, overrides).model_dump(mode="json"))
        given = {"code": code, "potential": potential, "structure": structure, "reference": reference}
        return builder_with(cls, given, settings=settings)

    def relax(self) -> None:
        """GPUMD needs a job for the relaxation, since what it runs next depends on the outcome."""
        if md_engine(self.inputs.code).runs_pygnep:
            return
        inputs: dict[str, Any] = dict(plan_relaxation(**self._potentials(), **self._case()))
        if not md_engine(self.inputs.code).suits(Job.parse(inputs["job"].get_dict(), "job")):
            # One primitive cell takes seconds on this machine.
            inputs |= {"code": local_code(), "device": orm.Str("cpu"), "options": orm.Dict()}
        self._start(SimulateBaseWorkChain, "relaxation", inputs)

    def simulate(self) -> ExitCode | None:
        if md_engine(self.inputs.code).runs_pygnep:
            case = {name: self.inputs[name] for name in CASE_PORTS if name in self.inputs}
            self._start(ChecksBaseWorkChain, "simulation", {"cases": {self.kind: {_ONLY_CASE: case}}})
        elif (relaxation := self.ctx.get("relaxation")) and not relaxation.is_finished_ok:
            return self.exit_codes.ERROR_SIMULATION_FAILED.format(message=failure_reason(relaxation))
        elif planned := plan_check(**self._potentials(), **self._case(), **self._relaxation()):
            self._start(SimulateBaseWorkChain, "simulation", planned)
        else:
            self.ctx.simulation = relaxation
        return None

    def analyse(self) -> ExitCode | None:
        check, simulation = CASE_CHECKS[self.kind], self.ctx.simulation
        if not simulation.is_finished_ok:
            return self.exit_codes.ERROR_SIMULATION_FAILED.format(message=failure_reason(simulation))
        inputs = {"results": simulation.outputs.results, **self._case(), **self._relaxation()}
        if simulation.process_class is ChecksBaseWorkChain:
            if isinstance(report := outcome_of(simulation, "reports", self.kind, _ONLY_CASE), str):
                return self.exit_codes.ERROR_SIMULATION_FAILED.format(message=report)
            self.out("result", report)
        elif check.is_slow or check.relaxation:
            # On this machine, which has the results already and no queue.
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

    def _start(self, work_chain: Any, label: str, inputs: Any) -> None:
        inputs = {**self.exposed_inputs(SimulateBaseWorkChain), **inputs}
        self.to_context(**{label: self.submit(work_chain, **inputs, metadata={"call_link_label": label})})

    def _potentials(self) -> dict[str, Any]:
        return {"potentials": orm.Int(len(potentials_of(self.inputs)))}

    def _relaxation(self) -> dict[str, Any]:
        return {"relaxation": self.ctx.relaxation.outputs.results} if "relaxation" in self.ctx else {}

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
