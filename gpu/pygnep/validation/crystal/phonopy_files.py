"""phonopy's own files as a reference: its parameters with forces or force constants, or a band.yaml."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from pygnep.errors import InputError
from pygnep.formats.checks import check_frame
from pygnep.formats.text import open_text
from pygnep.frames import Frame
from pygnep.inspection.geometry import pairs_within
from pygnep.validation.crystal.bands import label_of, spectrum, standard_path

_LONGEST_BOND = 1.55
"""Of the covalent radii. Bohr taken for angstrom makes bonds 1.89 times as long."""


def read_phonopy(content: Mapping[str, Any], paths: Sequence[Path]) -> dict[str, Any]:
    """The ``crystal``, its ``masses``, the ``supercell`` if it is known, and the ``spectrum``."""
    try:
        values = _from_bands(content) if "phonon" in content else _from_parameters(content, paths)
        bands = np.array(values["spectrum"]["bands"], float)
        if not np.isfinite(bands).all() or bands.shape[1] != 3 * len(values["crystal"]["numbers"]):
            raise ValueError("the frequencies do not fit the atoms")
    except InputError:
        raise
    except (
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        RuntimeError,
        AttributeError,
        AssertionError,
        OSError,
    ) as error:
        names = " with ".join(map(str, paths))
        raise InputError(
            f"{names}: not as phonopy writes it ({type(error).__name__}: {error}). Check that it is complete, "
            "or write it again with `phonopy --save-params`."
        ) from None
    crystal = values["crystal"]
    check_frame(_frame(crystal["numbers"], np.array(crystal["cell"]), crystal["fractions"], str(paths[0])))
    return values


@contextmanager
def plain_copy(path: Path) -> Iterator[str]:
    """Yields the name of a copy in ASCII, since phonopy opens files itself and takes no other encoding."""
    with open_text(path) as text, NamedTemporaryFile("w", encoding="ascii", errors="replace") as copy:
        shutil.copyfileobj(text, copy)
        copy.flush()
        yield copy.name


def _from_parameters(content: Mapping[str, Any], paths: Sequence[Path]) -> dict[str, Any]:
    """Born charges are left out, since a NEP has no long-range forces to split the polar modes."""
    from phonopy import Phonopy
    from phonopy.cui.load_helper import read_force_constants_from_hdf5
    from phonopy.file_IO import parse_FORCE_CONSTANTS, parse_FORCE_SETS
    from phonopy.interface.phonopy_yaml import load_phonopy_yaml
    from phonopy.physical_units import get_calculator_physical_units
    from phonopy.structure.dataset import forces_in_dataset

    given = load_phonopy_yaml(dict(content))
    assert given.unitcell is not None
    primitive_matrix = np.eye(3) if given.primitive_matrix is None else given.primitive_matrix
    tolerance = float(content.get("phonopy", {}).get("symmetry_tolerance", 1e-5))
    phonopy = Phonopy(
        given.unitcell, given.supercell_matrix, primitive_matrix, symprec=tolerance, calculator=given.calculator
    )
    dataset, constants, atoms = given.dataset, given.force_constants, phonopy.primitive.p2s_map
    for path in paths[1:]:
        if path.suffix.lower() == ".hdf5":
            constants = read_force_constants_from_hdf5(path, atoms, given.calculator)
        elif "constants" in path.name.lower():
            with plain_copy(path) as copy:
                constants = parse_FORCE_CONSTANTS(copy, atoms)
        else:
            with plain_copy(path) as copy:
                dataset, constants = parse_FORCE_SETS(copy, natom=len(phonopy.supercell)), None
    if constants is not None:
        phonopy.force_constants = constants
    elif forces_in_dataset(dataset):
        assert dataset is not None
        phonopy.dataset = dataset
        solver: Any = None if "first_atoms" in dataset else "symfc"
        phonopy.produce_force_constants(calculate_full_force_constants=False, fc_calculator=solver, show_drift=False)
    else:
        raise InputError(
            f"{paths[0]} has neither forces nor force constants. List their file after it, "
            f"as in reference: [{paths[0].name}, FORCE_SETS]."
        )
    phonopy.symmetrize_force_constants(show_drift=False)
    primitive = phonopy.primitive
    cell = primitive.cell * get_calculator_physical_units(given.calculator).distance_to_A
    crystal = _frame(primitive.numbers, cell, primitive.scaled_positions)
    return {
        "crystal": _as_values(crystal),
        "masses": np.array(primitive.masses).tolist(),
        "supercell": np.rint(phonopy.supercell.cell @ np.linalg.inv(primitive.cell)).astype(int).tolist(),
        "spectrum": spectrum(phonopy, standard_path(crystal)),
    }


def _from_bands(content: Mapping[str, Any]) -> dict[str, Any]:
    atoms, rows = content["points"], content["phonon"]
    numbers, fractions = [atomic_numbers[atom["symbol"]] for atom in atoms], [atom["coordinates"] for atom in atoms]
    cell = np.array(content["lattice"], float)
    crystal = _frame(numbers, cell, fractions)
    if _is_in_bohr(crystal):
        crystal = _frame(numbers, cell * Bohr, fractions)
    points = np.array([row["q-position"] for row in rows], float)
    bands = np.sort([[float(mode["frequency"]) for mode in row["band"]] for row in rows], axis=1)
    if sum(sizes := content["segment_nqpoint"]) != len(rows):
        raise ValueError(f"it has {len(rows)} of its {sum(sizes)} points")
    labels = content.get("labels") or [["", ""]] * len(sizes)
    path = [
        {"labels": [label_of(str(name)) for name in ends], "points": part.tolist()}
        for ends, part in zip(labels, np.split(points, np.cumsum(sizes)[:-1]), strict=True)
    ]
    return {
        "crystal": _as_values(crystal),
        "masses": [float(atom["mass"]) for atom in atoms],
        "spectrum": {"path": path, "bands": bands.tolist()},
    }


def _is_in_bohr(crystal: Frame) -> bool:
    """A band.yaml has the lengths of the DFT code, and does not say which they are."""
    radii = covalent_radii[crystal.numbers]
    if np.isin(crystal.numbers, (2, 10, 18, 36, 54)).all():
        radii = radii + 0.9  # Noble gases are not bonded.
    first, second, vectors = pairs_within(crystal, 2 * _LONGEST_BOND * radii.max())
    return not (np.linalg.norm(vectors, axis=1) < _LONGEST_BOND * (radii[first] + radii[second])).any()


def _frame(numbers: Any, cell: np.ndarray, fractions: Any, origin: str = "") -> Frame:
    return Frame(np.array(numbers, int), np.array(fractions, float) @ cell, cell, np.ones(3, bool), origin=origin)


def _as_values(crystal: Frame) -> dict[str, Any]:
    fractions = crystal.positions @ np.linalg.inv(crystal.cell)
    return {"numbers": crystal.numbers.tolist(), "cell": crystal.cell.tolist(), "fractions": fractions.tolist()}
