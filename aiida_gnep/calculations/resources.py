"""What a job asks of its scheduler, in that scheduler's own terms.

Slurm, PBS Pro, Torque and the direct scheduler count machines, processes and cores. LSF and Grid Engine count slots.
"""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import ConfigurationError
from aiida.schedulers.datastructures import NodeNumberJobResource, ParEnvJobResource
from aiida.schedulers.plugins.lsf import LsfJobResource

from pygnep.errors import InputError, suggestion

_GPU_REQUESTS = {"core.direct": "", "core.slurm": "#SBATCH --gres=gpu:1", "core.lsf": '#BSUB -gpu "num=1"'}
_COUNTS = tuple(NodeNumberJobResource.get_valid_keys())
_SLOT_KEYS = (*_COUNTS, "parallel_env", "use_num_machines")


def gpu_request_problem(computer: orm.Computer) -> str | None:
    if computer.scheduler_type in _GPU_REQUESTS:
        return None
    return (
        f"`request_gpu` does not know how to ask {computer.scheduler_type} for a GPU. "
        "Put your site's directive in `custom_scheduler_commands` instead."
    )


def threads_of(options: Mapping[str, Any]) -> int:
    return options.get("threads") or (options.get("resources") or {}).get("num_cores_per_mpiproc") or 1


def for_all_at_once(options: Mapping[str, Any], computer: orm.Computer | None, jobs: int) -> dict[str, Any]:
    """Returns the options of one job that does the work of that many.

    With no queue, it takes the cores that they would.
    """
    unqueued = computer is not None and computer.scheduler_type == "core.direct"
    return {**options, "threads": jobs * threads_of(options)} if unqueued and jobs > 1 else dict(options)


def for_one_process(options: Mapping[str, Any], computer: orm.Computer) -> dict[str, Any]:
    """Returns the options of a job with ``threads`` and perhaps a GPU.

    Raises InputError if the scheduler cannot take them.
    """
    options, resources = dict(options), _given(options)
    threads = threads_of({**options, "resources": resources})
    if _counts_slots(computer):
        resources.pop("num_cores_per_mpiproc", None)
        cores = resources.pop("num_cores_per_machine", 1)
        resources = _as_slots(resources, 1)
        slots = resources["tot_num_mpiprocs"] = max(resources["tot_num_mpiprocs"], cores, threads)
        options["threads"] = threads
        if slots > 1:
            options = _with_span(options, resources, computer, "hosts=1")
    elif _counts_machines(computer):
        # Not the computer's default number of processes, each of which would get the cores of all the threads.
        resources = _filled(resources, 1)
        if "threads" in options and "num_cores_per_machine" not in resources:
            resources.setdefault("num_cores_per_mpiproc", threads)
    if options.get("request_gpu"):
        if problem := gpu_request_problem(computer):
            raise InputError(problem)
        options = _with_directive(options, _GPU_REQUESTS[computer.scheduler_type])
    resources = resources or _filled({}, 1)
    check_resources(resources, computer)
    return {**options, "resources": resources}


def for_ranks(options: Mapping[str, Any], computer: orm.Computer | None) -> tuple[dict[str, Any], int]:
    """Returns the options of an MPI job, by default for one machine, and its number of ranks.

    Raises InputError if the scheduler cannot take them.
    """
    options, resources = dict(options), _given(options)
    default_ranks = (computer.get_default_mpiprocs_per_machine() if computer else None) or 1
    if computer is not None and _counts_slots(computer):
        has_threads = resources.get("num_cores_per_mpiproc", 1) > 1 or "num_cores_per_machine" in resources
        if not has_threads:
            resources.pop("num_cores_per_mpiproc", None)
        elif not options.get("custom_scheduler_commands"):
            raise InputError(
                f"option resources: AiiDA asks {computer.scheduler_type} for one slot a rank, and none for threads. "
                "Remove num_cores_per_mpiproc and num_cores_per_machine, and use more ranks."
            )
        per_machine, resources = resources.get("num_mpiprocs_per_machine"), _as_slots(resources, default_ranks)
        if per_machine:
            options = _with_span(options, resources, computer, f"ptile={per_machine}")
    elif computer is None or _counts_machines(computer) or not resources:
        resources = _filled(resources, default_ranks)
    if computer is not None:
        check_resources(resources, computer)
    return {**options, "resources": resources}, _ranks(resources)


