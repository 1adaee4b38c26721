"""``pair_style nep`` on silicon with ZBL: against the built-in MD engine and nep-adapters, and on two MPI ranks."""

import os
import re
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from common import SILICON, cpu_seconds_of, fit, output_of, parser
from md import HOT, Bench, seeded

BIN = Path(sysconfig.get_path("scripts"))
TRIES = 2
STATES = {"crystal": (1000, 1), "melt": (4000, 500)}
"""Each has a temperature, and the steps that lead to it. In the melt, both programs keep making new neighbour lists."""

# LAMMPS keeps its default neighbour settings.
SCRIPT = """\
plugin load "{folder}/nepplugin.so"
units metal
lattice diamond 5.47
region box block 0 {repeat} 0 {repeat} 0 {repeat}
create_box 1 box
create_atoms 1 box
mass 1 28.085
pair_style nep
pair_coeff * * "{folder}/nep.txt" Si
velocity all create {temperature} 1
timestep {time_step}
fix thermostat all nvt temp {temperature} {temperature} 0.2
run {steps}
"""


class Setup(NamedTuple):
    folder: Path
    """It holds the plugin and nep.txt."""
    peers: str | None

    def lammps_command(self, repeat: int, temperature: float, steps: int) -> list[Any]:
        values = {"repeat": repeat, "temperature": temperature, "steps": steps, "time_step": HOT["time_step"] / 1000}
        (self.folder / "lammps.in").write_text(SCRIPT.format(folder=self.folder, **values))
        return [BIN / "lmp", "-in", self.folder / "lammps.in", "-log", "none"]

    def cpu_seconds(self, program: str, temperature: float, steps: int) -> float:
        """Returns the cost of a whole process that runs 4,096 atoms."""
        if program == "LAMMPS":
            return cpu_seconds_of(self.lammps_command(8, temperature, steps))
        runs = seeded([HOT | {"kind": "nvt", "steps": steps, "temperature": temperature}], range(1, 2))
        return Bench((self.folder / "nep.txt").read_text()).simulate(8, runs, threads=1).cpu

    def loop_seconds(self, ranks: int, steps: int) -> float:
        """Returns the wall time that LAMMPS reports for the steps of 32,768 atoms."""
        output = output_of([BIN / "mpiexec", "-n", ranks, *self.lammps_command(16, HOT["temperature"], steps)])
        return float(re.findall(r"Loop time of (\S+)", output)[0])


def one_rank(setup: Setup, steps: int = 800) -> None:
    """Compares CPU times, less those of the steps before. nep-adapters is timed for the forces alone."""
    peer = None
    if setup.peers:
        script = Path(__file__).with_name("force_call.py")
        peer = float(output_of([setup.peers, script, "nep-adapters", setup.folder / "nep.txt", 8]))
        print(f"nep-adapters: {1e6 * peer / 4096:.1f} us an atom and call", flush=True)
    for state, (temperature, before) in STATES.items():
        cases = [(program, count) for program in ("LAMMPS", "built-in") for count in (before, before + steps)]
        tries = [[setup.cpu_seconds(program, temperature, count) for program, count in cases] for _ in range(TRIES)]
        short, long, own_short, own_long = map(min, zip(*tries, strict=True))
        lammps, own = (long - short) / steps, (own_long - own_short) / steps
        against_peer = f", {peer / lammps:.1f}x as fast as nep-adapters" if peer else ""
        print(
            f"4096 atoms, {state}: {1e6 * lammps / 4096:.2f} us an atom and step, {lammps / own:.2f}x the built-in "
            f"engine's {1e6 * own / 4096:.2f}{against_peer}",
            flush=True,
        )


def two_ranks(setup: Setup, steps: int = 100) -> None:
    """Compares wall times, so the machine must be idle."""
    tries = [[setup.loop_seconds(ranks, steps) for ranks in (1, 2)] for _ in range(TRIES)]
    one, two = map(min, zip(*tries, strict=True))
    print(f"32768 atoms, {steps} steps: {one:.2f} s on one rank, {two:.2f} s on two, {one / two:.2f}x")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (one_rank, two_ranks)}
    options = parser(__doc__)
    options.add_argument("--peers", metavar="PYTHON", help="a Python with nep-adapters")
    options.add_argument("--only", choices=parts, nargs="+")
    arguments = options.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        output_of([sys.executable, "-m", "pygnep", "lammps-plugin", "--lmp", BIN / "lmp", "--out", name])
        potential = fit(arguments.sets / "si-mlearn", SILICON | {"zbl": 2, "epoch": 20}, "cpu")["nep"]
        Path(name, "nep.txt").write_text(potential)
        for part in arguments.only or parts:
            parts[part](Setup(Path(name), arguments.peers))
