"""CPU seconds of each feature through each of its doors, on a small input and on one ten times as large.

Every measurement runs in a fork of this process, which has imported the packages and computed nothing. So no figure
includes a command's start, which the last rows give, and none gains from a cache. A campaign's includes its jobs.
"""

import argparse
import ctypes
import json
import os
import pkgutil
import re
import resource
import shlex
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.io import write

DEMO = Path(__file__).resolve().parents[1] / "examples/demo"
PR_SET_CHILD_SUBREAPER = 36
MODEL = {"seeds": 2, "cutoff": [5, 4], "n_max": [3, 3], "basis_size": [8, 8], "l_max": 3, "neuron": 16, "zbl": 2}
EMT = {"protocol": "fast", "reference": {"engine": "ase", "calculator": "emt"}}
NO_CHECKS = {"stability": False, "dimers": False} | {
    kind: [] for kind in ("eos", "elastic", "phonons", "vacancies", "surfaces", "md_frames")
}
NEP = "../demo/nep.txt"

Action = Callable[[int], Any]
"""An action takes the scale of its input, which is 1 or 10, and runs in a folder and a profile of that scale."""


class Feature(NamedTuple):
    name: str
    small: str
    doors: dict[str, Action]


def alloy(cells: int, rattle: float = 0, seed: int = 0) -> Atoms:
    """Returns Cu3Au with this many cubic cells, in the most compact block."""
    atoms, repeats = bulk("Cu", a=3.71, cubic=True), [1, 1, 1]
    atoms.symbols[0] = "Au"
    for prime in (5, 3, 2):
        while cells % prime == 0:
            repeats[int(np.argmin(repeats))] *= prime
            cells //= prime
    atoms *= repeats
    atoms.rattle(rattle, seed=seed)
    return atoms


def write_inputs(n: int) -> None:
    write("Cu3Au.xyz", alloy(1))
    write("block.xyz", alloy(8 * n))
    write("frames.xyz", [alloy(8, 0.12, seed) for seed in range(100 * n)])
    write("cells.xyz", [alloy(2, 0.12, seed) for seed in range(50 * n)])
    crystals = [f"crystal_{index}.xyz" for index in range(n)]
    for index, name in enumerate(crystals):
        atoms = alloy(1)
        atoms.set_cell(atoms.cell * (1 + 0.002 * index), scale_atoms=True)
        write(name, atoms)
    loop = {"temperatures": [900], "atoms": 32, "time": 0.5, "labels_per_iteration": 8, "force_tolerance": 1e-4}
    campaigns = {
        "data": {"data": {"train": "cells.xyz"}, "training": MODEL | {"epoch": 20}},
        "more": {"training": {"epoch": 30}},
        "judge": {"potential": NEP, "validation": NO_CHECKS | {"elastic": crystals}},
        "loop": {
            "active_learning": loop | {"structures": ["Cu3Au.xyz"], "iterations": n},
            "training": MODEL | {"epoch": 10},
        },
        "plan": {"active_learning": {"structures": crystals, "temperatures": [900]}, "validation": {}},
    }
    for name, keys in campaigns.items():
        Path(f"{name}.yaml").write_text(json.dumps({"name": name, **EMT, "validation": NO_CHECKS, **keys}))


def run(line: str) -> None:
    program, *words = shlex.split(line)
    status = import_module(f"{program.replace('-', '_')}.cli").main(words, standalone_mode=False)
    assert not status, line


def command(line: str, size: float = 1) -> dict[str, Action]:
    """A ``{}`` in the line stands for the size times the scale."""
    return {"Command": lambda n: run(line.format(size * n))}


def python(name: str, *arguments: Any) -> dict[str, Action]:
    def call(_: int) -> None:
        import_module("aiida").load_profile()
        pkgutil.resolve_name(name)(*arguments)

    return {"Python": call}


def workchain(name: str, arguments: Callable[[int], dict[str, Any]]) -> dict[str, Action]:
    def launch(n: int) -> None:
        from aiida import load_profile
        from aiida.plugins import WorkflowFactory

        from aiida_gnep import local_code, run_locally

        load_profile()
        node = run_locally(WorkflowFactory(name).get_builder_from_protocol(local_code(), **arguments(n)))
        assert node.is_finished_ok, node.exception or node.exit_message

    return {"WorkChain": launch}


