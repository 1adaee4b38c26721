"""The conductivity, expansion, melting and diffusion against published values, phono3py and LAMMPS."""

import argparse
import json
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import lammps
import numpy as np
import phono3py
import yaml
from ase import Atoms
from ase.build import bulk
from ase.calculators.eam import EAM
from calorine.calculators import CPUNEP
from common import PYGNEP, fit, output_of
from phonopy.structure.atoms import PhonopyAtoms

from pygnep import read_frames, write_extxyz
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.simulation.labelling import label_frame
from pygnep.validation.check import Case
from pygnep.validation.running import Runner
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.tasks import carry_out

SILICON = "gpumd/si_models/Si_2022_NEP4_3body.txt"
COPPER = Path(lammps.__file__).parent / "share/lammps/potentials/Cu_mishin1.eam.alloy"
QUICK_MELTING = {"time_step": 5, "atoms": 1000}


def properties(potential: Path, structure: Atoms, scratch: Path, kind: str, **settings: Any) -> dict[str, Any]:
    write_extxyz(scratch / "crystal.xyz", [Frame.from_atoms(structure)])
    options = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
    command = [*PYGNEP, "properties", potential, scratch / "crystal.xyz", "--only", kind, "--json", *options]
    found = json.loads(output_of(command))
    print(*found["warnings"], *found["notices"], sep="\n", end="")
    return found[kind]


def checked(potential: Path, kind: str, case: Case) -> Any:
    check, runner = CASE_CHECKS[kind], Runner([read_nep(potential)])
    return check.analyse(case, carry_out(check.tasks(case, 1), partial(runner.run, kind))[0])


def fitted(frames: list[Frame], scratch: Path, keywords: dict[str, Any]) -> Path:
    for name in ("train.xyz", "test.xyz"):
        write_extxyz(scratch / name, frames)
    (scratch / "fitted.txt").write_text(fit(scratch, keywords, "cpu")["nep"])
    return scratch / "fitted.txt"


def vasp_frames(folder: Path, scratch: Path, count: int | None = None) -> list[Frame]:
    with tarfile.open(next(folder.glob("vasprun_xmls.tar.*"))) as packed:
        packed.extractall(scratch / folder.name, filter="data")
    paths = sorted((scratch / folder.name).rglob("vasprun*.xml*"))
    return [read_frames(path)[-1] for path in (paths[1 : count + 1] if count else paths)]


def against_phono3py(data: Path, scratch: Path) -> None:
    """phono3py has its own defaults and calorine's forces."""
    hexagonal = bulk("SiSi", "wurtzite", a=3.85, c=6.37, u=0.374)
    for crystal, mesh in ((bulk("Si", a=5.47, cubic=True), [11, 11, 11]), (hexagonal, [9, 9, 5])):
        settings = {"supercell": 2, "mesh": mesh, "relax": False, "temperatures": 300}
        ours = properties(data / SILICON, crystal, scratch, "conductivity", **settings)["kappa"][0]
        cell = PhonopyAtoms(numbers=crystal.numbers, cell=crystal.cell, positions=crystal.positions)
        theirs, calculator = phono3py.Phono3py(cell, [2, 2, 2]), CPUNEP(str(data / SILICON))
        theirs.generate_displacements()
        theirs.forces = [
            calculator.get_forces(Atoms(each.numbers, each.positions, cell=each.cell, pbc=True))
            for each in theirs.supercells_with_displacements
        ]
        theirs.produce_fc3()
        theirs.symmetrize_fc3()
        theirs.symmetrize_fc2()
        theirs.mesh_numbers = mesh
        theirs.init_phph_interaction()
        theirs.run_thermal_conductivity(temperatures=[300])
        print(f"mesh {mesh}: ours {np.diag(ours)}, phono3py {theirs.thermal_conductivity.kappa[0, 0, :3]}")


def silicon_files(data: Path, scratch: Path) -> None:
    check, folder = CASE_CHECKS["conductivity"], data / "thermal/si-conductivity"
    values = check.read_values([folder / "phono3py_disp.yaml", folder / "FORCES_FC3"])
    result = checked(data / SILICON, "conductivity", Case(None, values, check.settings(temperatures=300)))
    print(f"silicon's files: {result.reference[0][0]:.1f}, published 109.1; the potential: {result.kappa[0][0][0]:.1f}")


def salt(data: Path, scratch: Path) -> None:
    frames = vasp_frames(data / "thermal/nacl", scratch, 10)
    crystal = bulk("NaCl", "rocksalt", a=frames[0].cell[0, 0] / 2, cubic=True)
    settings = {"supercell": 2, "mesh": 11, "relax": False, "temperatures": 300}
    found = properties(fitted(frames, scratch, {"architecture": "auto"}), crystal, scratch, "conductivity", **settings)
    print(f"NaCl from ten cells: {found['kappa'][0][0][0]:.2f} W/m/K, VASP 8.45")


def expansion(data: Path, scratch: Path) -> None:
    potential = fitted(vasp_frames(data / "thermal/si-expansion", scratch), scratch, {"architecture": "auto"})
    found = properties(potential, bulk("Si", a=5.47), scratch, "expansion")
    print(f"Si at {found['temperatures']} K: {np.array(found['linear'])[:, 0]} by {found['methods']}")
    print("VASP: 3.23, 4.65 and 5.20e-6 /K")


