"""The ASE calculator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import BaseCalculator, Calculator, all_changes

from pygnep.backends.choice import create_engine
from pygnep.backends.moving_cell import CpuCell, moving_cell
from pygnep.backends.predict import Evaluator
from pygnep.errors import InputError
from pygnep.extrapolation import Assessment, TrainingRange, read_range
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame
from pygnep.model import Model

_VOIGT_ORDER = [0, 1, 2, 4, 5, 3]


class NEPCalculator(Calculator):
    """This ASE calculator gives the energy, per-atom energies, forces and stress of a ``nep.txt``.

    :param potential: the path of a nep3, nep4 or nep5 file.
    :param device: ``auto``, which takes the CPU, ``cpu`` or ``cuda``; ``environment`` has the details.
    :param threads: for the CPU; by default OMP_NUM_THREADS, else every core.
    :param skin: in angstrom. Neighbours are searched again when moves and strain may have closed a gap of it.
    :param precision: ``float32``, as in GPUMD, or ``float64``, for finite differences and tight relaxations.
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]  # noqa: RUF012

    def __init__(
        self,
        potential: str | Path | Model,
        *,
        device: str = "auto",
        threads: int | None = None,
        skin: float = 1.0,
        precision: str = "float32",
    ) -> None:
        super().__init__()
        if not 0 <= skin <= 10:
            raise InputError(f"The skin must be from 0 to 10 angstrom, not {skin}.")
        self._model = potential if isinstance(potential, Model) else read_nep(potential)
        self._path = None if isinstance(potential, Model) else Path(potential).absolute()
        self._skin = skin
        self._engine_options = (device, threads, precision)
        self._start_engine()

    def _start_engine(self) -> None:
        engine = create_engine(self._model.architecture, *self._engine_options, atoms=0, wait=False)
        self._evaluator = Evaluator(self._model, engine)
        self._cell = moving_cell(self._evaluator, self._skin)
        self._range: TrainingRange | None = None

    def assess(self, atoms: Atoms) -> Assessment:
        """Returns which atoms lie outside the training data. Raises GnepError if no range lies beside the potential."""
        if self._range is None:
            if self._path is None:
                raise InputError("Nothing was checked against the training data: give the potential as a path.")
            self._range = read_range(self._path, self._model, self._engine_options[1])
        return self._range.assess(Frame.from_atoms(atoms))

    @property
    def environment(self) -> dict[str, Any]:
        """Returns the device in use, the reason for it, and its details."""
        return self._evaluator.engine.environment

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_evaluator", "_cell", "_range")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_engine()

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        # ASE's comparison within a tolerance takes longer than the forces on a small cell.
        if self.atoms is None:
            return list(all_changes)
        before = _geometry(self.atoms)
        return [name for name, now in _geometry(atoms).items() if now.tobytes() != before[name].tobytes()]

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        if atoms is not None:
            if self.atoms is not None and self.check_state(atoms) == ["positions"]:
                self.atoms.positions = atoms.positions  # far cheaper than a copy of the Atoms
            else:
                self.atoms = atoms.copy()
            self.results = {}
        assert self.atoms is not None
        frame = Frame(**_geometry(self.atoms))
        energies, forces, virials = self._cell.evaluate(frame)
        energy = float(energies.sum())
        self.results = {"energy": energy, "free_energy": energy, "energies": energies, "forces": forces}
        if (volume := _volume(frame.cell)) > 0:
            self.results["stress"] = -virials[0, _VOIGT_ORDER] / volume


def cpu_threads(calculator: BaseCalculator) -> int:
    """Returns a calculator's number of threads if it runs our CPU kernels and nothing else, or else 0."""
    if type(calculator) is not NEPCalculator:  # a subclass may add forces of its own
        return 0
    return calculator.environment["threads"] if isinstance(calculator._cell, CpuCell) else 0


def cpu_twin(calculator: BaseCalculator, threads: int) -> tuple[NEPCalculator, CpuCell]:
    """Returns a calculator that shares only the model, and its cell. ``cpu_threads(calculator)`` must not be 0."""
    assert isinstance(calculator, NEPCalculator)
    precision = calculator._engine_options[2]
    twin = NEPCalculator(calculator._model, device="cpu", threads=threads, skin=calculator._skin, precision=precision)
    assert isinstance(twin._cell, CpuCell)
    return twin, twin._cell


def _volume(cell: Any) -> float:
    """Returns the cell's volume, several times as quickly as NumPy's determinant."""
    (a, b, c), (d, e, f), (g, h, i) = cell.tolist()
    return abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))


def _geometry(atoms: Atoms) -> dict[str, Any]:
    return {"positions": atoms.positions, "numbers": atoms.numbers, "cell": atoms.cell.array, "pbc": atoms.pbc}
