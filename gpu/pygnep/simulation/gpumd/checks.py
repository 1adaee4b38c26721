"""Finds what GPUMD would refuse, or silently get wrong, before a job waits in a queue."""

import math
from collections.abc import Iterator, Sequence

from pygnep.errors import InputError, suggestion
from pygnep.frames import Frame
from pygnep.model import Architecture, Model
from pygnep.simulation.gpumd.dispersion import FUNCTIONALS, dispersion_of, functional_name
from pygnep.simulation.gpumd.inputs import CHECK_FILE, DUMP_FILE, Version, committee_order, is_diagonal_in
from pygnep.simulation.gpumd.neighbors import count_neighbors, is_small_box, most_stated, overflow
from pygnep.simulation.gpumd.potentials import model_problems
from pygnep.simulation.job import Job, Run
from pygnep.structures.cells import thicknesses

_MOST_WORDS = 32
_OLD_RDF_ELEMENTS = 3
# These would change the steps, the atoms or the files that the results are read from.
_RESERVED = {
    "run",
    "potential",
    "replicate",
    "time_step",
    "dump_thermo",
    "dump_restart",
    "dump_exyz",
    "active",
    "compute_rdf",
}


def check_for_gpumd(job: Job, structures: Sequence[Frame], models: Sequence[Model], version: Version) -> None:
    """Raises InputError for a job that has passed ``health.check_job`` but that this GPUMD cannot run."""
    check_architectures(job, structures, [model.architecture for model in models], version)


def check_architectures(
    job: Job, structures: Sequence[Frame], architectures: Sequence[Architecture], version: Version
) -> None:
    """Makes the same checks without the weights, so a job can be checked before its potentials are trained."""
    checked = set()
    for run in job.runs:
        frame = structures[run.structure]
        loaded = dict.fromkeys(architectures[index] for index in committee_order(run, len(architectures)))
        problems = [*_problems(run, frame, list(loaded), version), *_dispersion_problems(job, run, frame)]
        for architecture in loaded:
            if (run.structure, architecture) not in checked:
                checked.add((run.structure, architecture))
                problems += [
                    *model_problems(architecture, version, version),
                    *_box_problems(frame, architecture, version),
                ]
        if problems:
            raise InputError(f"Run '{run.name}': {problems[0]}")


def _problems(run: Run, frame: Frame, loaded: Sequence[Architecture], version: Version) -> Iterator[str]:
    if len(frame) < 2:
        yield "GPUMD needs at least two atoms. Repeat the cell."
    orders = {" ".join(architecture.elements) for architecture in loaded}
    if len(orders) > 1:
        yield f"GPUMD needs the same elements in the same order in a committee, not {' and '.join(sorted(orders))}."
    thinnest = thicknesses(frame.cell).min()
    if run.uses("rdf") and run.rdf_cutoff > thinnest / 2.5:
        yield (
            f"rdf_cutoff is {run.rdf_cutoff:g} Å, but GPUMD allows only the cell's thickness over 2.5, "
            f"which is {math.floor(100 * thinnest / 2.5) / 100:g} Å. Lower it, or repeat the cell."
        )
    if run.uses("rdf") and len(set(frame.symbols)) > _OLD_RDF_ELEMENTS and not version.at_least(4, 9):
        yield f"GPUMD {version.name} gives at most six partial RDFs. Use dump_every, or version 4.9 or later."
    if problem := minimiser_problem(run, version):
        yield problem
    for index, stage in enumerate(run.stages):
        if stage.kind == "npt" and stage.cell == "volume" and not is_diagonal_in(run, index, frame):
            yield (
                f"GPUMD's isotropic NPT needs a cell whose vectors lie along x, y and z. Leave `cell` out of stage "
                f"{index}, or set it to 'axes' or 'full'."
            )
        for line in stage.extra_lines:
            words = line.partition("#")[0].split()
            if len(line.splitlines()) > 1 or len(words) > _MOST_WORDS:
                yield f"extra line {line!r}: give one command a line, of at most {_MOST_WORDS} words."
            if set(words[:1]) & _RESERVED or {DUMP_FILE, CHECK_FILE} & set(words):
                yield f"extra line {line!r} would clash with what is written for the stage. Use the stage's settings."


def minimiser_problem(run: Run, version: Version) -> str | None:
    if version.at_least(4, 4) and not version.at_least(5) and any(s.kind == "relax" and s.cell for s in run.stages):
        return (
            f"GPUMD {version.name} cannot relax a cell: from 4.4 to 4.9.1, its `minimize fire` climbs away from the "
            "minimum when the box may change. Use GPUMD 5.0 or later, or the built-in engine."
        )
    return None


def _dispersion_problems(job: Job, run: Run, frame: Frame) -> Iterator[str]:
    if (d3 := dispersion_of(job, run)) is None:
        return
    # An extra line goes to GPUMD as it is spelt.
    if not (functional_name(d3.functional) if job.d3 else d3.functional.lower() in FUNCTIONALS):
        hint = suggestion(d3.functional.lower(), FUNCTIONALS) or f" It has {', '.join(FUNCTIONALS)}."
        yield f"GPUMD's D3 has no functional '{d3.functional}'.{hint}"
    widths = thicknesses(frame.cell)
    if (widths[frame.pbc] <= 2.5 * d3.cutoff).any() and widths.max() > 10 * d3.cutoff:
        yield (
            f"with a D3 cutoff of {d3.cutoff:g} Å, {_thin_and_long(frame, 2.5 * d3.cutoff, 10 * d3.cutoff)} "
            f"A D3 cutoff above {math.ceil(10 * widths.max()) / 100:g} Å would do too."
        )


def _box_problems(frame: Frame, architecture: Architecture, version: Version) -> Iterator[str]:
    cutoff, most = max(architecture.cutoff_radial), most_stated(architecture, version)
    if is_small_box(frame, cutoff, version):
        if thicknesses(frame.cell).max() > 10 * cutoff:
            yield _thin_and_long(frame, 2.5 * (cutoff + 1), 10 * cutoff)
    elif text := overflow(architecture, count_neighbors(architecture, frame), (most, most), version):
        yield f"{text} at most, so it would give wrong forces. Use a shorter cutoff, or the built-in engine."


def _thin_and_long(frame: Frame, thin: float, long: float) -> str:
    widths = thicknesses(frame.cell)
    return (
        f"GPUMD refuses a thin ({widths[frame.pbc].min():.1f} Å) and long ({widths.max():.1f} Å) cell. "
        f"Repeat it until it is over {thin:g} Å thick, or shorten it to {long:g} Å."
    )
