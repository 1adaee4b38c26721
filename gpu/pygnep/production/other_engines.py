"""Writes a planned run as the input files of GPUMD or LAMMPS."""

import io
from collections.abc import Iterator

from pygnep.formats.nep_txt import format_nep
from pygnep.frames import elements_of
from pygnep.model import Model
from pygnep.production.plan import Plan
from pygnep.simulation.gpumd.checks import check_for_gpumd
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import GpumdJob
from pygnep.simulation.job import Stage

_BAR_PER_GPA, _BAROSTAT_STEPS = 1e4, 1000


def gpumd_inputs(plan: Plan, model: Model, version: Version) -> dict[str, str]:
    """Returns the names and texts of the files. Raises InputError for a run that this GPUMD cannot do."""
    run = plan.run.model_copy(update={"record": ("unwrapped",)})
    job = plan.job.model_copy(update={"runs": (run,)})
    check_for_gpumd(job, [plan.start], [model], version)
    files = {
        path.rpartition("/")[2]: text
        for path, text in GpumdJob(job, [plan.start], [model], version).input_files().items()
    }
    return {
        "nep.txt": files["nep.txt"],
        "model.xyz": files["model.xyz"],
        "run.in": files["run.in"].replace("../../", ""),
    }


def lammps_inputs(plan: Plan, model: Model) -> dict[str, str]:
    """Returns the names and texts of the files. The cell is turned as LAMMPS needs it."""
    from ase.io import write

    atoms, elements, data = plan.start.to_atoms(), elements_of([plan.start]), io.StringIO()
    atoms.wrap()
    is_skewed = any(stage.cell == "full" for stage in plan.run.stages)
    write(data, atoms, "lammps-data", specorder=elements, force_skew=is_skewed, masses=True)
    script = "\n".join(_lammps_lines(plan, elements)) + "\n"
    return {"nep.txt": format_nep(model), "structure.data": data.getvalue(), "lammps.in": script}


def _lammps_lines(plan: Plan, elements: list[str]) -> Iterator[str]:
    run, names = plan.run, " ".join(elements)
    yield "plugin load ./nepplugin.so"
    yield "units metal"
    yield "boundary " + " ".join("p" if periodic else "m" for periodic in plan.start.pbc)
    yield "read_data structure.data"
    yield "pair_style nep"
    yield f"pair_coeff * * nep.txt {names}"
    yield f"timestep {run.stages[0].time_step / 1000:.12g}"
    yield f"velocity all create {run.initial_temperature:.12g} {run.seed + 1} dist gaussian"
    yield "thermo_style custom step time temp pe ke etotal press vol density"
    yield f"thermo {run.stages[0].thermo_every}"
    yield f"dump frames all custom {max(stage.dump_every for stage in run.stages)} trajectory.dump id element xu yu zu"
    yield f"dump_modify frames element {names} sort id"
    for stage in run.stages:
        yield from ("", f"fix md all {_lammps_fix(stage)}", f"run {stage.steps}", "unfix md")
    yield from ("", "write_data final.data")


def _lammps_fix(stage: Stage) -> str:
    """Returns the arguments of a Nosé-Hoover fix, which samples the same ensemble as the stage."""
    if not stage.has_thermostat:
        return "nve"
    step = stage.time_step / 1000
    fix = f"{stage.kind} temp {stage.temperature_at(0):.12g} {stage.temperature_at(stage.steps):.12g}"
    fix += f" {stage.thermostat_steps * step:.12g}"
    if stage.cell:
        freedom, pressure = {"volume": "iso", "axes": "aniso", "full": "tri"}[stage.cell], stage.pressure * _BAR_PER_GPA
        fix += f" {freedom} {pressure:.12g} {pressure:.12g} {_BAROSTAT_STEPS * step:.12g}"
    return fix
