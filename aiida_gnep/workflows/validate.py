"""The acceptance test of a potential."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from aiida_gnep.calculations.checks import CASE_TYPES, CORE_OUTPUTS, label_of
from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.ports import builder_with, settings_validator, validate_cap, value_input
from aiida_gnep.calculations.resources import for_all_at_once
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.protocols import load_protocol, merge
from aiida_gnep.workflows.builders import Code, ProtocolMixin, code_from, mapping_from
from aiida_gnep.workflows.check import require_case, with_shared_reference
from aiida_gnep.workflows.check_tasks import ENGINE_PORTS, checks_work_chain
from aiida_gnep.workflows.checks_base import outcome_of
from aiida_gnep.workflows.drafts import Drafts, committee_from, potential_from
from aiida_gnep.workflows.fits import accuracy_of
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.validate_inputs import ValidationBlock, read_cases, validation_inputs
from pygnep.errors import InputError
from pygnep.validation.check import Case, Finding
from pygnep.validation.table import CASE_CHECKS, STABILITY, ValidationSettings
from pygnep.validation.verdict import subject_of, verdict_on

_ALL_CHECKS = "checks"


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


class ValidateWorkChain(ProtocolMixin, ResumableWorkChain):
    """Run the checks, and give a verdict on them. A failed verdict is a result, with exit status 0."""

    protocol_file = "validation"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(SimulateBaseWorkChain, include=ENGINE_PORTS)
        for kind, check in CASE_CHECKS.items():
            spec.input_namespace(
                kind,
                dynamic=True,
                required=False,
                valid_type=CASE_TYPES,
                help=f"{check.title}: for each case, a `structure`, a `reference` and `settings`.",
            )
            spec.output_namespace(
                kind, dynamic=True, required=False, valid_type=orm.Dict, help=f"{check.title}: each case's result."
            )
        for port, (node_type, text) in CORE_OUTPUTS.items():
            spec.output_namespace(
                port, dynamic=True, required=False, valid_type=node_type, help=f"{text}, by check and case."
            )
        value_input(
            spec, "settings", {}, "`stability`, `dimers` and `tolerances`.", settings_validator(ValidationSettings)
        )
        spec.input("findings", valid_type=orm.List, required=False, help="What else a campaign knows of the potential.")
        value_input(spec, "one_job", True, "One job for all cases, if the MD engine is the built-in one.")
        value_input(spec, "max_concurrent", 2, "The most jobs, or threads of one job, at once.", validate_cap)
        spec.outline(cls.setup, while_(cls.has_waiting_jobs)(cls.submit_batch), cls.judge)  # type: ignore[arg-type]
        spec.output(STABILITY, valid_type=orm.Dict, required=False, help="The larger cells and the dimers.")
        spec.output("verdict", valid_type=orm.Dict, help="passed, failed or incomplete, with each check's figures.")
        spec.exit_code(200, "ERROR_BAD_INPUT", message="{message}")
        spec.exit_code(401, "ERROR_CHECK_NOT_RUN", message="{message}")

    @classmethod
    def get_protocol_inputs(
        cls, protocol: str | None = None, overrides: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Returns the protocol's ``validation`` block with the ``overrides``. Each check's WorkChain has its own."""
        return merge({STABILITY: load_protocol(cls.protocol_file, protocol)[STABILITY]}, overrides or {})

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Code,
        potential: Any,
        committee: Any = (),
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        folder: Path = Path(),
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """``overrides`` is the ``validation`` block of a campaign file, whose paths start from ``folder``.

        The potential and its committee are nodes or paths. ``options`` are the scheduler's.
        """
        block = ValidationBlock.parse(mapping_from(overrides, "overrides"), "overrides")
        drafts = Drafts(Path(folder))
        judged, members = potential_from(potential, folder=drafts.folder), committee_from(committee, drafts.folder)
        cases = read_cases(block, drafts, protocol, judged.elements)
        inputs = validation_inputs(block, code_from(code), protocol, mapping_from(options, "options"))
        return builder_with(cls, inputs | drafts.stored(cases), potential=judged, committee=members)

    def setup(self) -> ExitCode | None:
        self.ctx.jobs = []
        for kind in CASE_CHECKS:
            for name, case in sorted(self.inputs.get(kind, {}).items()):
                try:
                    if unknown := set(case) - set(Case._fields):
                        raise InputError(f"it has no input called {', '.join(sorted(unknown))}.")
                    require_case(kind, case)
                except InputError as error:
                    return self.exit_codes.ERROR_BAD_INPUT.format(message=f"{kind}.{name}: {error}")
                self.ctx.jobs.append([kind, name])
        settings = ValidationSettings(**self.inputs.settings.get_dict())
        if settings.dimers or (settings.stability and self.ctx.jobs):
            self.ctx.jobs.insert(0, [STABILITY, ""])
        self.ctx.jobs.sort(key=lambda job: not (job[1] and CASE_CHECKS[job[0]].is_slow))
        self.ctx.submitted = 0
        return None

    def has_waiting_jobs(self) -> bool:
        return self.ctx.submitted < len(self.ctx.jobs)

    def submit_batch(self) -> None:
        cases = {kind: self._cases(kind) for kind in CASE_CHECKS if self.inputs.get(kind)}
        everything = {"cases": cases} | ({"settings": self.inputs.settings} if [STABILITY, ""] in self.ctx.jobs else {})
        waiting, at_once = self.ctx.jobs[self.ctx.submitted :], self.inputs.max_concurrent
        if not md_engine(self.inputs.code).runs_pygnep:
            self._start(_ALL_CHECKS, **everything, max_concurrent=at_once)
        elif self.inputs.get("one_job"):
            options = self.inputs.options.get_dict() if "options" in self.inputs else {}
            options = for_all_at_once(options, self.inputs.code.computer, at_once.value)
            self._start(_ALL_CHECKS, **everything, options=orm.Dict(options))
        else:
            waiting = waiting[: at_once.value]
            for kind, name in waiting:
                own = {"cases": {kind: {name: cases[kind][name]}}} if name else everything
                self._start(label_of(kind, name), **own, only=orm.List([[kind, name]]))
        self.ctx.submitted += len(waiting)

    def judge(self) -> ExitCode | None:
        reports: dict[str, Any] = {}
        not_run = {}
        for kind, name in self.ctx.jobs:
            child = self.ctx.get(_ALL_CHECKS) or self.ctx[label_of(kind, name)]
            if isinstance(report := outcome_of(child, "reports", kind, name), str):
                not_run[subject_of(kind, name)] = report
            elif kind in CASE_CHECKS:
                reports.setdefault(kind, {})[name] = report
                for port in CORE_OUTPUTS:
                    if node := outcome_of(child, port, kind, name):
                        self.out(f"{port}.{kind}.{name}", node)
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

    def _start(self, label: str, **inputs: Any) -> None:
        inputs = {**self.exposed_inputs(SimulateBaseWorkChain), **inputs, "metadata": {"call_link_label": label}}
        self.to_context(**{label: self.submit(checks_work_chain(self.inputs.code), inputs)})

    def _cases(self, kind: str) -> dict[str, dict[str, Any]]:
        return {name: with_shared_reference(kind, case, self.inputs) for name, case in self.inputs[kind].items()}
