"""Tests whether GPUMD's values for a frame agree with our own kernels, as far as single precision allows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pygnep.backends.choice import create_engine
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.predict import Evaluator, virial_matrix
from pygnep.frames import Frame
from pygnep.model import Model
from pygnep.simulation.gpumd.dispersion import independent_d3, uncertain_share
from pygnep.simulation.gpumd.parts import Part, is_whole, parts_of
from pygnep.simulation.job import Dispersion

Values = dict[str, np.ndarray]
"""Some of forces, atom_energies, energy and virial, the last two per atom."""

_NAMES = {
    "forces": ("a force", "eV/Å"),
    "atom_energies": ("an atom's energy", "eV"),
    "energy": ("the energy", "eV/atom"),
    "virial": ("the virial", "eV/atom"),
}
_NOISE_SAMPLES, _NOISE_FACTOR, _POSITION_ROUNDING = 4, 8, 5e-8
_STRAIN_STEP, _LARGEST_STRAIN, _STRAIN_ITERATIONS, _UNFITTED_SHARE = 1e-5, 0.01, 6, 0.02


@dataclass(frozen=True, eq=False)
class Record:
    """A record is a frame that GPUMD wrote, labelled with what GPUMD gave for it."""

    stage: int
    step: int
    frame: Frame
    atom_energies: np.ndarray | None = None
    strains: Sequence[np.ndarray] = ()
    """A barostat deforms the cell after the forces are computed and before they are written, by a sum of these."""


class Kernels:
    """Evaluates one model with our own kernels, on one core of the CPU."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._evaluators: dict[str, Evaluator] = {}

    def values(self, parts: Sequence[Part], precision: str = "float64") -> Values:
        """Returns our values. ``energy`` and ``virial`` are the first part's, and so hold only for a whole frame."""
        architecture = self.model.architecture
        if precision not in self._evaluators:
            self._evaluators[precision] = Evaluator(self.model, create_engine(architecture, "cpu", 1, precision))
        pairs = build_pairs(architecture, [part.frame for part in parts], precision)
        energies, forces, virials = self._evaluators[precision].evaluate(pairs)
        inner = np.concatenate([start + part.inner for start, part in zip(pairs.frame_start, parts, strict=False)])
        return {
            "forces": forces[inner],
            "atom_energies": energies[inner],
            "energy": energies[inner].mean(keepdims=True),
            "virial": virial_matrix(virials[0]) / len(inner),
        }


