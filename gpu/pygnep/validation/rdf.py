"""The RDF check: melt, hold at a temperature, and compare the structure with that of a reference trajectory."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

from pygnep.errors import DivergedError, InputError
from pygnep.frames import Frame
from pygnep.simulation.health import collapse
from pygnep.simulation.job import COLLAPSE_FRACTION, KEEP_NO_FRAMES, Job, Run, Stage, default_time_step
from pygnep.simulation.pair_distribution import pair_names
from pygnep.simulation.results import deviation_summary
from pygnep.structures.cells import check_periodic, density, formula, geometry, scaled, supercell
from pygnep.validation.check import Case, CaseCheck, Finding, Judge, PreparationError, Sample
from pygnep.validation.liquid.figures import ATOM_FRAMES, compare_trajectories
from pygnep.validation.liquid.judgement import NEVER_MELTED, judge_rdf
from pygnep.validation.liquid.motion import has_flowed, has_melted, pieces_of
from pygnep.validation.liquid.result import RdfResult
from pygnep.validation.liquid.settings import RdfSettings, RdfTolerances
from pygnep.validation.tasks import Results, Simulate

RUN_NAME = "rdf"

_FEWEST_FRAMES = 20
_DEVIATION_CHECKS = 20
_SCREENED_FRAMES = 20
_DENSITY_TOLERANCE = 0.01
_COOLING_PS = 2.0


class Rdf(CaseCheck[RdfResult]):
    title = "RDF"
    settings = RdfSettings
    tolerances = RdfTolerances
    result = RdfResult
    is_slow = True

    def require(self, case: Case) -> None:
        rdf_start(*case)

    def tasks(self, case: Case, potentials: int) -> Generator[Simulate, Results, None]:
        yield Simulate(*plan_rdf(*case, potentials))

    def analyse(self, case: Case, results: Results) -> RdfResult:
        run, start, settings = results[RUN_NAME], rdf_start(*case), case.settings
        result = RdfResult(
            format_version=3,
            formula=formula(start),
            temperature=settings.temperature,
            density=density([start]),
            atoms=len(run.numbers),
            problem=None if run.status == "finished" else run.message,
            deviation=deviation_summary(run),
            notices=list(run.notices),
            has_reference=bool(case.reference),
            pairs=[],
        )
        if run.status != "finished":
            return result
        frames, sampling = run.structures(), run.thermo["stage"] == run.frames["stage"][0]
        result.mean_temperature = float(run.thermo["temperature"][sampling].mean())
        result.melted = has_melted(supercell(start, settings.atoms), frames[0]) if settings.melt_time else None
        if result.melted and not has_flowed(frames):
            result.notices.append(
                "The atoms hardly moved while they were sampled: the melt froze, or the run is short."
            )
        compared = compare_trajectories(frames, _in_equilibrium(case.reference, settings.reference_skip), settings)
        return result.model_copy(update=dict(compared))

    def judge(self, judge: Judge, result: RdfResult) -> Iterator[Finding]:
        return judge_rdf(judge, result)

    def planned_reference(self, case: Case) -> Simulate:
        stage = Stage(kind="nvt", temperature=case.settings.temperature)
        job = Job(runs=(Run(name=RUN_NAME, stages=(stage,), seed=case.settings.seed),))
        return Simulate(job, [supercell(rdf_start(*case), case.settings.atoms)], by_reference=True)

    def reference_tasks(self, case: Case) -> Generator[Simulate, Results, Simulate]:
        """The potential melts and cools the cell, which leaves the costly method only the equilibrium to sample."""
        sampling, settings = self.planned_reference(case), case.settings
        if not settings.melt_time:
            return sampling
        time = max(min(settings.time, _COOLING_PS), 2 * settings.frame_interval / 1000)
        # Another seed, so that the reference does not repeat the path that it is compared with.
        short = settings.model_copy(update={"time": time, "frames": 2, "seed": settings.seed + 1})
        melt = (yield Simulate(*plan_rdf(case.structure, [], short, potentials=1)))[RUN_NAME]
        if melt.status != "finished":
            raise PreparationError("melt", f"the melt for its reference blew up: {melt.message}")
        (start,), end = sampling.structures, melt.structures()[-1]
        if not has_melted(start, end):
            raise DivergedError(NEVER_MELTED)
        return replace(sampling, structures=[replace(end, moments=start.moments)])

    def sample(self, name: str, case: Case) -> Sample:
        return Sample(name, rdf_start(*case), case.settings.hottest, case.settings.temperature)

    def caption(self, settings: RdfSettings) -> str:
        return f" {settings.temperature:.0f}K"


def rdf_start(structure: Frame | None, reference: Sequence[Frame], settings: RdfSettings) -> Frame:
    """Returns the structure at the density of the run, before it is repeated."""
    if structure is None and not reference:
        raise InputError("An RDF needs a structure or a reference.")
    if (needed := settings.frame_count * settings.frame_interval / 1000) > settings.time * (1 + 1e-9):
        raise InputError(
            f"An RDF of {settings.frame_count} frames, {settings.frame_interval:g} fs apart, takes {needed:g} ps, but "
            f"time is {settings.time:g} ps. Raise time, or lower frames or frame_interval."
        )
    check_periodic([structure, *reference] if structure else reference)
    reference = _in_equilibrium(reference, settings.reference_skip)
    _refuse_collapsed(reference)
    start = geometry(structure or reference[-1])
    settings.required_curves(pair_names(start.numbers))
    target = density(reference) if reference else settings.density or density([start])
    if settings.density and abs(settings.density / target - 1) > _DENSITY_TOLERANCE:
        raise InputError(
            f"density is {settings.density:g} g/cm³, but the reference has {target:.4g}. "
            "Curves at different densities cannot be compared: remove `density`."
        )
    return scaled(start, density([start]) / target)


def _refuse_collapsed(reference: Sequence[Frame]) -> None:
    """MD that has blown up does not recover, so a few frames up to the last are enough."""
    if not reference or collapse(reference[0], COLLAPSE_FRACTION):
        return
    for frame in reference[:: -max(1, len(reference) // _SCREENED_FRAMES)][::-1]:
        if problem := collapse(frame, COLLAPSE_FRACTION):
            raise InputError(
                f"{frame.origin or 'The reference'}: {problem[1]}, so this MD blew up. "
                "Run it again with a shorter time step, or remove the frames from where it went wrong."
            )


def _in_equilibrium(reference: Sequence[Frame], skip: int) -> Sequence[Frame]:
    if not reference or not skip:
        return reference
    if skip >= len(reference):
        raise InputError(f"reference_skip leaves none of the {len(reference)} frames of the reference. Lower it.")
    pieces = pieces_of(reference)
    # If the whole first piece goes, that was the equilibration of what follows.
    return [frame for piece in pieces for frame in piece[skip:]] if skip < len(pieces[0]) else reference[skip:]


def plan_rdf(
    structure: Frame | None, reference: Sequence[Frame], settings: RdfSettings, potentials: int
) -> tuple[Job, list[Frame]]:
    start = supercell(rdf_start(structure, reference, settings), settings.atoms)
    time_step = settings.time_step or default_time_step(start)
    frames = min(settings.frame_count, max(ATOM_FRAMES // len(start), _FEWEST_FRAMES))
    every = max(1, round(settings.frame_count * settings.frame_interval / time_step / frames))
    sampled = frames * every

    def nvt(steps: int, temperature: float, **outputs: Any) -> list[Stage]:
        return (
            [Stage(kind="nvt", steps=steps, time_step=time_step, temperature=temperature, **outputs)] if steps else []
        )

    checks = every * max(1, frames // _DEVIATION_CHECKS) if potentials > 1 else 0
    stages = (
        *nvt(round(1000 * settings.melt_time / time_step), settings.hottest),
        *nvt(max(0, round(1000 * settings.time / time_step) - sampled), settings.temperature),
        *nvt(
            sampled, settings.temperature, dump_every=every, deviation_every=checks, deviation_threshold=KEEP_NO_FRAMES
        ),
    )
    return Job(runs=(Run(name=RUN_NAME, stages=stages, seed=settings.seed),), d3=settings.d3), [start]
