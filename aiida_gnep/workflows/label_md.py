"""Reference dynamics, for the radial distribution function that a potential is compared with."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder, ProcessHandlerReport, calcfunction, process_handler

from aiida_gnep.calculations.ports import builder_with, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.automatic import check_structures, decided_node
from aiida_gnep.labelling.cp2k.engine import as_dynamics
from aiida_gnep.labelling.engine import check_engine_inputs, engine_inputs, frame_of, get_engine, options_of
from aiida_gnep.labelling.references import Structure, md_inputs, require_dynamics, single_frame
from aiida_gnep.workflows.label_base import EngineRestartWorkChain, was_interrupted
from pygnep.errors import DivergedError, InputError
from pygnep.frames import elements_of
from pygnep.simulation.labelling import Dynamics, require_apart, require_cool, trajectory_frame

_MAX_UNCONVERGED_SHARE = 0.01
_RESTART_FILE = "aiida-1.restart"
_TEMPERATURE = re.compile(r"^ MD\| Step number +(\d+)\n(?: MD\|.*\n)*? MD\| Temperature \[K\] +(\S+) ", re.MULTILINE)


def _dynamics(inputs: Mapping[str, Any]) -> Dynamics:
    values = {**inputs["settings"]["md"], "temperature": inputs["temperature"].value, "seed": inputs["seed"].value}
    return Dynamics.parse(values, "Reference dynamics")


def _steps_taken(inputs: Mapping[str, Any]) -> Dynamics:
    return _dynamics(inputs).for_structure(single_frame(inputs["structure"]))


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    if not {"settings", "structure", "temperature", "seed"} <= inputs.keys():
        return None
    try:
        require_dynamics(inputs["settings"].get("engine"))
        frame = single_frame(inputs["structure"])
        check_engine_inputs(inputs, elements_of([frame]))
        check_structures(inputs["settings"].get_dict(), [frame])
        _dynamics(inputs)
    except InputError as error:
        return str(error)
    return None if len(frame) > 1 else "The structure has one atom. Dynamics needs a supercell."


@calcfunction
def place_structure(structure: Structure, settings: orm.Dict) -> orm.Data:
    engine = get_engine(settings.get_dict())
    return engine.structure_node([engine.place(single_frame(structure)).placed])


@calcfunction
def join_trajectory(
    structure: Structure, settings: orm.Dict, temperature: orm.Float, seed: orm.Int, **segments: orm.TrajectoryData
) -> DatasetData:
    """The frames after equilibration, in the given atom order and orientation."""
    engine, start = get_engine(settings.get_dict()), single_frame(structure)
    dynamics = _dynamics({"settings": settings, "temperature": temperature, "seed": seed})
    placement = engine.place(start)
    frames = {}
    # A later job repeats the steps that follow the last restart file of the one before.
    for segment in (segments[label] for label in sorted(segments)):
        assert segment.creator is not None
        if segment.symbols != placement.placed.symbols:
            raise InputError(f"The atoms of trajectory {segment.uuid} are not those of the structure.")
        for step, positions in zip(segment.get_stepids().tolist(), segment.get_positions(), strict=True):
            moved = start.positions + placement.restore_vectors(positions - placement.placed.positions)
            frame = trajectory_frame(start, moved, step, dynamics)
            frames[step] = replace(frame, info={**frame.info, "calculation": segment.creator.uuid})
    kept = [frames[step] for step in dynamics.for_structure(start).kept_steps if step in frames]
    return DatasetData.from_frames(kept, engine.level)


class ReferenceMdWorkChain(EngineRestartWorkChain):
    """Run NVT dynamics with CP2K, over as many wall times as it takes, or with an ASE calculator."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structure", valid_type=(orm.StructureData, DatasetData), help="The first frame.")
        spec.input("temperature", valid_type=orm.Float, help="In kelvin.")
        value_input(spec, "seed", 1, "For velocities and thermostat.")
        spec.inputs["max_iterations"].default = lambda: orm.Int(50)
        spec.inputs.validator = _validate_inputs
        spec.output("trajectory", valid_type=DatasetData, help="The frames after equilibration, without labels.")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode,
        structure: Structure,
        temperature: float,
        engine: str = "ase",
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
        potential: PotentialData | None = None,
    ) -> ProcessBuilder:
        """``overrides`` has the keys of ``protocols/label_<engine>.yaml``; the length of the run is under ``md``."""
        labelling = engine_inputs(code, engine, protocol, overrides, options, potential)
        return builder_with(cls, md_inputs(labelling, structure, temperature))

    def setup(self) -> None:
        super().setup()
        inputs, start = self.inputs, single_frame(self.inputs.structure)
        settings = self.ctx.settings = decided_node(inputs.settings, [start])
        engine = get_engine(settings.get_dict(), inputs.get("potential"))
        mesh = engine.mesh(engine.place(start).placed)
        placed = place_structure(inputs.structure, settings)
        self.ctx.inputs = engine.job_inputs(inputs.code, placed, mesh, options_of(inputs))
        if self._uses_cp2k:
            as_dynamics(self.ctx.inputs, _dynamics(inputs))
        else:
            self.ctx.inputs["md"] = orm.Dict(_dynamics(inputs).model_dump())
        self.ctx.segments = {}
        self.ctx.step = 0

    @process_handler(priority=250)
    def refuse_blown_up_run(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """CP2K carries on after an explosion. The ASE engine makes the same tests as it runs."""
        if not self._uses_cp2k:
            return None
        dynamics, start = _dynamics(self.inputs), frame_of(node.inputs.structure)
        try:
            for step, kelvin in _TEMPERATURE.findall(_retrieved_text(node, "aiida.out")):
                require_cool(math.inf if "*" in kelvin else float(kelvin), int(step), dynamics)
            if "output_trajectory" in node.outputs:
                path = node.outputs.output_trajectory
                rows = zip(path.get_stepids().tolist(), path.get_positions(), strict=True)
                require_apart(start, [trajectory_frame(start, positions, step, dynamics) for step, positions in rows])
        except DivergedError as error:
            return self.give_up(self.exit_codes.ERROR_JOB_FAILED, f"{error} See calculation {node.pk}.")
        return None

    @process_handler(priority=300)
    def repeat_unconverged_run(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        """Older CP2K carries on after an unconverged SCF. A few such steps are noise; more are another liquid."""
        if not self._uses_cp2k:
            return None
        log = _retrieved_text(node, "aiida.out")
        steps, bad = log.count("ENERGY| Total FORCE_EVAL"), log.count("SCF run NOT converged")
        codes = node.process_class.exit_codes
        if node.exit_status == codes.ERROR_SCF_NOT_CONVERGED.status:
            # Newer CP2K stops at the first one, so the steps before it are good.
            if refusal := self.refuse_blown_up_run(node):
                return refusal
            self._continue_from(node)
            return self.retry_with_safer_scf("CP2K stopped at an SCF that did not converge")
        # The wall time cuts the last SCF short.
        if bad - (node.exit_status == codes.ERROR_OUT_OF_WALLTIME.status) > _MAX_UNCONVERGED_SHARE * steps:
            return self.retry_with_safer_scf(f"the SCF did not converge in {bad} of {steps} steps")
        return None

    @process_handler(priority=200)
    def continue_unfinished_run(self, node: orm.CalcJobNode) -> ProcessHandlerReport | None:
        if not self._uses_cp2k:
            return None if node.is_finished_ok else self.retry_once_if_interrupted(node, str(node.exit_message))
        codes = node.process_class.exit_codes
        out_of_time = node.exit_status in (
            codes.ERROR_OUT_OF_WALLTIME.status,
            codes.ERROR_SCHEDULER_OUT_OF_WALLTIME.status,
        )
        if not (node.is_finished_ok or out_of_time or was_interrupted(node)):
            return self.give_up(self.exit_codes.ERROR_JOB_FAILED, f"{node.exit_message} See calculation {node.pk}.")
        progressed = self._continue_from(node)
        if self.ctx.step >= _steps_taken(self.inputs).kept_steps[-1]:
            self.ctx.is_finished = True
        elif progressed:
            self.report(f"continuing from step {self.ctx.step}")
        elif node.exit_status == codes.ERROR_OUTPUT_MISSING.status:
            return self.retry_once_if_interrupted(node, str(node.exit_message))
        else:
            reason = "The job ended before it saved a new frame. Raise max_wallclock_seconds or lower md.interval."
            return self.retry_once_if_interrupted(node, reason)
        return ProcessHandlerReport(True)

    def get_outputs(self, node: orm.CalcJobNode) -> Mapping[str, orm.Node]:
        if not self._uses_cp2k:
            return {"trajectory": node.outputs.dataset}
        inputs = {name: self.inputs[name] for name in ("structure", "temperature", "seed")}
        inputs["settings"] = self.ctx.settings
        return {"trajectory": join_trajectory(**inputs, **self.ctx.segments)}

    @property
    def _uses_cp2k(self) -> bool:
        return self.inputs.settings["engine"] == "cp2k"

    def _continue_from(self, node: orm.CalcJobNode) -> bool:
        """Keeps the job's frames and starts the next job at its restart file. False if it has nothing new."""
        saved = re.search(r"^ *STEP_START_VAL +(\d+)", _retrieved_text(node, _RESTART_FILE), re.MULTILINE)
        if "output_trajectory" not in node.outputs or not saved or int(saved[1]) <= self.ctx.step:
            return False
        self.ctx.step = int(saved[1])
        self.ctx.segments[f"segment_{self.ctx.iteration:04d}"] = node.outputs.output_trajectory
        self.ctx.inputs["parent_calc_folder"] = node.outputs.remote_folder
        parameters = self.ctx.inputs["parameters"]
        parameters["EXT_RESTART"] = {"RESTART_FILE_NAME": f"./parent_calc/{_RESTART_FILE}"}
        parameters["MOTION"]["MD"]["STEPS"] = _steps_taken(self.inputs).steps - self.ctx.step
        return True


def _retrieved_text(node: orm.CalcJobNode, name: str) -> str:
    files = node.outputs.retrieved.base.repository
    return files.get_object_content(name, "rb").decode(errors="replace") if name in files.list_object_names() else ""
