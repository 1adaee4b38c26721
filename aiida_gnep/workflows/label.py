"""Turns structures into a labelled dataset."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_, while_
from aiida.plugins import WorkflowFactory

from aiida_gnep.calculations.ports import builder_with, problem_of, settings_validator, validate_cap, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.reuse import find_labels
from aiida_gnep.engines import DEFAULT_ENGINE
from aiida_gnep.labelling.automatic import check_structures, decided_node
from aiida_gnep.labelling.engine import check_engine_inputs, engine_inputs, engine_of
from aiida_gnep.labelling.plan import NOT_TRIED, collect_labels, plan_tasks, split_into_jobs
from aiida_gnep.labelling.references import ENGINE_PORTS
from aiida_gnep.workflows.budget import OVER_BUDGET, Allowance
from aiida_gnep.workflows.builders import Code, EngineProtocolMixin, code_from, mapping_from
from aiida_gnep.workflows.cost import spent_by
from aiida_gnep.workflows.drafts import STRUCTURE_TYPES, Drafts, as_dataset, frames_in, potential_from, sources_in
from aiida_gnep.workflows.label_base import LabelBaseWorkChain, define_engine_ports
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.tree import called_by_label, failure_reason
from pygnep.errors import InputError
from pygnep.frames import elements_of


def _check_inputs(inputs: Mapping[str, Any]) -> None:
    if "settings" in inputs:
        frames = frames_in(inputs["structures"]) if "structures" in inputs else []
        check_engine_inputs(inputs, elements_of(frames))
        if frames:
            check_structures(inputs["settings"].get_dict(), frames)
    if "max_failed_fraction" in inputs and not 0 <= inputs["max_failed_fraction"].value <= 1:
        raise InputError("max_failed_fraction must be from 0 to 1.")


def labelling_inputs(
    code: Code, engine: str, protocol: str | None, overrides: Any, options: Any, potential: Any
) -> dict[str, Any]:
    """Returns the inputs that describe the reference method, from a builder's arguments."""
    overrides, options = mapping_from(overrides, "overrides"), mapping_from(options, "options")
    teacher = None if potential is None else potential_from(potential)
    return engine_inputs(code_from(code), engine, protocol, overrides, options, teacher)


def settled(settings: orm.Dict, test: orm.ProcessNode) -> orm.Dict:
    """Returns the settings to label with after a test of precision. Raises InputError if none converged.

    A test that could not be run proves nothing against them, so they stay as they are.
    """
    if "settings" in test.outputs:
        return test.outputs.settings
    if test.exit_status == test.process_class.exit_codes.ERROR_NOT_CONVERGED.status:
        raise InputError(failure_reason(test))
    return orm.Dict(settings.get_dict() | {"refine": []})