def _counts_slots(computer: orm.Computer) -> bool:
    return issubclass(computer.get_scheduler().job_resource_class, LsfJobResource | ParEnvJobResource)


def _counts_machines(computer: orm.Computer) -> bool:
    return issubclass(computer.get_scheduler().job_resource_class, NodeNumberJobResource)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    for name in ("threads", "max_wallclock_seconds", "max_memory_kb"):
        if isinstance(options.get(name), bool):
            raise InputError(f"option {name} is {options[name]!r}. Give a whole number, 1 or more.")
    resources = options.get("resources") or {}
    if not isinstance(resources, Mapping):
        raise InputError(f"option resources is {resources!r}. Write it like {{num_machines: 1}}.")
    resources = {name: value for name, value in resources.items() if value is not None}
    for name in resources.keys() & _COUNTS:
        text = str(resources[name]).removesuffix(".0")
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"option resources: {name} is {resources[name]!r}. Give a whole number, 1 or more.")
        resources[name] = int(text)
    return resources


def _filled(resources: Mapping[str, Any], per_machine: int) -> dict[str, Any]:
    if "tot_num_mpiprocs" in resources:
        return dict(resources)
    return {"num_machines": 1, "num_mpiprocs_per_machine": per_machine, **resources}


def _ranks(resources: Mapping[str, Any]) -> int:
    machines, each = resources.get("num_machines", 1), resources.get("num_mpiprocs_per_machine", 1)
    return resources.get("tot_num_mpiprocs") or machines * each


def _as_slots(resources: Mapping[str, Any], per_machine: int) -> dict[str, Any]:
    # AiiDA's LSF plugin would pass over a misspelt key.
    for name in resources:
        if name not in _SLOT_KEYS:
            raise InputError(f"option resources has the unknown key '{name}'.{suggestion(str(name), _SLOT_KEYS)}")
    dropped = {"num_mpiprocs_per_machine"} | (set() if resources.get("use_num_machines") else {"num_machines"})
    kept = {name: value for name, value in resources.items() if name not in dropped}
    return {**kept, "tot_num_mpiprocs": _ranks(_filled(resources, per_machine))}


def _with_span(
    options: dict[str, Any], resources: Mapping[str, Any], computer: orm.Computer, span: str
) -> dict[str, Any]:
    """Tells LSF how to spread slots, which it would put on any hosts. In Grid Engine the `parallel_env` decides."""
    is_told = "span[" in options.get("custom_scheduler_commands", "") or resources.get("use_num_machines")
    is_lsf = issubclass(computer.get_scheduler().job_resource_class, LsfJobResource)
    return _with_directive(options, f'#BSUB -R "span[{span}]"') if is_lsf and not is_told else options


def _with_directive(options: dict[str, Any], line: str) -> dict[str, Any]:
    lines = options.get("custom_scheduler_commands", "").splitlines()
    return options if not line or line in lines else {**options, "custom_scheduler_commands": "\n".join([*lines, line])}


def check_resources(given: Mapping[str, Any], computer: orm.Computer) -> None:
    scheduler, resources = computer.get_scheduler(), dict(given)
    unsuited = f"option resources does not suit {computer.scheduler_type}"
    if issubclass(scheduler.job_resource_class, ParEnvJobResource) and "parallel_env" not in resources:
        raise InputError(
            f"{unsuited}: it needs a parallel environment, as in resources: {{parallel_env: smp}}. "
            "`qconf -spl` lists those of your site."
        )
    if "\n" in str(resources.get("parallel_env", "")):
        raise InputError("option resources: parallel_env has several lines. Give one name.")
    scheduler.preprocess_resources(resources, computer.get_default_mpiprocs_per_machine())
    try:
        scheduler.validate_resources(**resources)
    except (ValueError, TypeError, ConfigurationError) as error:
        raise InputError(f"{unsuited}: {error}") from None