def check(kind: str, small: str, settings: Callable[[int], dict[str, Any]], crystal: str = "Cu3Au.xyz") -> Feature:
    def properties(n: int) -> None:
        given = [f"--set={key}={json.dumps(value)}" for key, value in settings(n).items()]
        run(f"pygnep properties {NEP} {crystal} --only {kind} {shlex.join(given)}")

    chain = workchain(f"gnep.{kind}", lambda n: {"potential": NEP, "structure": crystal, "overrides": settings(n)})
    return Feature(f"`{kind}`", small, {"Command": properties} | chain)


def assess(n: int) -> None:
    import_module("pygnep").NEPCalculator(NEP).assess(alloy(1000 * n, 0.1))


def features() -> Iterator[Feature]:
    md = f"pygnep md {NEP} Cu3Au.xyz --time 1 --atoms {{}}"
    yield Feature("`plan`", "1 crystal", command("aiida-gnep plan plan.yaml"))
    yield Feature("`predict` with a range", "100 frames", command(f"pygnep predict {NEP} frames.xyz -o labelled.xyz"))
    yield Feature("`assess`", "4,000 atoms", {"Python": assess})
    yield Feature("`inspect`", "100 frames", command("pygnep inspect labelled.xyz"))
    yield Feature("`convert`", "100 frames", command("pygnep convert labelled.xyz -o clean.xyz"))
    yield Feature("`md`", "500 atoms", command(f"{md} --temperature 900 --out md", 500))
    yield Feature(
        "`md` out of range", "500 atoms", command(f"{md} --temperature 5000 --pressure 60 --out doubtful", 500)
    )
    yield Feature(
        "`md --inputs-for`", "5,000 atoms", command(f"{md} --temperature 900 --out lmp --inputs-for lammps", 5000)
    )
    yield Feature(
        "A campaign on data",
        "50 frames",
        command("aiida-gnep run data.yaml --out data")
        | workchain("gnep.campaign", lambda n: {"overrides": _keys("data", name="again", reuse=False)}),
    )
    yield Feature(
        "A continuation",
        "50 frames",
        command("aiida-gnep run more.yaml --continue data --out more")
        | workchain(
            "gnep.campaign", lambda n: {"continues": _campaign("again"), "overrides": _keys("more", name="on")}
        ),
    )
    yield Feature(
        "A judging campaign",
        "1 crystal",
        command("aiida-gnep run judge.yaml --out judged")
        | workchain("gnep.judge", lambda n: {"overrides": _keys("judge", name="judged again", reuse=False)}),
    )
    yield Feature(
        "`import`",
        "100 frames",
        command("aiida-gnep import labelled.xyz") | python("aiida_gnep:dataset_from_files", "clean.xyz"),
    )
    simulation = {"potential": NEP, "structures": "block.xyz", "temperature": 900}
    overrides = {"equilibration": 0, "time": 5, "frames": 100}
    yield Feature(
        "MD with a trajectory",
        "32 atoms",
        workchain("gnep.simulate.base", lambda n: simulation | {"overrides": overrides}),
    )
    yield Feature("The loop", "1 round", command("aiida-gnep run loop.yaml --out loop"))
    queries = "aiida_gnep.queries"
    yield Feature("`status --out`", "That loop", command("aiida-gnep status loop --out loop"))
    yield Feature("`list`", "That loop", command("aiida-gnep list") | python(f"{queries}:find_potentials"))
    yield Feature("`show`", "That loop", command("aiida-gnep show loop") | python(f"{queries}:describe", "loop"))
    yield Feature(
        "`trace`", "That loop", command("aiida-gnep trace loop/nep.txt") | python(f"{queries}:trace", "loop/nep.txt")
    )
    yield Feature(
        "`diff`",
        "That loop",
        command("aiida-gnep diff data loop") | python(f"{queries}:compare_potentials", "data", "loop"),
    )
    yield Feature(
        "`export`",
        "That loop",
        command("aiida-gnep export loop --out exported") | python(f"{queries}:export_potential", "loop", "twice"),
    )

    def repeats(n: int) -> list[int]:
        return [2, 2, 2] if n == 1 else [4, 4, 5]

    def mesh(n: int) -> dict[str, Any]:
        return {"supercell": repeats(1), "mesh": [6 if n == 1 else 9] * 3, "temperatures": [300]}

    hot = {"temperatures": [600], "time": 5}
    yield check("elastic", "32 atoms", lambda n: {}, "block.xyz")
    yield check("phonons", "32 atoms", lambda n: {"supercell": repeats(n)})
    yield check("vacancies", "11 Å between images", lambda n: {"size": 11 * n ** (1 / 3)})
    yield check("surfaces", "10 Å thick", lambda n: {"thickness": 10 * n})
    yield check("conductivity", "216² pairs of q-points", mesh)
    yield check("expansion", "100 atoms", lambda n: hot | {"method": "md", "atoms": 100 * n, "size": 7})
    yield check("diffusion", "100 atoms", lambda n: hot | {"atoms": 100 * n})
    yield check("melting", "200 atoms", lambda n: {"atoms": 200 * n, "time": 10, "time_step": 6})


