"""Writes a folder of GPUMD's inputs for each run of a job, and reads what comes back from it."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.simulation import health
from pygnep.simulation.folder import potential_file
from pygnep.simulation.gpumd import watchdog
from pygnep.simulation.gpumd.audit import JOB_BUDGET, Audit
from pygnep.simulation.gpumd.checks import minimiser_problem
from pygnep.simulation.gpumd.comparison import Kernels
from pygnep.simulation.gpumd.dispersion import dispersion_of
from pygnep.simulation.gpumd.inputs import Version, committee_order, format_model, format_run
from pygnep.simulation.gpumd.neighbors import count_neighbors, is_small_box, most_stated, with_room_for
from pygnep.simulation.gpumd.potentials import format_potential, model_problems
from pygnep.simulation.gpumd.reader import STATUS_FILE, STDOUT_FILE, Reader, version_that_ran
from pygnep.simulation.job import Job, Run, Stage
from pygnep.simulation.results import UNSTABLE, RunResult, is_pending

RUNS_FOLDER = "runs"
PLAN_FILE = "plan.json"
"""What the inputs of a run were written with. A folder without it has a plain nep.txt and no evaluations."""
_PLAN_FORMAT = 1
_WITHOUT_D3 = "-plain"
_STEPS_WITHOUT_D3 = 20

# With several GPUs in sight GPUMD would take a path that refuses small cells, so only the first is left visible.
ONE_GPU = """gnep_gpus="${CUDA_VISIBLE_DEVICES-0}"
export CUDA_VISIBLE_DEVICES="${gnep_gpus%%,*}\""""
# GPUMD takes one structure, from its working directory, so a job script starts it once in each run's folder.
# The short runs without D3 come first, or a run that the wall time cuts short could never be believed.
BEFORE_GPUMD = f"""{ONE_GPU}
for gnep_run in {RUNS_FOLDER}/*{_WITHOUT_D3}/ {RUNS_FOLDER}/*[0-9]/; do (
[ -d "$gnep_run" ] && cd "$gnep_run" || exit
if [ -f {watchdog.SCRIPT_FILE} ]; then sh {watchdog.SCRIPT_FILE} </dev/null >/dev/null 2>&1 & fi"""
AFTER_GPUMD = f"""echo $? > {STATUS_FILE}
) done"""