class Comparison:
    """Compares one record with our kernels. Without a value for its D3, that is not ``possible``."""

    def __init__(self, kernels: Kernels, record: Record, d3: Dispersion | None = None) -> None:
        frame = record.frame
        self.kernels, self.record = kernels, record
        self.parts = parts_of(frame, max(kernels.model.architecture.cutoff_radial))
        atoms = np.concatenate([part.original for part in self.parts])
        self.theirs: Values = {}
        if frame.forces is not None:
            self.theirs["forces"] = frame.forces[atoms]
        if record.atom_energies is not None and not d3:
            self.theirs["atom_energies"] = record.atom_energies[atoms]
        if is_whole(frame) and frame.energy is not None and frame.virial is not None:
            self.theirs |= {"energy": np.array([frame.energy / len(frame)]), "virial": frame.virial / len(frame)}
        self.slack = dict.fromkeys(_NAMES, 0.0)
        self.possible = not d3 or self._take_off(d3)

    def disagreement(self) -> str | None:
        """Describes any disagreement. A barostat and rounding, which are costly to rule out, are looked into last."""
        if not self.theirs:
            return None
        parts, ours = self.parts, self.kernels.values(self.parts)
        allowed = self._tolerances(ours)
        if self._worst(ours, allowed) and self.record.strains:
            if (strained := self._before_barostat(ours, allowed)) is None:
                return None
            parts, as_written, ours = strained, ours, self.kernels.values(strained)
            for name in allowed:
                allowed[name] = allowed[name] + _UNFITTED_SHARE * np.abs(ours[name] - as_written[name]).max()
        if self._worst(ours, allowed):
            noise = self._rounding_noise(parts, ours)
            allowed = {name: np.maximum(allowed[name], _NOISE_FACTOR * noise[name]) for name in allowed}
        return self._worst(ours, allowed)

    def _take_off(self, d3: Dispersion) -> bool:
        frame = self.record.frame
        if (found := independent_d3(d3, frame)) is None:
            return False
        energy, forces, virial = found[0] / len(frame), found[1], found[2] / len(frame)
        terms = {"energy": energy, "forces": forces, "virial": virial}
        self.theirs = {name: values - terms[name] for name, values in self.theirs.items()}
        # D3's forces and virial can cancel where its errors do not, so its energy sets a floor.
        floors = {"energy": 0.0, "forces": 0.05 * abs(energy), "virial": 0.3 * abs(energy)}
        self.slack |= {name: uncertain_share(frame) * (np.abs(terms[name]).max() + floors[name]) for name in terms}
        return True

    def _tolerances(self, ours: Values) -> Values:
        """Returns at least seven times the error of GPUMD's recorded output, which rounds energies to float32."""
        offset = np.abs(self.kernels.model.offsets).max()
        allowed = {
            "forces": 2e-4 + 3e-5 * np.linalg.norm(ours["forces"], axis=1, keepdims=True),
            "atom_energies": 2e-4 + 1e-6 * (offset + np.abs(ours["atom_energies"])),
            "energy": 1e-4 + 1e-6 * (offset + np.abs(ours["energy"])),
            "virial": 3e-4 + 3e-5 * np.abs(ours["virial"]).max(),
        }
        return {name: np.broadcast_to(allowed[name] + self.slack[name], ours[name].shape) for name in self.theirs}

    def _worst(self, ours: Values, allowed: Values) -> str | None:
        for name, theirs in self.theirs.items():
            errors = np.nan_to_num(np.abs(theirs - ours[name]), nan=np.inf, posinf=np.inf)
            # Where our own numbers are not finite, nothing is allowed or forbidden.
            if (beyond := errors > allowed[name]).any():
                worst, (what, unit) = np.where(beyond, errors, 0).argmax(), _NAMES[name]
                if np.isinf(errors.flat[worst]):
                    return f"{what} is not a finite number"
                return (
                    f"{what} is off by {errors.flat[worst]:.2g} {unit}, and {allowed[name].flat[worst]:.2g} is allowed"
                )
        return None

    def _before_barostat(self, ours: Values, allowed: Values) -> list[Part] | None:
        """Returns the parts before the barostat's strain, which is fitted, or None if the fit does not settle."""
        strains = np.array(self.record.strains)

        def strained(amounts: np.ndarray) -> list[Part]:
            matrix = np.eye(3) + np.tensordot(amounts, strains, 1)
            return [
                replace(p, frame=replace(p.frame, positions=p.frame.positions @ matrix, cell=p.frame.cell @ matrix))
                for p in self.parts
            ]

        def misfit(values: Values) -> np.ndarray:
            return np.concatenate([((self.theirs[name] - values[name]) / allowed[name]).ravel() for name in allowed])

        unit = np.eye(len(strains))
        slopes = np.array([misfit(ours) - misfit(self.kernels.values(strained(_STRAIN_STEP * row))) for row in unit])
        slopes /= _STRAIN_STEP
        # The second term holds still a strain that changes nothing, such as a turn of a frame without forces.
        normal = slopes @ slopes.T + unit / _LARGEST_STRAIN**2
        amounts, values = np.zeros(len(strains)), ours
        for _ in range(_STRAIN_ITERATIONS):
            step = np.linalg.solve(normal, slopes @ misfit(values))
            amounts = amounts + step
            if not np.abs(amounts).max() < _LARGEST_STRAIN:
                return None
            if np.abs(step @ slopes).max() < 0.1:
                return strained(amounts)
            values = self.kernels.values(strained(amounts))
        return None

    def _rounding_noise(self, parts: Sequence[Part], ours: Values) -> Values:
        """Returns what float32 does to our own numbers, which is much in a wide cell or up a steep wall."""
        rng, frame = np.random.default_rng(0), self.record.frame
        width = _POSITION_ROUNDING * max(np.abs(frame.positions).max(), np.abs(frame.cell[frame.pbc]).max(initial=0))
        noise = {name: np.zeros_like(values) for name, values in ours.items()}
        for _ in range(_NOISE_SAMPLES):
            shaken = [replace(p, frame=replace(p.frame, positions=rng.normal(p.frame.positions, width))) for p in parts]
            for name, values in self.kernels.values(shaken, "float32").items():
                noise[name] = np.maximum(noise[name], np.abs(values - ours[name]))
        noise["forces"] = noise["forces"].max(axis=1, keepdims=True)
        noise["virial"] = noise["virial"].max()
        return noise