def _keys(file: str, name: str, reuse: bool = True) -> dict[str, Any]:
    keys = json.loads(Path(f"{file}.yaml").read_text())
    return keys | {"name": name, "reference": keys["reference"] | {"reuse": reuse}}


def _campaign(name: str) -> Any:
    from aiida import orm

    return orm.load_node(label=name)


def seconds_of(action: Action, n: int, folder: Path) -> float:
    """Returns the CPU time of a fork that runs the action, and of the jobs that it has left to this process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    if (pid := os.fork()) == 0:
        try:
            os.chdir(folder)
            with Path("log").open("a") as log:
                for stream in (sys.stdout, sys.stderr):
                    os.dup2(log.fileno(), stream.fileno())
            os.environ["AIIDA_PATH"] = str(folder)
            import_module("aiida.manage.configuration.settings").AiiDAConfigDir.set(folder / ".aiida")
            action(n)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    if os.waitpid(pid, 0)[1]:
        raise RuntimeError("\n".join((folder / "log").read_text().splitlines()[-12:]))
    with suppress(ChildProcessError):
        while True:
            os.wait()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def import_everything() -> None:
    for package in map(import_module, ("pygnep", "aiida_gnep")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not re.search("__main__|cuda|kernels", module.name):
                import_module(module.name)
    for name in ("phono3py", "pymatgen.symmetry.analyzer", "aiida.storage.sqlite_dos", "ase.optimize"):
        import_module(name)


def prepare(root: Path) -> None:
    """Trains the demo's potential with its range, and makes the inputs and the profile of each scale."""
    if not (root / "demo").exists():
        training = MODEL | {"epoch": 60}
        keys = {**EMT, "data": {"train": str(DEMO / "train.xyz.gz")}, "training": training, "validation": NO_CHECKS}
        (root / "demo.yaml").write_text(json.dumps(keys))
        seconds_of(lambda _: run("aiida-gnep run demo.yaml --out demo"), 1, root)
    for n in (1, 10):
        (root / str(n)).mkdir(exist_ok=True)
        seconds_of(write_inputs, n, root / str(n))
        seconds_of(lambda _: import_module("aiida_gnep.profile").load_or_create_profile(), n, root / str(n))


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--only", default="", help="a regular expression for the names of features")
    options.add_argument("--keep", type=Path, metavar="DIR", help="keep the files there, which later rows need")
    arguments = options.parse_args()
    # A job outlives the shell that starts it, and its time counts only if it is then handed to this process.
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with tempfile.TemporaryDirectory() as scratch:
        root = (arguments.keep or Path(scratch)).absolute()
        root.mkdir(exist_ok=True)
        os.environ["AIIDA_PATH"] = str(root)
        import_everything()
        prepare(root)
        doors = ("Command", "Python", "WorkChain")
        print(f"| Feature | Small input | {' | '.join(doors)} | Most growth |\n|---|---|--:|--:|--:|--:|", flush=True)
        for feature in (each for each in features() if re.search(arguments.only, each.name)):
            try:
                times = {
                    door: [seconds_of(action, n, root / str(n)) for n in (1, 10)]
                    for door, action in feature.doors.items()
                }
            except RuntimeError as error:
                print(f"{feature.name} failed:\n{error}", flush=True)
                continue
            cells = ["{:.2f} / {:.2f}".format(*times[door]) if door in times else "" for door in doors]
            growth = max(large / small for small, large in times.values())
            print(f"| {feature.name} | {feature.small} | {' | '.join(cells)} | {growth:.1f} |", flush=True)
        for line in ("pygnep inspect labelled.xyz", "aiida-gnep list", "pygnep lammps-plugin --out plugin"):
            if re.search(arguments.only, line):
                words = [str(Path(sys.executable).with_name(line.split()[0])), *line.split()[1:]]
                seconds = seconds_of(lambda _, words=words: subprocess.run(words, check=True), 1, root / "1")
                print(f"`{line}` takes {seconds:.2f} s with its start.", flush=True)


if __name__ == "__main__":
    main()
