"""Defines the built-in MD engine and its calculation, from which other MD engines inherit."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job

from aiida_gnep.calculations.base import PygnepCalculation
from aiida_gnep.calculations.ports import problem_of
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from pygnep.formats.extxyz.files import format_extxyz
from pygnep.frames import Frame
from pygnep.model import Architecture
from pygnep.simulation.folder import JOB_FILE, RESULTS_FILE, STRUCTURES_FILE, potential_file
from pygnep.simulation.health import check_builtin, check_job
from pygnep.simulation.job import Job
from pygnep.simulation.results import RunResult, read_results
from pygnep.structures.cells import geometry

UNSTABLE_EXIT_CODES = {
    "nan": (421, "ERROR_NOT_FINITE"),
    "runaway": (422, "ERROR_RUNAWAY_TEMPERATURE"),
    "collapsed": (423, "ERROR_ATOMS_COLLAPSED"),
    "illegal_memory": (424, "ERROR_ILLEGAL_MEMORY_ACCESS"),
    "neighbors": (425, "ERROR_NEIGHBOR_OVERFLOW"),
    "exploded": (426, "ERROR_CELL_EXPLODED"),
}


def load_results(node: orm.SinglefileData) -> dict[str, RunResult]:
    """Returns the runs in the ``results`` output of any MD engine, by name."""
    with node.as_path() as path:
        return read_results(path, f"Node {node.uuid}")


def potentials_of(inputs: Any) -> list[PotentialData]:
    """Returns ``potential`` and then the committee in order of link label, with each distinct potential once."""
    committee = inputs["committee"] if "committee" in inputs else {}  # noqa: SIM401 - a node's inputs have no get()
    distinct: dict[str, PotentialData] = {}
    for potential in (inputs["potential"], *(committee[label] for label in sorted(committee))):
        distinct.setdefault(potential.content_hash, potential)
    return list(distinct.values())


def earlier_results(inputs: Any) -> dict[str, RunResult]:
    return load_results(inputs["previous"]) if "previous" in inputs else {}


class MdCalculation(PygnepCalculation):
    """Every MD engine takes and gives these nodes. A calculation that fails still gives what it had done."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("potential", valid_type=PotentialData, help="Potential 0 of the job.")
        spec.input_namespace(
            "committee",
            valid_type=PotentialData,
            dynamic=True,
            required=False,
            help="Potentials 1, 2, ... in order of label. Copies of `potential` or of each other are left out.",
        )
        spec.input("structures", valid_type=DatasetData, help="The runs refer to these by index.")
        spec.input("job", valid_type=orm.Dict, help="The runs and their stages.")
        spec.input(
            "previous", valid_type=orm.SinglefileData, required=False, help="The `results` of a job to go on from."
        )
        spec.inputs.validator = cls._validate
        spec.output("results", valid_type=orm.SinglefileData, help="Frames, thermodynamic data and the rest.")
        spec.output("summary", valid_type=orm.Dict, help="The engine, and how each run ended.")
        for status, label in UNSTABLE_EXIT_CODES.values():
            spec.exit_code(status, label, message="{message}")

    @classmethod
    def check_inputs(cls, inputs: Any, options: Mapping[str, Any]) -> Job:
        """Raises InputError for a job that cannot run."""
        job = Job.parse(inputs["job"].get_dict(), "job")
        elements = [potential.elements for potential in potentials_of(inputs)]
        check_job(job, inputs["structures"].get_frames(), elements, earlier_results(inputs))
        return job

    @classmethod
    def _validate(cls, inputs: Any, namespace: Any) -> str | None:
        options = inputs.get("metadata", {}).get("options", {})
        return problem_of(cls.check_inputs, inputs, options) or validate_calc_job(inputs, namespace)


class SimulateCalculation(MdCalculation):
    """Runs ``pygnep simulate``."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.simulate"

    @classmethod
    def check_inputs(cls, inputs: Any, options: Mapping[str, Any]) -> Job:
        job = super().check_inputs(inputs, options)
        check_builtin(job)
        return job

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        with folder.open(JOB_FILE, "w") as file:
            json.dump(self.inputs.job.get_dict(), file, indent=1)
        with folder.open(STRUCTURES_FILE, "w") as file:
            file.write(format_extxyz([geometry(frame) for frame in self.inputs.structures.get_frames()]))
        arguments = ["simulate", ".", *self.device_arguments(), *self.walltime_arguments()]
        previous = self.inputs.get("previous")
        calc_info = self.make_calc_info([*arguments, *(["--resume"] if previous else [])], temporary=[RESULTS_FILE])
        calc_info.provenance_exclude_list = [STRUCTURES_FILE]
        calc_info.local_copy_list = [
            (potential.uuid, potential.FILENAME, potential_file(index))
            for index, potential in enumerate(potentials_of(self.inputs))
        ]
        if previous:
            calc_info.local_copy_list.append((previous.uuid, previous.filename, RESULTS_FILE))
        return calc_info


@dataclass(frozen=True)
class MdEngine:
    """An MD engine says what its code can do. This class is the built-in engine, and the others subclass it."""

    code: orm.AbstractCode
    name: ClassVar[str] = "pygnep"
    title: ClassVar[str] = "The built-in engine"
    calculation: ClassVar[type[MdCalculation]] = SimulateCalculation
    entry_point: ClassVar[str] = "gnep.simulate"
    runs_pygnep: ClassVar[bool] = True
    """The code is pygnep, so one calculation can also plan, analyse and select between its runs."""
    needs_gpu: ClassVar[bool] = False
    clock: ClassVar[tuple[str, bytes] | None] = None
    """The file in which a program other than pygnep prints its wall time, and the pattern of that line."""

    @classmethod
    def recognises(cls, code: orm.AbstractCode) -> bool:
        return code.default_calc_job_plugin == cls.entry_point

    @property
    def description(self) -> str:
        """Returns the title, with the version if that matters."""
        return self.title

    def suits(self, job: Job) -> bool:
        """Returns False for a job that is better left to the built-in engine, such as a cell's relaxation."""
        return True

    def check_code(self) -> None:
        """Raises InputError if the code is not set up as the engine needs it."""

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raises InputError for scheduler options with which the engine would fail."""

    def check_job(self, job: Job, structures: Sequence[Frame], architectures: Sequence[Architecture]) -> None:
        """Raises InputError for a job that the engine cannot run. The potentials need not be trained yet."""
        check_builtin(job)

    def probe_script(self) -> str | None:
        """Returns a shell script that makes the executable show its version, for ``aiida-gnep doctor``."""
        return None

    def judge_probe(self, log: str) -> tuple[Literal["ok", "note", "problem"], str]:
        """Returns the status and the message that the output of the probe script deserves."""
        return "ok", str(self.code.get_executable())
