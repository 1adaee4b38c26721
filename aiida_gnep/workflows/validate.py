"""The acceptance test of a potential."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from aiida_gnep.calculations.cases import CASE_TYPES
from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.ports import builder_with, settings_validator, validate_cap, value_input
from aiida_gnep.calculations.resources import for_all_at_once
from aiida_gnep.calculations.simulate import load_results, potentials_of
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows.check import CASE_PORTS, ENGINE_PORTS, WORK_CHAINS, job_nodes, parse_cases
from aiida_gnep.workflows.checks_base import ChecksBaseWorkChain, outcome_of
from aiida_gnep.workflows.drafts import Drafts
from aiida_gnep.workflows.fits import accuracy_of
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.tree import failure_reason
from aiida_gnep.workflows.validate_inputs import ValidationBlock, read_cases, validation_inputs
from pygnep.errors import InputError
from pygnep.simulation.job import Job
from pygnep.validation import stability, table
from pygnep.validation.check import Finding
from pygnep.validation.table import CASE_CHECKS, CHECKS, ValidationSettings
from pygnep.validation.verdict import verdict_on

_ALL_CHECKS = "checks"


@calcfunction
def plan_stability(
    settings: orm.Dict, potential: PotentialData, potentials: orm.Int, **cases: Any
) -> dict[str, orm.Data]:
    parsed, architecture = ValidationSettings(**settings.get_dict()), potential.get_model().architecture
    return job_nodes(*table.plan_stability(parse_cases(cases), parsed, architecture, potentials.value))


@calcfunction
def analyse_stability(job: orm.Dict, structures: DatasetData, results: orm.SinglefileData) -> orm.Dict:
    return orm.Dict(stability.analyse_stability(Job(**job.get_dict()), structures.get_frames(), load_results(results)))


@calcfunction
def give_verdict(
    settings: orm.Dict, potential: PotentialData, not_run: orm.Dict, findings: orm.List | None = None, **reports: Any
) -> orm.Dict:
    """Judges the reports of the checks, the errors of the potential's fit, and the ``findings`` of its campaign."""
    figures = {
        kind: {name: node.get_dict() for name, node in found.items()} if kind in CASE_CHECKS else found.get_dict()
        for kind, found in reports.items()
    }
    tolerances = ValidationSettings(**settings.get_dict()).tolerances
    campaign = None if findings is None else [Finding(**each) for each in findings.get_list()]
    return orm.Dict(verdict_on(figures, tolerances, not_run.get_dict(), accuracy_of(potential), campaign))


