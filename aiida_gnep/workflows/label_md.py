"""Runs the reference MD whose trajectory a potential's is compared with."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, ProcessHandlerReport, calcfunction, process_handler

from aiida_gnep.calculations.ports import builder_with, problem_of, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.engines import DEFAULT_ENGINE
from aiida_gnep.labelling.automatic import check_structures, decided_node
from aiida_gnep.labelling.engine import check_engine_inputs, get_engine, options_of
from aiida_gnep.labelling.references import ReferenceMd, Structure, reference_md_of, single_frame
from aiida_gnep.workflows.builders import Code, EngineProtocolMixin
from aiida_gnep.workflows.drafts import Drafts, sources_in
from aiida_gnep.workflows.label import labelling_inputs
from aiida_gnep.workflows.label_base import INTERRUPTED, EngineRestartWorkChain, ended_with
from pygnep.errors import DivergedError
from pygnep.frames import elements_of

_OUT_OF_TIME = ("ERROR_OUT_OF_WALLTIME", "ERROR_SCHEDULER_OUT_OF_WALLTIME")


def _check_inputs(inputs: Mapping[str, Any]) -> None:
    if {"settings", "structure", "seed"} <= inputs.keys():
        reference_md_of(inputs)
        frame = single_frame(inputs["structure"])
        check_engine_inputs(inputs, elements_of([frame]))
        check_structures(inputs["settings"].get_dict(), [frame])


@calcfunction
def place_structure(structure: Structure, settings: orm.Dict) -> orm.Data:
    engine = get_engine(settings.get_dict())
    return engine.structure_node([engine.place(single_frame(structure)).placed])


class ReferenceMdWorkChain(EngineProtocolMixin, EngineRestartWorkChain):
    """Run MD with the engine that labels, over as many wall times as it takes."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=(orm.StructureData, DatasetData), help="The first frame.")
        spec.input("temperature", valid_type=orm.Float, required=False, help="In kelvin, for NVT.")
        value_input(spec, "seed", 1, "For the velocities and thermostat at that `temperature`.")
        spec.input(
            "job", valid_type=orm.Dict, required=False, help="A Job with one run of MD, in place of `temperature`."
        )
        spec.inputs["max_iterations"].default = lambda: orm.Int(50)
        spec.inputs.validator = lambda inputs, _: problem_of(_check_inputs, inputs)
        spec.output("trajectory", valid_type=DatasetData, help="The frames after equilibration, without labels.")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Code,
        structure: Any,
        temperature: float,
        engine: str = DEFAULT_ENGINE,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        potential: Any = None,
    ) -> ProcessBuilder:
        """Returns a builder for NVT at ``temperature`` (K). The length of the run is under ``md`` in ``overrides``."""
        labelling, drafts = labelling_inputs(code, engine, protocol, overrides, options, potential), Drafts(Path())
        if not isinstance(structure, orm.StructureData):
            structure = drafts.stored(drafts.structures(sources_in(structure, "structure")))
        return builder_with(cls, labelling, structure=structure, temperature=orm.Float(temperature))

    @cached_property
    def md(self) -> ReferenceMd:
        return reference_md_of(self.inputs)

    def setup(self) -> None:
        super().setup()
        inputs, start = self.inputs, single_frame(self.inputs.structure)
        settings = self.ctx.settings = decided_node(inputs.settings, [start])
        engine = get_engine(settings.get_dict(), inputs.get("potential"))
        mesh = engine.mesh(engine.place(start).placed)
        placed = place_structure(inputs.structure, settings)
        self.ctx.inputs = engine.job_inputs(inputs.code, placed, mesh, options_of(inputs))
        self.md.prepare(self.ctx.inputs, None)
        self.ctx.parts = []
        self.ctx.step = 0

    @process_handler(priority=200)
    def continue_unfinished_run(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Keeps the steps of a calculation that can be trusted, and starts the next one after them."""
        try:
            steps, unconverged = self.md.progress(node)
        except DivergedError as error:
            return self.give_up(self.exit_codes.ERROR_JOB_FAILED, f"{error} See calculation {node.pk}.")
        if not (node.is_finished_ok or unconverged or ended_with(node, *_OUT_OF_TIME, *INTERRUPTED)):
            return self.give_up(self.exit_codes.ERROR_JOB_FAILED, f"{node.exit_message} See calculation {node.pk}.")
        if has_progressed := steps > self.ctx.step:
            self.ctx.step = steps
            self.ctx.parts.append(node)
            if steps >= sum(stage.steps for stage in self.md.job.runs[0].stages):
                self.ctx.is_finished = True
                return ProcessHandlerReport(True)
            self.md.prepare(self.ctx.inputs, node)
        if unconverged:
            return self.retry_with_safer_scf(unconverged)
        if has_progressed:
            self.report(f"continuing from step {steps}")
            return ProcessHandlerReport(True)
        if ended_with(node, "ERROR_OUTPUT_MISSING"):
            return self.retry_once_if_interrupted(node, str(node.exit_message))
        reason = "The job ended before it saved a new frame. Raise max_wallclock_seconds or lower md.interval."
        return self.retry_once_if_interrupted(node, reason)

    def get_outputs(self, node: orm.CalcJobNode) -> Mapping[str, orm.Node]:
        return {"trajectory": self.md.trajectory(self.inputs.structure, self.ctx.settings, self.ctx.parts)}
