"""Plans the MD that a user asks for by protocol, and gives finished runs in AiiDA's own types."""

from collections.abc import Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction
from pydantic import Field

from aiida_gnep.calculations.ports import link_label
from aiida_gnep.calculations.simulate import load_results
from aiida_gnep.data.core_types import structure_node, trajectory_node
from pygnep.formats.settings import Seed, Settings
from pygnep.frames import Frame
from pygnep.simulation.job import Job, Run, Stage, default_time_step


class MdPlan(Settings):
    """A plan has a temperature in K, and the keys of ``protocols/simulate.yaml``."""

    temperature: float = Field(gt=0)
    equilibration: float = Field(ge=0)
    time: float = Field(gt=0)
    frames: int = Field(ge=1)
    pressure: float | None
    time_step: float | None = Field(gt=0)
    seed: Seed

    def job_for(self, structures: Sequence[Frame]) -> Job:
        return Job(runs=tuple(self._run(index, frame) for index, frame in enumerate(structures)))

    def _run(self, index: int, frame: Frame) -> Run:
        time_step = self.time_step or default_time_step(frame)
        ensemble: Any = {"kind": "nvt"} if self.pressure is None else {"kind": "npt", "pressure": self.pressure}
        ensemble |= {"temperature": self.temperature, "time_step": time_step}
        before, steps = round(1000 * self.equilibration / time_step), max(1, round(1000 * self.time / time_step))
        stages = [Stage(**ensemble, steps=before)] if before else []
        stages.append(Stage(**ensemble, steps=steps, dump_every=max(1, steps // self.frames)))
        return Run(name=f"md_{index + 1}", structure=index, seed=self.seed, stages=tuple(stages))


@calcfunction
def convert_runs(results: orm.SinglefileData, job: orm.Dict) -> dict[str, orm.Data]:
    """Returns ``trajectories.<run>`` for each run that dumped frames, and ``relaxed_structures.<run>``."""
    nodes: dict[str, orm.Data] = {}
    labels: list[str] = []
    finished = load_results(results)
    for run in Job(**job.get_dict()).runs:
        labels.append(link_label(run.name, labels))
        if (result := finished[run.name]).frames:
            nodes[f"trajectories.{labels[-1]}"] = trajectory_node(result)
        if run.stages[-1].kind == "relax" and result.status == "finished":
            nodes[f"relaxed_structures.{labels[-1]}"] = structure_node(result.structures("points")[-1])
    return nodes
