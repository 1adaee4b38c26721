"""Declares GPUMD as an MD engine, and defines its calculation."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.simulate import MdCalculation, MdEngine, earlier_results, potentials_of
from aiida_gnep.profile import command_line
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.model import Architecture
from pygnep.simulation.gpumd.checks import check_architectures, check_for_gpumd
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import AFTER_GPUMD, BEFORE_GPUMD, RUNS_FOLDER, GpumdJob
from pygnep.simulation.gpumd.probe import probe_script, probed_versions
from pygnep.simulation.gpumd.reader import STDERR_FILE, STDOUT_FILE
from pygnep.simulation.job import Job

VERSION_EXTRA = "gpumd_version"
VERSION_FILE = "gpumd_version.txt"
_MOST_SINGLE_POINTS = 100
_DEFAULT_VERSION = "5"

_GPU_COUNT = re.compile(
    r"(?:gres[= ]gpu(?::[A-Za-z][\w.-]*)?:|gpus(?:-per-\w+)?[= ](?:[\w.-]+:)?|-G ?|-gpu \"?num=)(\d+)\b"
)
_SEVERAL_VISIBLE = re.compile(r"CUDA_VISIBLE_DEVICES=[\"']?[\w-]+,")


def gpumd_job(inputs: Any, version: Version) -> GpumdJob:
    return GpumdJob(
        Job.parse(inputs["job"].get_dict(), "job").for_structures(inputs["structures"].get_frames()),
        inputs["structures"].get_frames(),
        [potential.get_model() for potential in potentials_of(inputs)],
        version,
        earlier_results(inputs),
    )


class GpumdCalculation(MdCalculation):
    """Runs ``gpumd``, in the syntax of the version in the code's extra ``gpumd_version``."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        del spec.inputs["device"]
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.gpumd"
        spec.exit_code(201, "ERROR_VERSION_MISMATCH", invalidates_cache=True, message="{message}")
        spec.exit_code(320, "ERROR_RESULTS_MISMATCH", invalidates_cache=True, message="{message}")

    @classmethod
    def check_inputs(cls, inputs: Any, options: Mapping[str, Any]) -> Job:
        job = super().check_inputs(inputs, options)
        if "code" in inputs:
            engine = Gpumd(inputs["code"])
            engine.check_options(options)
            plan = gpumd_job(inputs, engine.version)
            check_for_gpumd(job, plan.structures, plan.models, plan.version)
        return job

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        version = Gpumd(self.inputs.code).version
        # An extra can be changed later, so the job keeps the value that it was written for.
        files = {VERSION_FILE: f"{version.name}\n", **gpumd_job(self.inputs, version).input_files()}
        for name, text in files.items():
            path = Path(folder.abspath, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")

        streams = {"stdout_name": STDOUT_FILE, "stderr_name": STDERR_FILE}
        calc_info = self.calc_info_for(streams, [VERSION_FILE, RUNS_FOLDER], BEFORE_GPUMD, AFTER_GPUMD)
        calc_info.provenance_exclude_list = [name for name in files if name.startswith("nep")]
        return calc_info


class Gpumd(MdEngine):
    name = "gpumd"
    title = "GPUMD"
    calculation = GpumdCalculation
    entry_point = "gnep.gpumd"
    runs_pygnep = False
    needs_gpu = True
    clock = (STDOUT_FILE, rb"^Time used = (\d+\.\d+) s")

    @classmethod
    def recognises(cls, code: orm.AbstractCode) -> bool:
        has_version = code.base.extras.get(VERSION_EXTRA, None) is not None
        return super().recognises(code) or has_version or Path(code.get_executable()).name.startswith(cls.name)

    @property
    def version(self) -> Version:
        return Version.parse(self.code.base.extras.get(VERSION_EXTRA, _DEFAULT_VERSION))

    @property
    def description(self) -> str:
        return f"{self.title} {self.version.name}"

    def suits(self, job: Job) -> bool:
        """Returns False for a cell's relaxation before 5.0, which moves the box alone, and for many single points.

        Each of those would start GPUMD anew. A job with D3 always suits, since it needs GPUMD's own.
        """
        stages = [stage for run in job.runs for stage in run.stages]
        relaxes_cell = any(stage.kind == "relax" and stage.cell for stage in stages)
        are_many_points = len(stages) > _MOST_SINGLE_POINTS and all(stage.kind == "point" for stage in stages)
        return job.d3 is not None or not (are_many_points or (relaxes_cell and not self.version.at_least(5)))

    def check_code(self) -> None:
        try:
            Version.parse(self.code.base.extras.get(VERSION_EXTRA, _DEFAULT_VERSION))
        except InputError as error:
            raise InputError(f"{error} {self._how_to_set_version('...')}") from None

    def check_options(self, options: Mapping[str, Any]) -> None:
        directives = options.get("custom_scheduler_commands") or ""
        visible = (options.get("environment_variables") or {}).get("CUDA_VISIBLE_DEVICES", "")
        scripts = f"{self.code.prepend_text}\n{options.get('prepend_text', '')}\nCUDA_VISIBLE_DEVICES={visible}"
        if any(int(count) > 1 for count in _GPU_COUNT.findall(directives)) or _SEVERAL_VISIBLE.search(scripts):
            raise InputError(
                "The job would see more than one GPU, and GPUMD then refuses small cells and D3. "
                "Ask the scheduler for one, and list only one in CUDA_VISIBLE_DEVICES."
            )

    def check_job(self, job: Job, structures: Sequence[Frame], architectures: Sequence[Architecture]) -> None:
        check_architectures(job, structures, architectures, self.version)

    def probe_script(self) -> str:
        return probe_script(str(self.code.get_executable()))

    def judge_probe(self, log: str) -> tuple[Literal["ok", "note", "problem"], str]:
        setting, found, path = self.version, probed_versions(log), self.code.get_executable()
        if not found:
            last_line = " ".join(log.strip().rpartition("\n")[2].split()).rstrip(".") or "no output"
            return "note", f"{path} shows no version here ({last_line}), so it is taken to be {setting.name}."
        what = f"{path}, GPUMD {' or '.join(each.name for each in found)}"
        if any(each.number == setting.number for each in found):
            return "ok", what + (f" (only a GPU tells which; set to {setting.name})" if found[1:] else "")
        if not found[0].at_least(4, 0):
            return "problem", f"{what}, is too old. Install version 4.0 or later."
        fix = self._how_to_set_version(repr(found[0].name))
        message = f"{what}, but `{VERSION_EXTRA}` is taken to be {setting.name}. {fix}"
        # With the same syntax the jobs run, but what the version cannot do is found only after they have.
        return "note" if any(each.syntax == setting.syntax for each in found) else "problem", message

    def _how_to_set_version(self, value: str) -> str:
        command = f"load_code({self.code.pk}).base.extras.set('{VERSION_EXTRA}', {value})"
        return f"Set it in `{command_line('verdi', 'shell')}` with {command}"
