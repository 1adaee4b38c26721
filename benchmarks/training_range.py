"""How well `pygnep md` tells that a run has left the training data, what that costs, and whether a campaign mends it.

    python benchmarks/training_range.py SETS FOLDER [--only flags cost mending]

Each material gets a campaign, whose reference is fast enough to label every frame of the MD afterwards.
What is finished in FOLDER is measured again but not rerun.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from ase import Atoms
from ase.build import bulk
from ase.io import read, write
from common import PYGNEP, cpu_seconds_of, parser

from pygnep import NEPCalculator
from pygnep.extrapolation import RANGE_FILE
from pygnep.simulation.labelling import load_calculator

ROOT = Path(__file__).resolve().parents[1]


def cubic(symbols: str, edge: float, *sites: tuple[float, float, float]) -> Atoms:
    """Returns a cubic cell with an atom at its corner, at each of the sites, and on each of its faces."""
    faces = [(0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    return Atoms(symbols, scaled_positions=[(0, 0, 0), *sites, *faces], cell=[edge] * 3, pbc=True)


# Each has its crystal, its reference, and the temperatures and protocol of its campaign.
MATERIALS = {
    "Al": (bulk("Al", cubic=True), "emt", [300, 700], "balanced"),
    "Cu3Au": (cubic("AuCu3", 3.71), "emt", [300, 700], "fast"),
    "Si": (bulk("Si", cubic=True), "si-gap18-diamond/nep.txt", [300, 900], "fast"),
    "GeTe": (bulk("GeTe", "rocksalt", 6.0, cubic=True), "gete/nep.txt", [300, 600], "fast"),
    "Sb2Te3": (read(ROOT / "examples/sbte/dft/Sb2Te3.xyz"), "sbte-model-only/nep.txt", [300, 600], "fast"),
    "BaZrO3": (cubic("BaZrO3", 4.2, (0.5, 0.5, 0.5)), "../gpumd/bazro3/nep_BaZrO3.txt", [300, 900], "fast"),
    "C": (bulk("C", cubic=True), "carbon/nep_as_nep4.txt", [300, 1500], "fast"),
    "Ni3Pt": (cubic("PtNi3", 3.62), "emt", [300, 800], "fast"),
    "Ni": (bulk("Ni", cubic=True), "../gpumd/crconi_zbl/nep_CrCoNi.txt", [300, 900], "fast"),
}
ROUNDS = 3
HOTTER, PRESSURES = (1.5, 2, 3, 4.5), (5, 15, 40)
FAR = {"temperature": 3000, "pressure": 40, "atoms": 4000, "time": 4}


class Material:
    def __init__(self, name: str, sets: Path, folder: Path) -> None:
        crystal, reference, self.temperatures, self.protocol = MATERIALS[name]
        self.name, self.folder = name, folder / name
        self.reference = reference if reference == "emt" else str((sets / reference).resolve())
        self.folder.mkdir(parents=True, exist_ok=True)
        write(self.folder / "crystal.xyz", crystal)
        self.summary = self.campaign("results", iterations=ROUNDS)

    def campaign(self, out: str, *arguments: str, **more: Any) -> dict[str, Any]:
        if not (self.folder / out / "summary.json").exists():
            loop = {"structures": ["crystal.xyz"], "temperatures": self.temperatures, "pressures": [0], **more}
            content = {"reference": {"engine": "ase", "calculator": self.reference}, "active_learning": loop}
            content |= {"protocol": self.protocol, "compute": {"max_concurrent": 1}}
            (self.folder / f"{out}.yaml").write_text(yaml.safe_dump(content))
            command = [Path(sysconfig.get_path("scripts"), "aiida-gnep"), "run", f"{out}.yaml", "--out", out]
            subprocess.run([*command, *arguments], cwd=self.folder, stdout=sys.stderr, check=False)
        return json.loads((self.folder / out / "summary.json").read_text())

    def command(self, results: str, **options: float) -> tuple[list[Any], Path]:
        out = self.folder / "_".join(map(str, (results, *options.values())))
        flags = [f"--{key}={value}" for key, value in options.items()]
        return [*PYGNEP, "md", self.folder / results / "nep.txt", self.folder / "crystal.xyz", *flags, "-o", out], out

    def md(self, results: str = "results", **options: float) -> Path:
        """Returns the run's folder. A run may blow up, and its frames count all the same."""
        command, out = self.command(results, **options)
        if not (out / "result.json").exists():
            subprocess.run(command, capture_output=True, check=False)
        return out

    def errors_and_flags(self, run: Path, results: str = "results") -> np.ndarray:
        """Returns a row for each frame but the first: its true force RMSE, and whether it is flagged."""
        ours, theirs = NEPCalculator(self.folder / results / "nep.txt"), load_calculator(self.reference, {})
        rows = [
            (np.std(ours.get_forces(atoms) - theirs.get_forces(atoms)), len(ours.assess(atoms).doubtful) > 0)
            for atoms in read(run / "trajectory.xyz", "1:")
        ]
        return np.reshape(rows, (-1, 2))