class ValidateWorkChain(ResumableWorkChain):
    """Run the checks, and give a verdict on them. A failed verdict is a result, with exit status 0."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(SimulateBaseWorkChain, include=ENGINE_PORTS)
        for kind, work_chain in WORK_CHAINS.items():
            spec.input_namespace(
                kind,
                dynamic=True,
                required=False,
                valid_type=CASE_TYPES,
                help=f"For each case, the `structure`, `reference` and `settings` of {work_chain.__name__}.",
            )
            spec.output_namespace(kind, dynamic=True, required=False, valid_type=orm.Dict)
        value_input(
            spec, "settings", {}, "`stability`, `dimers` and `tolerances`.", settings_validator(ValidationSettings)
        )
        spec.input("findings", valid_type=orm.List, required=False, help="What else a campaign knows of the potential.")
        value_input(spec, "one_job", True, "One job for all cases. GPUMD always has one for each.")
        value_input(spec, "max_concurrent", 2, validator=validate_cap)
        spec.outline(cls.setup, while_(cls.has_waiting_jobs)(cls.submit_batch), cls.judge)  # type: ignore[arg-type]
        spec.output("stability", valid_type=orm.Dict, required=False, help="The larger cells and the dimers.")
        spec.output("verdict", valid_type=orm.Dict, help="passed, failed or incomplete, with each check's figures.")
        spec.exit_code(200, "ERROR_BAD_INPUT", message="{message}")
        spec.exit_code(401, "ERROR_CHECK_NOT_RUN", message="{message}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode,
        potential: PotentialData,
        committee: Sequence[PotentialData] = (),
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        folder: Path = Path(),
    ) -> ProcessBuilder:
        """``overrides`` is the ``validation`` block of a campaign file, whose paths start from ``folder``."""
        block = ValidationBlock.parse(overrides or {}, "overrides")
        drafts = Drafts(Path(folder))
        cases = read_cases(block, drafts, protocol, potential.elements)
        inputs = validation_inputs(block, code, protocol, {}) | drafts.stored(cases)
        members = {f"member_{index:03d}": member for index, member in enumerate(committee)}
        return builder_with(cls, inputs, potential=potential, committee=members)

    def setup(self) -> ExitCode | None:
        self.ctx.jobs = []
        for kind in CASE_CHECKS:
            for name, case in sorted(self._cases(kind).items()):
                try:
                    if unknown := set(case) - set(CASE_PORTS):
                        raise InputError(f"it has no input called {', '.join(sorted(unknown))}.")
                    WORK_CHAINS[kind].check_case(case)
                except InputError as error:
                    return self.exit_codes.ERROR_BAD_INPUT.format(message=f"{kind}.{name}: {error}")
                self.ctx.jobs.append([kind, name])
        settings = ValidationSettings(**self.inputs.settings.get_dict())
        if settings.dimers or (settings.stability and self.ctx.jobs):
            self.ctx.jobs.insert(0, ["stability", ""])
        self.ctx.jobs.sort(key=lambda job: not (job[1] and CASE_CHECKS[job[0]].is_slow))
        self.ctx.submitted = 0
        return None

    def has_waiting_jobs(self) -> bool:
        return self.ctx.submitted < len(self.ctx.jobs)

    def submit_batch(self) -> None:
        engine = self.exposed_inputs(SimulateBaseWorkChain)
        cases = {kind: self._cases(kind) for kind in CASE_CHECKS if self._cases(kind)}
        if self.inputs.get("one_job") and md_engine(self.inputs.code).runs_pygnep:
            shared = {"settings": self.inputs.settings} if ["stability", ""] in self.ctx.jobs else {}
            metadata = {"call_link_label": _ALL_CHECKS}
            options = engine["options"].get_dict() if "options" in engine else {}
            engine["options"] = orm.Dict(
                for_all_at_once(options, self.inputs.code.computer, self.inputs.max_concurrent.value)
            )
            child = self.submit(ChecksBaseWorkChain, **engine, **shared, cases=cases, metadata=metadata)
            self.to_context(**{_ALL_CHECKS: child})
            self.ctx.submitted = len(self.ctx.jobs)
        for kind, name in self.ctx.jobs[self.ctx.submitted :][: self.inputs.max_concurrent.value]:
            metadata = {"call_link_label": _label(kind, name)}
            if kind in CASE_CHECKS:
                child = self.submit(WORK_CHAINS[kind], **engine, **self._cases(kind)[name], metadata=metadata)
            else:
                potentials = orm.Int(len(potentials_of(self.inputs)))
                planned: dict[str, Any] = plan_stability(
                    self.inputs.settings, self.inputs.potential, potentials, **cases
                )
                child = self.submit(SimulateBaseWorkChain, **engine, **planned, metadata=metadata)
            self.to_context(**{_label(kind, name): child})
            self.ctx.submitted += 1

    def judge(self) -> ExitCode | None:
        reports: dict[str, Any] = {}
        not_run = {}
        for kind, name in self.ctx.jobs:
            if isinstance(report := self._report_of(kind, name), str):
                not_run[f"{CHECKS[kind].title} {name}".rstrip()] = report
            elif kind in CASE_CHECKS:
                reports.setdefault(kind, {})[name] = report
            else:
                reports[kind] = report
        self.out_many(reports)
        findings = self.inputs.get("findings")
        outcome = give_verdict(self.inputs.settings, self.inputs.potential, orm.Dict(not_run), findings, **reports)
        self.out("verdict", outcome)
        self.report(" ".join([f"verdict: {outcome['verdict']}.", *outcome["reasons"][:3]]))
        for subject, why in not_run.items():
            return self.exit_codes.ERROR_CHECK_NOT_RUN.format(message=f"{subject} could not be run: {why}")
        return None

    def _report_of(self, kind: str, name: str) -> Any:
        """Its node, or why there is none."""
        if _ALL_CHECKS in self.ctx:
            return outcome_of(self.ctx[_ALL_CHECKS], "reports", kind, name)
        child = self.ctx[_label(kind, name)]
        if not child.is_finished_ok:
            return failure_reason(child)
        if kind in CASE_CHECKS:
            return child.outputs.result
        return analyse_stability(child.inputs.job, child.inputs.structures, child.outputs.results)

    def _cases(self, kind: str) -> dict[str, dict[str, Any]]:
        return {name: dict(case) for name, case in self.inputs.get(kind, {}).items()}


def _label(kind: str, name: str) -> str:
    return f"{kind}_{name}" if name else kind
