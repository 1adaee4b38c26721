"""The loop of the first release. ``selection.py`` runs this with that release's Python, in a folder of inputs.

It has the model that was chosen for these systems by hand, which is better than that release's default.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from ase.calculators.emt import EMT
from pygnep.labelling import label_frame
from pygnep.splitting import grown_split

from pygnep import NEPCalculator, read_frames, train, write_extxyz
from pygnep.active.calibration import calibrate
from pygnep.active.committee import Committee, deviations_and_errors
from pygnep.active.exploration import gather, plan_runs
from pygnep.active.selection import select
from pygnep.active.settings import LoopSettings
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.simulation.builtin import run_job
from pygnep.simulation.job import Job

KEYWORDS = "cutoff 6 4.5\nzbl 2\nepoch 80\nbatch 1\n"


def fit(seed: int, start: object, train_set: list, held_out: list) -> tuple[float, object]:
    with tempfile.TemporaryDirectory() as name:
        folder, keywords = Path(name), f"{KEYWORDS}seed {seed}\n"
        if start:
            (folder / "initial.txt").write_text(format_nep(start))
            keywords += "initial_model initial.txt\nstart_lr 0.02\n"
        write_extxyz(folder / "train.xyz", train_set)
        write_extxyz(folder / "validation.xyz", held_out)
        (folder / "gnep.in").write_text(keywords)
        return train(folder, device="cpu", threads=1)["validation_score"], read_nep(folder / "nep.txt")


def main() -> None:
    request = json.loads(Path("request.json").read_text())
    settings, cells, new = LoopSettings(**request["settings"]), read_frames("cells.xyz"), read_frames("first.xyz")
    teacher = NEPCalculator(request["teacher"], threads=1) if request["teacher"] else EMT()
    train_set, held_out, members, pairs = [], [], {}, np.empty((2, 0))
    for number in range(settings.iterations + 1):
        if number:
            committee, job = Committee(list(members.values()), "cpu", 1), Job(runs=plan_runs(cells, settings, number))
            driver = NEPCalculator(committee.members[0].model, threads=1)
            pool = gather(dict(run_job(job, cells, [driver])), cells, settings, number)
            calibration = calibrate(*np.hstack([deviations_and_errors(committee.opinions(held_out), held_out), pairs]))
            rng = np.random.default_rng([settings.seed, number])
            chosen = select(pool, committee, calibration, train_set, settings, rng)
            new = [label_frame(frame, teacher) for frame in chosen.frames]
            pairs = deviations_and_errors(chosen.opinions, new)
        train_set, held_out, _ = grown_split(
            train_set, held_out, [], new, [], fraction=0.1, seed=settings.seed + number
        )
        fits = {seed: fit(seed, members.get(seed), train_set, held_out) for seed in request["seeds"]}
        members = {seed: fits[seed][1] for seed in sorted(fits, key=lambda seed: fits[seed][0])}
        Path(f"nep_{number}.txt").write_text(format_nep(next(iter(members.values()))))


if __name__ == "__main__":
    main()
