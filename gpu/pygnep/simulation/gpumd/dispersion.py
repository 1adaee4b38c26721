"""Describes DFT-D3 as GPUMD has it, and computes an independent value to set beside GPUMD's."""

import numpy as np

from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.simulation.job import Dispersion, Job, Run

_NAMES = """
    b1b95 b2gpplyp b2kplyp b2plyp b3lyp b3pw91 b97d b97m bhlyp blyp bmk bop bp86 bpbe camb3lyp dsd-pbep86 dsdblyp
    hcth120 hf hse-hjs lc-wpbe08 lcwpbe m11 mn12l mn12sx mpw1b95 mpwb1k mpwlyp n12sx olyp opbe otpss pbe pbe0 pbe38
    pbesol ptpss pw6b95 pwb6k pwpb95 revpbe revpbe0 revpbe38 revssb rpbe rpw86pbe scan sogga11x ssb tpss tpss0 tpssh
    wb97m wb97x
"""
FUNCTIONALS = tuple(_NAMES.split())
# The dftd3 package looks at every pair of atoms, and has newer coefficients than GPUMD from francium on.
_MOST_ATOMS, _HEAVIEST = 600, 86


def functional_name(name: str) -> str | None:
    """Returns GPUMD's spelling of a functional, since it takes no other: CAM-B3LYP is camb3lyp."""

    def letters(text: str) -> str:
        return text.lower().replace("-", "").replace("_", "")

    return next((known for known in FUNCTIONALS if letters(known) == letters(name)), None)


def dispersion_of(job: Job, run: Run) -> Dispersion | None:
    """Returns the run's D3. A ``dftd3`` among the extra lines acts on the whole run, wherever it stands."""
    for stage in () if job.d3 else run.stages:
        for words in stage.extra_commands:
            if words[0] == "dftd3":
                if len(words) != 4:
                    raise InputError(f"Run '{run.name}': dftd3 takes a functional and two cutoffs. Use the job's `d3`.")
                return Dispersion.parse(dict(zip(Dispersion.model_fields, words[1:], strict=True)), "dftd3")
    return job.d3


def uncertain_share(frame: Frame) -> float:
    """Returns how far GPUMD's D3 may rightly be from the package's, as a share of it.

    Mostly the two agree. But in a dense solid GPUMD falls back on an element's last reference, which for nickel and
    hydrogen is not the most coordinated one, and it has other parameters for dsd-pbep86.
    """
    return 2.0 if {"H", "Ni"} & set(frame.symbols) else 0.3


def independent_d3(d3: Dispersion, frame: Frame) -> tuple[float, np.ndarray, np.ndarray] | None:
    """Returns D3's energy, forces and virial from the dftd3 package, if it is installed and quick enough."""
    from pygnep.simulation.builtin import dispersion_calculator

    if len(frame) > _MOST_ATOMS or frame.numbers.max() > _HEAVIEST:
        return None
    atoms = frame.to_atoms()
    try:
        atoms.calc = dispersion_calculator(d3)
    except InputError:
        return None
    forces = atoms.get_forces()
    virial = -atoms.get_stress(voigt=False) * frame.volume if frame.pbc.any() else forces.T @ frame.positions
    return atoms.get_potential_energy(), forces, virial
