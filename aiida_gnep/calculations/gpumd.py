"""The jobs of SimulateCalculation, run by GPUMD."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.simulate import EngineCalculation, earlier_results, potentials_of
from pygnep.errors import InputError
from pygnep.simulation.gpumd.checks import check_for_gpumd
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import AFTER_GPUMD, BEFORE_GPUMD, RUNS_FOLDER, GpumdJob
from pygnep.simulation.gpumd.reader import STDERR_FILE, STDOUT_FILE
from pygnep.simulation.job import Job

VERSION_EXTRA = "gpumd_version"
VERSION_FILE = "gpumd_version.txt"
_DEFAULT_VERSION = "5"

_GPU_COUNT = re.compile(
    r"(?:gres[= ]gpu(?::[A-Za-z][\w.-]*)?:|gpus(?:-per-\w+)?[= ](?:[\w.-]+:)?|-G ?|-gpu \"?num=)(\d+)\b"
)
_SEVERAL_VISIBLE = re.compile(r"CUDA_VISIBLE_DEVICES=[\"']?[\w-]+,")


def is_gpumd(code: orm.AbstractCode) -> bool:
    return (
        code.default_calc_job_plugin == "gnep.gpumd"
        or code.base.extras.get(VERSION_EXTRA, None) is not None
        or Path(code.get_executable()).name.startswith("gpumd")
    )


def version_of(code: orm.AbstractCode) -> Version:
    return Version.parse(code.base.extras.get(VERSION_EXTRA, _DEFAULT_VERSION))


def relaxes_crystals(code: orm.AbstractCode, settings: Any) -> bool:
    """Before 5.0 GPUMD moves the box without its atoms, so our engine steps in, unless GPUMD's own D3 is needed."""
    return version_of(code).at_least(5) or settings.d3 is not None


def gpumd_job(inputs: Any, version: Version) -> GpumdJob:
    return GpumdJob(
        Job.parse(inputs["job"].get_dict(), "job").for_structures(inputs["structures"].get_frames()),
        inputs["structures"].get_frames(),
        [potential.get_model() for potential in potentials_of(inputs)],
        version,
        earlier_results(inputs),
    )


def check_one_gpu(code: orm.AbstractCode, options: Mapping[str, Any]) -> None:
    directives = options.get("custom_scheduler_commands") or ""
    visible = (options.get("environment_variables") or {}).get("CUDA_VISIBLE_DEVICES", "")
    scripts = f"{code.prepend_text}\n{options.get('prepend_text', '')}\nCUDA_VISIBLE_DEVICES={visible}"
    if any(int(count) > 1 for count in _GPU_COUNT.findall(directives)) or _SEVERAL_VISIBLE.search(scripts):
        raise InputError(
            "The job would see more than one GPU, and GPUMD then refuses small cells and D3. "
            "Ask the scheduler for one, and list only one in CUDA_VISIBLE_DEVICES."
        )


class GpumdCalculation(EngineCalculation):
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
            check_one_gpu(inputs["code"], options)
            plan = gpumd_job(inputs, version_of(inputs["code"]))
            check_for_gpumd(job, plan.structures, plan.models, plan.version)
        return job

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        version = version_of(self.inputs.code)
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