@dataclass(frozen=True)
class GpumdJob:
    job: Job
    structures: Sequence[Frame]
    models: Sequence[Model]
    version: Version
    earlier: Mapping[str, RunResult] = field(default_factory=dict)

    def input_files(self) -> dict[str, str]:
        """Paths and texts. The potentials are written anew, in the form that suits the version and the structures."""
        stated = self._neighbor_counts()
        files = {
            potential_file(index): format_potential(replace(model, max_neighbors=stated[index]), self.version)
            for index, model in enumerate(self.models)
        }
        potentials = [f"../../{name}" for name in files]
        plan = json.dumps({"format_version": _PLAN_FORMAT, "max_neighbors": stated}) + "\n"

        def add(folder: str, job: Job, run: Run, done: tuple[int, int], start: str) -> None:
            frame, elements = self.structures[run.structure], self.models[run.potential].architecture.elements
            files[f"{folder}/run.in"] = format_run(job, run, frame, potentials, elements, self.version, done)
            files[f"{folder}/model.xyz"], files[f"{folder}/{PLAN_FILE}"] = start, plan
            if watchdog.has_barostat(run):
                files[f"{folder}/{watchdog.SCRIPT_FILE}"] = watchdog.format_watchdog(run, frame, done, STATUS_FILE)

        for folder, run, before in self._pending():
            velocities = before.state["velocities"][0] if before and before.state else None
            start = format_model(self._start(run, before), velocities)
            add(folder, self.job, run, before.done if before else (0, 0), start)
            if dispersion_of(self.job, run):
                add(folder + _WITHOUT_D3, *self._without_d3(run), (0, 0), start)
        return files

    def read(self, folder: Path) -> dict[str, RunResult]:
        """Raises ValueError or KeyError for output that GPUMD cannot have written for these inputs."""
        results, pending = dict(self.earlier), list(self._pending())
        kernels = [Kernels(model) for model in self.models]
        for name, run, before in pending:
            budget, done = JOB_BUDGET // len(pending), before.done if before else (0, 0)
            result = self._read_run(folder / name, self.job, run, done, kernels, budget)
            if dispersion_of(self.job, run) and (folder / name / PLAN_FILE).is_file():
                bare = self._read_run(folder / (name + _WITHOUT_D3), *self._without_d3(run), (0, 0), kernels, budget)
                sound = result.status in ("finished", "walltime", *UNSTABLE)
                if sound and bare.status not in ("finished", *UNSTABLE):
                    result = RunResult(result.numbers, result.pbc, bare.status, bare.message)
            result = before.continued_by(result) if before else result
            results[run.name] = health.with_relaxation_notices(result, run)
        return {run.name: results[run.name] for run in self.job.runs}

    def version_that_ran(self, folder: Path) -> Version:
        """Returns the version in the first banner of the job's logs, or else the one that it was written for."""
        logs = sorted(folder.glob(f"{RUNS_FOLDER}/*/{STDOUT_FILE}"))
        found = (version_that_ran(log.read_text(encoding="utf-8", errors="replace"), self.version) for log in logs)
        return next(filter(None, found), self.version)

    def _pending(self) -> Iterator[tuple[str, Run, RunResult | None]]:
        """Yields the folder of each run that is still to do, the run, and what there is of it."""
        for index, run in enumerate(self.job.runs):
            if is_pending(before := self.earlier.get(run.name)):
                yield f"{RUNS_FOLDER}/{index:04d}", run, before

    def _start(self, run: Run, before: RunResult | None) -> Frame:
        return before.structures("state")[0] if before and before.state else self.structures[run.structure]

    def _neighbor_counts(self) -> list[tuple[int, int]]:
        """Returns each potential's neighbour counts, with room to spare at every start. They change no prediction."""
        stated, counted = [], {}
        for model in self.models:
            most = most_stated(model.architecture, self.version)
            stated.append((min(model.max_neighbors[0], most), min(model.max_neighbors[1], most)))
        for _, run, before in self._pending():
            frame, keeps_cell = self._start(run, before), not any(s.kind == "npt" or s.cell for s in run.stages)
            for index in committee_order(run, len(self.models)):
                architecture = self.models[index].architecture
                # Whichever version it turns out to be, since the oldest takes the fewest boxes for small.
                if keeps_cell and is_small_box(frame, max(architecture.cutoff_radial), Version.parse("4.0")):
                    continue
                if (key := (run.name if before else run.structure, architecture)) not in counted:
                    counted[key] = count_neighbors(architecture, frame)
                stated[index] = with_room_for(architecture, counted[key], stated[index], self.version)
        return stated

    def _without_d3(self, run: Run) -> tuple[Job, Run]:
        """Returns a short run without D3, which can be audited. GPUMD cannot switch D3 off within a run."""
        stage = Stage(kind="point", thermo_every=0)
        if dynamics := next((each for each in run.stages if each.is_dynamics), None):
            # A few steps, since in a perfect crystal even wrong forces are zero.
            heat = {"temperature": run.initial_temperature, "time_step": dynamics.time_step}
            stage = Stage.model_validate({"kind": "nve", "steps": _STEPS_WITHOUT_D3, "thermo_every": 0, **heat})
        return self.job.model_copy(update={"d3": None}), run.model_copy(update={"stages": (stage,)})

    def _read_run(
        self, folder: Path, job: Job, run: Run, done: tuple[int, int], kernels: Sequence[Kernels], budget: int
    ) -> RunResult:
        frame, loaded = self.structures[run.structure], committee_order(run, len(self.models))
        stated = [model.max_neighbors for model in self.models]
        if is_planned := (folder / PLAN_FILE).is_file():
            plan = json.loads((folder / PLAN_FILE).read_text(encoding="utf-8"))
            if plan["format_version"] != _PLAN_FORMAT:
                raise ValueError(f"{PLAN_FILE} has format version {plan['format_version']}")
            stated = plan["max_neighbors"]
        architecture = self.models[run.potential].architecture
        reader = Reader(job, run, frame, architecture, self.version, folder, done, has_evaluations=is_planned)
        if problem := minimiser_problem(run, reader.version):
            fix = f"If the code's extra `gpumd_version` is '{reader.version.name}', the checks of crystals avoid it."
            return RunResult(frame.numbers, frame.pbc, status="version", message=f"{problem} {fix}")
        written_for = self.version if is_planned else None
        for index in loaded:
            for problem in model_problems(self.models[index].architecture, reader.version, written_for):
                message = (
                    f"{problem} The executable is GPUMD {reader.version.name}, and the job was written for "
                    f"{self.version.name}, as the code's extra `gpumd_version` says. Set it to "
                    f"'{reader.version.name}', and if the job is then refused, use a newer GPUMD."
                )
                return RunResult(frame.numbers, frame.pbc, status="version", message=message)
        committee, counts = [kernels[index] for index in loaded], [stated[index] for index in loaded]
        audit = Audit(run, committee, counts, dispersion_of(job, run), reader.version, budget)
        return audit.carried_out(*reader.read())