def silicon_melting(data: Path, scratch: Path) -> None:
    found = properties(data / SILICON, bulk("Si"), scratch, "melting")
    print("Si melts at {temperature:.0f} ± {error:.0f} K, GPUMD 1465 with an earlier potential".format(**found))


def silicon_diffusion(data: Path, scratch: Path) -> None:
    found = properties(data / SILICON, bulk("Si"), scratch, "diffusion", temperatures=1800, liquid=True)
    print(f"liquid Si: {found['coefficients']['Si'][0]:.3g} ± {found['errors']['Si'][0]:.1g} cm²/s, GPUMD 3.0e-4")


def copper_by_lammps(data: Path, scratch: Path) -> None:
    """Half of the cell is melted while the other half is held, and then both go on at constant enthalpy."""
    script = f"""
        units metal
        lattice fcc 3.70
        region box block 0 5 0 5 0 14
        create_box 1 box
        create_atoms 1 box
        pair_style eam/alloy
        pair_coeff * * {COPPER} Cu
        timestep 0.005
        region top block INF INF INF INF 6.9 INF
        group top region top
        velocity top create 5000 1
        fix 1 top nvt temp 3500 3500 0.1
        run 1000
        fix 1 top nvt temp 1320 1320 0.1
        run 500
        unfix 1
        fix 1 all npt temp 1320 1320 0.2 aniso 0 0 2
        run 1000
        unfix 1
        fix 1 all nph aniso 0 0 2
        run 8000
        fix 2 all ave/time 10 400 4000 c_thermo_temp c_thermo_pe file {scratch}/means.txt
        run 24000
    """
    (scratch / "in.lmp").write_text(script)
    command = [Path(sys.executable).with_name("lmp"), "-in", scratch / "in.lmp", "-log", "none"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    _, means, energies = np.loadtxt(scratch / "means.txt").T
    print(f"EAM copper by LAMMPS: {means.mean():.0f} ± {means.std(ddof=1) / np.sqrt(len(means)):.0f} K")
    print(f"  {energies.mean() / 1400:.3f} eV/atom")


def copper_campaign(data: Path, scratch: Path) -> None:
    bulk("Cu", cubic=True).write(scratch / "cu.cif")
    campaign = {
        "reference": {
            "engine": "ase",
            "calculator": "ase.calculators.eam:EAM",
            "overrides": {"parameters": {"potential": str(COPPER)}},
        },
        "compute": {"threads": 1, "max_concurrent": 1},
        "active_learning": {"structures": ["cu.cif"], "temperatures": [600, 1500]},
        "validation": {
            "melting": [{"structure": "cu.cif", **QUICK_MELTING}],
            **dict.fromkeys(("elastic", "phonons", "vacancies", "surfaces"), ()),
        },
    }
    (scratch / "campaign.yaml").write_text(yaml.safe_dump(campaign))
    program = Path(sys.executable).with_name("aiida-gnep")
    subprocess.run([program, "run", scratch / "campaign.yaml", "--out", scratch / "results"], check=True)
    found = json.loads((scratch / "results/summary.json").read_text())["validation"]["melting"]["cu"]
    print("the campaign's potential: {temperature:.0f} ± {error:.0f} K, corrected {reference}".format(**found))


def poor_copper(data: Path, scratch: Path) -> None:
    """A small model is fitted to rattled crystals alone, with the labels of another EAM than the reference."""
    calculator, wrong = (EAM(potential=str(path)) for path in (COPPER, COPPER.with_name("Cu_zhou.eam.alloy")))
    check, frames = CASE_CHECKS["melting"], []
    for seed, length in enumerate(np.linspace(3.55, 3.85, 16)):
        atoms = bulk("Cu", a=length, cubic=True).repeat(2)
        atoms.rattle(0.08 + 0.06 * (seed % 4), seed=seed)
        frames.append(label_frame(Frame.from_atoms(atoms), wrong))
    potential = fitted(frames, scratch, {"cutoff": [4.5, 3.5], "n_max": [3, 2], "neuron": 8, "epoch": 60})
    case, runner = (
        Case(Frame.from_atoms(bulk("Cu")), [], check.settings(**QUICK_MELTING)),
        Runner([read_nep(potential)]),
    )
    cells = carry_out(check.reference_tasks(case), partial(runner.run, "melting"))[1].structures
    case = case._replace(reference=[replace(label_frame(cell, calculator), info=cell.info) for cell in cells])
    found = check.analyse(case, carry_out(check.tasks(case, 1), partial(runner.run, "melting"))[0])
    print(f"the poor potential: {found.temperature:.0f} ± {found.error:.0f} K, corrected {found.reference}")
    print(found.problem or "", *found.trials)


PARTS = {
    part.__name__: part
    for part in (
        against_phono3py,
        silicon_files,
        salt,
        expansion,
        silicon_melting,
        silicon_diffusion,
        copper_by_lammps,
        copper_campaign,
        poor_copper,
    )
}

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("data", type=Path, help="the folder with thermal/ and gpumd/")
    options.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options.add_argument("--keep", type=Path, help="a folder in which the files stay")
    arguments = options.parse_args()
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as temporary:
            (folder := Path(arguments.keep or temporary) / name).mkdir(parents=True, exist_ok=True)
            PARTS[name](arguments.data.resolve(), folder)
