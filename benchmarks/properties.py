"""The checks of a crystal's properties: against calorine, CASTEP, EMT and CP2K.

Campaigns run in the AiiDA profile of AIIDA_PATH, and their files and reports stay in the folder of --out.
"""

import json
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from common import cpu_seconds_of, parser

CHECKS = ("elastic", "phonons", "vacancies", "surfaces")
_ONLY_CHECKS = {"stability": False, "dimers": False}


def against_calorine(sets: Path, out: Path) -> None:
    from calorine.calculators import CPUNEP
    from calorine.tools import get_elastic_stiffness_tensor, get_force_constants, relax_structure

    from pygnep.formats.nep_txt import format_nep, read_nep
    from pygnep.frames import Frame
    from pygnep.validation.crystal.bands import points_of
    from pygnep.validation.crystal.symmetry import supercell_matrix

    crystals = {
        "Si, cubic": ("si-gap18-diamond", bulk("Si", a=5.43)),
        "C, hexagonal": ("carbon", bulk("CC", "wurtzite", a=2.52, c=4.19, u=0.375)),
        "GeTe, trigonal": (
            "gete",
            Atoms("GeTe", cell=[4.37] * 3 + [57.8] * 3, scaled_positions=[[0] * 3, [0.525] * 3]),
        ),
        "CsPbI3, orthorhombic": (
            "cspbi3",
            crystal(
                ["Cs", "Pb", "I", "I"],
                [(0.45, 0.25, 0.01), (0, 0, 0), (0.0, 0.25, -0.06), (0.2, 0.03, 0.3)],
                spacegroup=62,
                cellpar=[9.0, 12.6, 8.6, 90, 90, 90],
            ),
        ),
    }
    print("| Crystal | Volume (%) | Largest Cij (GPa) | Its error | Highest mode (THz) | Bands' error | CPU s |")
    for name, (data, atoms) in crystals.items():
        potential, atoms.pbc = sets / data / "nep.txt", True
        atoms.write(out / "crystal.xyz")
        command = f'"{sys.executable}" -m pygnep properties "$0" "$1" --json --only elastic --only phonons > "$2"'
        seconds = cpu_seconds_of(["sh", "-c", command, potential, out / "crystal.xyz", out / "found.json"])
        found = json.loads((out / "found.json").read_text())
        # calorine reads only NEP4, and carbon's potential is older.
        (out / "nep4.txt").write_text(format_nep(read_nep(potential)))
        atoms.calc = CPUNEP(str(out / "nep4.txt"))
        relax_structure(atoms, fmax=1e-5, steps=3000)
        tensor = get_elastic_stiffness_tensor(atoms, fmax=1e-5, steps=3000)
        matrix = supercell_matrix(Frame.from_atoms(atoms), 15)
        options = {"primitive_matrix": np.eye(3), "symprec": 1e-3}
        phonopy = get_force_constants(atoms, atoms.calc, matrix.T, kwargs_phonopy=options)
        bands = phonopy.run_qpoints(points_of(found["phonons"]["path"])).frequencies
        volume = 100 * (found["volume_per_atom"] * len(atoms) / atoms.get_volume() - 1)
        print(
            f"| {name}, {found['space_group']} | {volume:.4f} | {tensor.max():.0f} "
            f"| {np.abs(tensor - found['elastic']['tensor']).max():.2f} | {bands.max():.2f} "
            f"| {np.abs(bands - found['phonons']['bands']).max():.4f} | {seconds:.1f} |"
        )


def silicon(sets: Path, out: Path) -> None:
    bulk("Si", a=5.43, cubic=True).write(out / "Si.cif")
    data, case = sets / "si-gap18-diamond", {"structure": "Si.cif"}
    case["reference"] = str(sets.parent / "properties" / "si-castep.json")
    campaign = {
        "data": {"train": str(data / "train.xyz"), "test": str(data / "test.xyz")},
        "validation": {
            "elastic": [case],
            "phonons": [case],
            "tolerances": {"lattice": 0.1, "stiffness": 10, "bands": 0.2},
            **_ONLY_CHECKS,
        },
    }
    run("silicon", campaign, out)


def emt(_: Path, out: Path) -> None:
    """A loop from one CIF, and a campaign of five structures and three epochs."""
    atoms = bulk("Cu", a=3.75, cubic=True)
    atoms[0].symbol = "Au"
    atoms.write(out / "Cu3Au.cif")
    shared = {"protocol": "fast", "validation": {**dict.fromkeys(CHECKS, "Cu3Au.cif"), **_ONLY_CHECKS}}
    loop = {"structures": "Cu3Au.cif", "temperatures": [300, 900], "time": 2, "time_step": 4, "iterations": 4}
    training = {"seeds": 2, "cutoff": [6, 4], "zbl": 2}
    run("emt", {**shared, "reference": {"calculator": "emt"}, "active_learning": loop, "training": training}, out)
    few = {"strained": 2, "rattled": 2, **dict.fromkeys(("vacancies", "surfaces", "dense", "dimers"), 0)}
    reference = {"calculator": "emt", "crystals": [{"structure": "Cu3Au.cif", **few}]}
    run("undertrained", {**shared, "reference": reference, "training": training | {"epoch": 3}}, out)


def cp2k(sets: Path, out: Path) -> None:
    """Four single points of two atoms. The potential is of another functional and basis, so it need not pass."""
    bulk("Si", a=5.43).write(out / "Si.xyz")
    shutil.copyfile(sets / "si-gap18-diamond" / "nep.txt", out / "start.txt")
    overrides = {"cutoff": 100, "kpoints_spacing": 0.06, "dispersion": None}
    campaign = {
        "protocol": "fast",
        "data": {"train": str(sets / "si-gap18-diamond" / "test.xyz"), "allow_mixed_levels": True},
        "reference": {"engine": "cp2k", "check_precision": False, "overrides": overrides},
        "training": {"seeds": 1, "initial_model": "start.txt", "epoch": 20},
        "validation": {"elastic": "Si.xyz", "phonons": [{"structure": "Si.xyz", "size": 3}], **_ONLY_CHECKS},
    }
    run("cp2k", campaign, out)


def run(name: str, campaign: Mapping[str, Any], out: Path) -> None:
    (out / f"{name}.yaml").write_text(json.dumps(campaign, indent=1))
    program = Path(sys.executable).with_name("aiida-gnep")
    cpu_seconds_of([program, "run", out / f"{name}.yaml", "--out", out / name])
    summary = json.loads((out / name / "summary.json").read_text())
    print(f"\n{name}: {summary['verdict']}")
    for check in summary["validation"]["checks"]:
        print(f"  {check['status']:<11}{check['subject']}: {check['text']}")


if __name__ == "__main__":
    parts = {"calorine": against_calorine, "silicon": silicon, "emt": emt, "cp2k": cp2k}
    options = parser(__doc__)
    options.add_argument("--only", choices=list(parts), nargs="+", default=list(parts))
    options.add_argument("--out", type=Path, default=Path("properties"))
    arguments = options.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for part in arguments.only:
        parts[part](arguments.sets.resolve(), arguments.out.resolve())
