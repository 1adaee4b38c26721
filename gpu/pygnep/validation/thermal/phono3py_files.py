"""phono3py's own files as a reference: a phono3py_params.yaml, or a phono3py_disp.yaml and FORCES_FC3."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.validation.crystal.phonopy_files import plain_copy
from pygnep.validation.crystal.relaxation import CRYSTAL, given_crystal
from pygnep.validation.thermal.three_phonons import Supercell

_MALFORMED = (ValueError, KeyError, IndexError, TypeError, RuntimeError, AttributeError, AssertionError)


def read_phono3py(content: Mapping[str, Any], paths: Sequence[Path]) -> dict[str, Any]:
    """Returns the crystal, its supercell, the displacements and the forces, as plain values in Å and eV."""
    try:
        values = _from_parameters(content, paths)
        cells = supercell_of(values).cells(values["dataset"])
        if np.shape(values["forces"]) != (len(cells) - 1, len(cells[0]), 3) or not np.isfinite(values["forces"]).all():
            raise ValueError(f"the forces are not those of {len(cells) - 1} cells of {len(cells[0])} atoms")
    except InputError:
        raise
    except _MALFORMED as error:
        raise InputError(
            f"{' with '.join(map(str, paths))}: not as phono3py writes it ({type(error).__name__}: {error}). "
            "Give a whole phono3py_params.yaml, or phono3py_disp.yaml and then FORCES_FC3."
        ) from None
    check_frame(replace(given_crystal(None, values), origin=str(paths[0])))
    return values


def supercell_of(values: Mapping[str, Any]) -> Supercell:
    """Returns the supercell of what ``read_phono3py`` gave, with its atoms in the order of the forces."""
    parts = (values[key] for key in ("primitive_matrix", "masses", "tolerance"))
    return Supercell(given_crystal(None, values), np.array(values["supercell"]), *parts)


def _from_parameters(content: Mapping[str, Any], paths: Sequence[Path]) -> dict[str, Any]:
    from phono3py.interface.phono3py_yaml import load_phono3py_yaml
    from phonopy.physical_units import get_calculator_physical_units

    given: Any = load_phono3py_yaml(dict(content))
    units, unit, dataset = get_calculator_physical_units(given.calculator), given.unitcell, given.dataset
    length = units.distance_to_A

    def move(atom: Mapping[str, Any]) -> dict[str, Any]:
        own = {"number": int(atom["number"]), "displacement": (length * np.array(atom["displacement"])).tolist()}
        return own | ({"second_atoms": list(map(move, atom["second_atoms"]))} if "second_atoms" in atom else {})

    if firsts := dataset.get("first_atoms"):
        moves = {"natom": int(dataset["natom"]), "first_atoms": list(map(move, firsts))}
        cells = [*firsts, *(second for first in firsts for second in first["second_atoms"])]
        forces: Any = [cell["forces"] for cell in cells] if "forces" in firsts[0] else None
    else:
        moves, forces = {"displacements": (length * dataset["displacements"]).tolist()}, dataset.get("forces")
    if len(paths) > 1:
        with plain_copy(paths[1]) as copy:
            # With random displacements, each row has the displacement before the force.
            forces = np.loadtxt(copy, ndmin=2)[:, -3:].reshape(-1, len(given.supercell), 3)
    if forces is None:
        raise InputError(
            f"{paths[0]} has no forces. List their file after it, as in reference: [{paths[0].name}, FORCES_FC3]."
        )
    cutoff = dataset.get("cutoff_distance")
    fractions, cell = unit.scaled_positions.tolist(), (length * unit.cell).tolist()
    return {
        CRYSTAL: {"numbers": unit.numbers.tolist(), "cell": cell, "fractions": fractions},
        "masses": unit.masses.tolist(),
        "supercell": np.array(given.supercell_matrix).T.tolist(),
        "primitive_matrix": "P" if given.primitive_matrix is None else np.array(given.primitive_matrix).tolist(),
        "tolerance": float(content.get("phono3py", {}).get("symmetry_tolerance", 1e-5)),
        "dataset": moves | ({"cutoff_distance": length * cutoff} if cutoff else {}),
        "forces": (units.force_to_eVperA * np.array(forces, float)).tolist(),
        "is_partial": given.nac_params is not None or given.phonon_supercell_matrix is not None,
    }