def flags(material: Material) -> None:
    cool, hot = material.temperatures
    inside = [(cool, 0, 200, 6), (hot, 0, 32, 12), (hot, 0, 200, 6), (hot, 0, 2000, 2)]
    outside = [*((hot * factor, 0, 100, 6) for factor in HOTTER), *((hot, each, 100, 6) for each in PRESSURES)]
    keys = ("temperature", "pressure", "atoms", "time")
    trained, beyond = (
        np.vstack([material.errors_and_flags(material.md(**dict(zip(keys, each, strict=True)))) for each in part])
        for part in (inside, outside)
    )
    test_error = np.sqrt(np.mean(trained[:, 0] ** 2))
    wrong = np.array([flag for error, flag in (*trained, *beyond) if error > 3 * test_error])
    print(
        f"{material.name}, test error {1e3 * test_error:.0f} meV/A: flagged are {trained[:, 1].sum():.0f} of "
        f"{len(trained)} frames of the trained conditions, and {wrong.sum():.0f} of {len(wrong)} with thrice that error"
    )


def cost(material: Material) -> None:
    """Times whole processes, with the range beside the potential and without."""
    (material.folder / "bare").mkdir(exist_ok=True)
    shutil.copy(material.folder / "results/nep.txt", material.folder / "bare")
    assert (material.folder / "results" / RANGE_FILE).exists()
    commands = [material.command(name, temperature=300, atoms=1000, time=6)[0] for name in ("results", "bare")]
    checked, bare = np.min([list(map(cpu_seconds_of, commands)) for _ in range(3)], axis=0)
    print(f"{material.name}: {checked:.2f} CPU s with the checks and {bare:.2f} without, {checked / bare - 1:+.1%}")


def mending(material: Material) -> None:
    before = material.md(**FAR)
    candidates = before / "doubtful.xyz"
    more = {"candidates": [str(candidates)], "iterations": 3 * ROUNDS}
    summary = material.campaign("mended", "--continue", material.summary["uuid"], **more)
    rounds = summary["active_learning"]["rounds"][len(material.summary["active_learning"]["rounds"]) :]
    labels = sum(each["labelling"]["labelled"] for each in rounds if each["labelling"])
    largest = max(map(len, read(candidates, ":")))
    print(f"{material.name}: {labels} more frames of MD were labelled, and the largest candidate has {largest} atoms")
    for results, run in (("results", before), ("mended", material.md("mended", **FAR))):
        rows = material.errors_and_flags(run, results)
        print(f"  {results}: {rows[:, 1].sum():.0f} of {len(rows)} flagged, error {1e3 * rows[:, 0].mean():.0f} meV/A")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (flags, cost, mending)}
    options = parser(__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    options.add_argument("--materials", choices=MATERIALS, nargs="+", default=list(MATERIALS))
    arguments = options.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "AIIDA_PATH": str(arguments.folder.resolve())}
    for name in arguments.materials:
        for part in arguments.only:
            parts[part](Material(name, arguments.sets, arguments.folder.resolve()))
            sys.stdout.flush()
