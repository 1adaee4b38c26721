"""What all jobs that run the ``pygnep`` executable share."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.engine import CalcJob

from aiida_gnep.calculations.once import run_once
from aiida_gnep.calculations.options import require_plain_words
from aiida_gnep.calculations.ports import value_input
from aiida_gnep.calculations.resources import for_one_process, threads_of
from pygnep.backends.choice import DEVICES
from pygnep.errors import InputError, suggestion

RESULT_FILE = "result.json"
STDOUT_FILE = "pygnep.out"

# The rest of the wall time is for start-up and for saving the state.
_USABLE_WALLTIME = 0.9


def _validate_device(device: orm.Str, _: Any) -> str | None:
    return None if device.value in DEVICES else f"device is '{device.value}'; use one of {', '.join(DEVICES)}."


def _validate_threads(threads: int, _: Any) -> str | None:
    return None if threads >= 1 else "threads must be 1 or more."


class PygnepCalculation(CalcJob):
    """This job is one process on one machine, with threads and at most one GPU."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        devices = "`auto`, `cpu` or `cuda`. `cuda` fails rather than fall back to the CPU."
        value_input(spec, "device", "auto", devices, _validate_device)
        spec.input(
            "metadata.options.threads",
            valid_type=int,
            required=False,
            validator=_validate_threads,
            help="CPU threads. By default the `num_cores_per_mpiproc` of the resources, or else 1.",
        )
        spec.input(
            "metadata.options.request_gpu",
            valid_type=bool,
            default=False,
            help="Ask the scheduler (Slurm or LSF) for one GPU.",
        )
        spec.inputs["metadata"]["options"]["resources"].default = lambda: {
            "num_machines": 1,
            "num_mpiprocs_per_machine": 1,
        }

        spec.exit_code(200, "ERROR_BAD_INPUT", message="The input was refused: {message}")
        spec.exit_code(300, "ERROR_OUTPUT_MISSING", invalidates_cache=True, message="{message}")
        spec.exit_code(310, "ERROR_OUTPUT_UNREADABLE", invalidates_cache=True, message="{message}")
        spec.exit_code(400, "ERROR_DEVICE", invalidates_cache=True, message="{message}")
        spec.exit_code(410, "ERROR_OUT_OF_MEMORY", invalidates_cache=True, message="{message}")
        spec.exit_code(420, "ERROR_DIVERGED", message="{message}")
        spec.exit_code(430, "ERROR_OUT_OF_WALLTIME", invalidates_cache=True, message="{message}")
        spec.exit_code(490, "ERROR_FAILED", invalidates_cache=True, message="{message}")

    def __init__(self, inputs: Mapping[str, Any] | None = None, *args: Any, **kwargs: Any) -> None:
        """Turns ``threads`` and ``request_gpu`` into the scheduler's terms, before AiiDA checks the resources."""
        inputs = dict(inputs or {})
        metadata = inputs.get("metadata") or {}
        if computer := metadata.get("computer") or getattr(inputs.get("code"), "computer", None):
            inputs["metadata"] = {**metadata, "options": for_one_process(metadata.get("options") or {}, computer)}
        super().__init__(inputs, *args, **kwargs)

    @property
    def threads(self) -> int:
        return threads_of(self.inputs.metadata.options)

    def device_arguments(self) -> list[str]:
        return ["--device", self.inputs.device.value, "--threads", str(self.threads)]

    def walltime_arguments(self) -> list[str]:
        """Tells ``pygnep`` to stop cleanly before the scheduler would kill it."""
        limit = self.inputs.metadata.options.get("max_wallclock_seconds")
        return ["--max-seconds", f"{_USABLE_WALLTIME * limit:g}"] if limit else []

    def make_calc_info(
        self, arguments: Sequence[str], retrieve: Sequence[str] = (), temporary: Sequence[str] = ()
    ) -> CalcInfo:
        """Runs ``pygnep ARGUMENTS``. Files in ``retrieve`` are kept; those in ``temporary`` only reach the parser."""
        command = {"cmdline_params": list(arguments), "stdout_name": STDOUT_FILE, "join_files": True}
        calc_info = self.calc_info_for(command, [RESULT_FILE, STDOUT_FILE, *retrieve])
        calc_info.retrieve_temporary_list = list(temporary)
        return calc_info

    def calc_info_for(
        self, command: Mapping[str, Any], retrieve: list[str], before: str = "", after: str = ""
    ) -> CalcInfo:
        """Runs the code once. ``before`` and ``after`` are lines of the job script."""
        code_info = CodeInfo({"code_uuid": self.inputs.code.uuid, "withmpi": False, **command})
        texts = {"prepend_text": f"export OMP_NUM_THREADS={self.threads}\n{before}", "append_text": after}
        return CalcInfo({"codes_info": [code_info], "retrieve_list": retrieve, **run_once(texts)})


def check_options(options: Mapping[str, Any], computer: orm.Computer | None) -> None:
    """Raises InputError for ``metadata.options`` that a job on this computer would refuse."""
    ports: Any = PygnepCalculation.spec().inputs.get_port("metadata.options")
    for name, value in options.items():
        if name not in ports:
            raise InputError(f"unknown option '{name}'.{suggestion(name, ports)}")
        if error := ports[name].validate(value):
            raise InputError(f"option {name}: {error.message}")
    require_plain_words(options)
    if computer is not None:
        for_one_process(options, computer)