class LabelWorkChain(EngineProtocolMixin, ResumableWorkChain):
    """Compute energies, forces and virials with a DFT code or an ASE calculator."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structures", valid_type=STRUCTURE_TYPES, help="Labels that they already have are replaced.")
        define_engine_ports(spec)
        value_input(spec, "max_concurrent", 2, "The most jobs at once.", validate_cap)
        value_input(spec, "max_failed_fraction", 0.25, "The largest share of the structures that may be left out.")
        value_input(
            spec,
            "reuse",
            True,
            "Take over the labels that this profile holds for the same structure and level of theory.",
        )
        value_input(
            spec,
            "common_mesh",
            False,
            "Give every structure the densest k-mesh among them, so that an energy curve has no steps.",
        )
        spec.input(
            "allowance",
            valid_type=orm.Dict,
            required=False,
            validator=settings_validator(Allowance),
            help="The most `labels` to compute and `core_hours` to spend. Structures beyond that are left out.",
        )
        spec.inputs.validator = lambda inputs, _: problem_of(_check_inputs, inputs)

        spec.outline(
            cls.setup,
            if_(cls.can_refine)(cls.test_precision, cls.inspect_precision),  # type: ignore[arg-type]
            cls.plan,
            while_(cls.has_work)(cls.launch_jobs, cls.inspect_jobs),  # type: ignore[arg-type]
            cls.collect,
        )

        spec.output("dataset", valid_type=DatasetData, help="The labelled structures, in their given order.")
        spec.output(
            "summary", valid_type=orm.Dict, help="Counts, and each structure that was left out with its reason."
        )
        spec.exit_code(
            401,
            "ERROR_TOO_MANY_FAILURES",
            message="{failed} of {total} structures got no label. The first, number {number}: {reason}",
        )
        spec.exit_code(402, "ERROR_NOT_CONVERGED", message="{message}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Code,
        structures: Any,
        engine: str = DEFAULT_ENGINE,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        potential: Any = None,
    ) -> ProcessBuilder:
        """Returns a builder with the protocol's settings. ``overrides`` has the keys of ``get_protocol_inputs``.

        The structures, and the ``potential`` if one is the teacher, are nodes or paths.
        """
        inputs, drafts = labelling_inputs(code, engine, protocol, overrides, options, potential), Drafts(Path())
        inputs["structures"] = drafts.structures(sources_in(structures, "structures"))
        _check_inputs(inputs)
        return builder_with(cls, drafts.stored(inputs))

    def setup(self) -> None:
        self.ctx.structures = as_dataset(self.inputs.structures)
        self.ctx.settings = decided_node(self.inputs.settings, self.ctx.structures.get_frames())

    def can_refine(self) -> bool:
        return bool(self.ctx.settings.get("refine"))

    def test_precision(self) -> None:
        inputs = {**self._engine_inputs, "max_concurrent": self.inputs.max_concurrent, "reuse": self.inputs.reuse}
        inputs |= {"structures": {"given": self.ctx.structures}, "metadata": {"call_link_label": "precision"}}
        # By its entry point, since the test labels its own cells with this WorkChain.
        test: Any = WorkflowFactory("gnep.label.precision")
        self.to_context(test=self.submit(test, inputs))

    def inspect_precision(self) -> ExitCode | None:
        try:
            self.ctx.settings = settled(self.ctx.settings, self.ctx.test)
        except InputError as error:
            return self.exit_codes.ERROR_NOT_CONVERGED.format(message=error)
        return None

    def plan(self) -> None:
        frames = self.ctx.structures.get_frames()
        engine = engine_of(self._engine_inputs)
        tasks, refused = plan_tasks(engine, frames, self.inputs.common_mesh.value)
        self.ctx.notices = engine.notices([task.placement.placed for task in tasks.values()])
        for notice in self.ctx.notices:
            self.report(notice)
        copies = Counter(task.key for task in tasks.values())
        found = find_labels(copies, engine.level) if self.inputs.reuse and engine.level_says_all else {}
        wanted = sorted({task.key: index for index, task in reversed(tasks.items()) if task.key not in found}.values())
        self.ctx.over_budget = []
        if "allowance" in self.inputs:
            affordable = self._allowance.affordable(wanted)
            self.ctx.over_budget = [tasks[index].key for index in sorted(set(wanted) - set(affordable))]
            wanted = affordable
        batches = [wanted[start : start + engine.batch_size] for start in range(0, len(wanted), engine.batch_size)]
        self.report(f"{len(wanted)} of {self.ctx.structures.num_frames} structures need a calculation")

        # The context is saved at every step, so what is long and never changes is kept in a node.
        jobs: list[dict[str, Any]] = [
            {"keys": [tasks[index].key for index in batch], "mesh": tasks[batch[0]].mesh} for batch in batches
        ]
        if self.inputs.reuse and not engine.level_says_all:
            jobs = [{**job, "offer_earlier": True} for job in jobs]
        repeated = {key: count for key, count in copies.items() if count > 1}
        self.ctx.plan = orm.Dict({"jobs": jobs, "copies": repeated, "reused": sorted(set(found.values()))})
        if batches:
            _, self.ctx.split = split_into_jobs.run_get_node(self.ctx.structures, self.ctx.settings, orm.List(batches))
        self.ctx.num_jobs = len(batches)
        self.ctx.launched = 0
        self.ctx.running = []
        self.ctx.failures = {}
        self.ctx.num_failed = len(refused)

    def has_work(self) -> bool:
        return bool(self.ctx.running) or self._may_launch()

    def launch_jobs(self) -> None:
        """Fills the free places, then waits for the oldest job only, so that the next can take its place."""
        while self._may_launch() and len(self.ctx.running) < self.inputs.max_concurrent.value:
            label = f"job_{self.ctx.launched}"
            job = orm.Dict(self.ctx.plan["jobs"][self.ctx.launched])
            structure = self.ctx.split.base.links.get_outgoing(link_label_filter=label).one().node
            inputs = {"structure": structure, "job": job, "metadata": {"call_link_label": label}}
            self.ctx.running.append(self.submit(LabelBaseWorkChain, **self._engine_inputs, **inputs))
            self.ctx.launched += 1
        self.to_context(awaited=self.ctx.running[0])

    def inspect_jobs(self) -> None:
        for node in [node for node in self.ctx.running if node.is_terminated]:
            self.ctx.running.remove(node)
            keys = node.inputs.job["keys"]
            if node.is_finished_ok:
                left_out = node.outputs.summary["failed"] if "summary" in node.outputs else []
                failures = {keys[failure["index"]]: failure["reason"] for failure in left_out}
            else:
                failures = dict.fromkeys(keys, _reason(node))
            for reason in set(failures.values()):
                self.report(f"left out by {node.process_label}<{node.pk}>: {reason}")
            self.ctx.failures.update(failures)
            self.ctx.num_failed += sum(self.ctx.plan["copies"].get(key, 1) for key in failures)
        hours = self._allowance.core_hours
        if hours is not None and self._may_launch() and spent_by([self.node]).core_hours >= hours:
            self.ctx.over_budget += [key for job in self.ctx.plan["jobs"][self.ctx.launched :] for key in job["keys"]]
            self.ctx.num_jobs = self.ctx.launched

    def collect(self) -> ExitCode | None:
        ports = ("settings", "common_mesh", "potential")
        inputs: dict[str, Any] = {name: self._engine_inputs.get(name, self.inputs.get(name)) for name in ports}
        inputs |= {f"reused_{number}": orm.load_node(pk) for number, pk in enumerate(self.ctx.plan["reused"])}
        for label, node in called_by_label(self.node).items():
            if label.startswith("job_") and node.is_finished_ok:
                inputs[label] = node.outputs.dataset
        failures = self.ctx.failures | dict.fromkeys(self.ctx.over_budget, OVER_BUDGET)
        outputs = collect_labels(structures=self.ctx.structures, failures=orm.Dict(failures), **inputs)
        self.out_many(outputs)
        for notice in outputs["summary"]["notices"]:
            if notice not in self.ctx.notices:
                self.report(notice)
        failed = outputs["summary"]["failed"]
        if "dataset" in outputs and not self._too_many(sum(each["reason"] != OVER_BUDGET for each in failed)):
            return None
        first = min(failed, key=lambda failure: failure["reason"] in (NOT_TRIED, OVER_BUDGET))
        return self.exit_codes.ERROR_TOO_MANY_FAILURES.format(
            failed=len(failed),
            total=self.ctx.structures.num_frames,
            number=first["index"] + 1,
            reason=first["reason"],
        )

    @property
    def _engine_inputs(self) -> dict[str, Any]:
        given = {name: self.inputs[name] for name in ENGINE_PORTS if name in self.inputs}
        return {**given, "settings": self.ctx.settings}

    @property
    def _allowance(self) -> Allowance:
        return Allowance(**self.inputs.allowance.get_dict() if "allowance" in self.inputs else {})

    def _too_many(self, failed: int) -> bool:
        return failed / self.ctx.structures.num_frames > self.inputs.max_failed_fraction.value + 1e-12

    def _may_launch(self) -> bool:
        return self.ctx.launched < self.ctx.num_jobs and not self._too_many(self.ctx.num_failed)


def _reason(node: orm.ProcessNode) -> str:
    excepted = [child for child in node.called if child.is_excepted]
    return failure_reason(excepted[0] if excepted else node)
