"""A check that the product does not have: a crystal's volume at a temperature, against the reference's NPT."""

import numpy as np

from pygnep.formats.settings import Settings
from pygnep.simulation.job import Job, Run, Stage
from pygnep.structures.cells import geometry, scaled
from pygnep.validation.check import CaseCheck, Figures
from pygnep.validation.tasks import Label, Simulate


class SwellingSettings(Settings):
    temperature: float


class SwellingTolerances(Settings):
    hot_volume: float = 3.0


class SwellingResult(Figures):
    cold: float
    hot: float
    held: float
    steps: list[int]
    reference: list[float]


def task(name, frame, by_reference=False, **stage):
    return Simulate(Job(runs=(Run(name=name, stages=(Stage(**stage),)),)), [geometry(frame)], by_reference)


def volumes(frames):
    return [frame.volume / len(frame) for frame in frames]


class Swelling(CaseCheck[SwellingResult]):
    title, settings, tolerances, result = "Swelling", SwellingSettings, SwellingTolerances, SwellingResult

    def require(self, case):
        pass

    def tasks(self, case, potentials):
        md = {"temperature": case.settings.temperature, "dump_every": 100, "time_step": 4}
        cold = (yield task("cold", case.structure, kind="relax", cell="volume"))["cold"].structures("points")[-1]
        hot = (yield task("hot", cold, kind="npt", steps=1200, barostat_steps=200, **md))["hot"].structures()
        mean = np.mean(volumes(hot[6:]))
        yield task("held", scaled(hot[-1], mean / volumes(hot)[-1]), kind="nvt", steps=100, **md)

    def analyse(self, case, results):
        return SwellingResult(
            cold=volumes(results["cold"].structures("points"))[-1],
            hot=np.mean(volumes(results["hot"].structures()[6:])),
            held=volumes(results["held"].structures())[-1],
            steps=results["hot"].frames["step"].tolist(),
            reference=volumes(case.reference),
        )

    def judge(self, judge, result):
        error = 100 * (result.hot / np.mean(result.reference[2:]) - 1)
        yield judge.measure("hot_volume", "the hot volume is off by", error, "%")

    def planned_reference(self, case, start=None):
        md = {"temperature": case.settings.temperature, "dump_every": 25, "time_step": 4, "barostat_steps": 100}
        return task("npt", start or case.structure, by_reference=True, kind="npt", steps=150, **md)

    def reference_tasks(self, case):
        """The reference's NPT starts from the best of three volumes around the potential's."""
        cold = (yield task("cold", case.structure, kind="relax", cell="volume"))["cold"].structures("points")[-1]
        labelled = yield Label([scaled(cold, ratio) for ratio in (0.9, 1.0, 1.1)])
        return self.planned_reference(case, min(labelled, key=lambda frame: frame.energy))
