"""A stand-in for the ``gpumd`` executable: ``python stand_in_gpumd.py VERSION``.

It enforces the grammar of that version and writes GPUMD's files, from real but simple dynamics. It shares no reader or
writer with the code under test. It has the traps of that version too, where GPUMD goes on with wrong forces.
STAND_IN_KILL_AFTER=n kills it after n steps, as a scheduler would, and STAND_IN_FORCE_FACTOR scales its forces.
"""

import math
import os
import re
import signal
import sys
from dataclasses import replace
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from pygnep.backends.choice import create_engine
from pygnep.backends.neighbors import build_pairs
from pygnep.backends.predict import Evaluator
from pygnep.formats.nep_txt import read_nep
from pygnep.frames import Frame

BOLTZMANN = 8.617333e-5
ACCELERATION = 9.648533e-3  # eV / (angstrom amu) in angstrom / fs^2
GPA = 160.21766
DUMP_WORDS = {"velocity", "force", "potential", "mass", "virial", "unwrapped_position"}


class Refused(Exception):
    pass


def require(condition, message):
    if not condition:
        raise Refused(message)


def check_grammar(keyword, words, version):
    """Raises Refused as that version would. The development version is (5, 7)."""
    count = len(words)
    if keyword == "dump_xyz":
        if version >= (5, 7):
            require(not words[0].startswith("-"), "dump_xyz no longer takes <grouping_method> <group_id> first.")
            extra = " ".join(words[2:]).replace("precision double", "").split()
        else:
            require(count >= 4, "dump_xyz should have at least 4 parameters.")
            require(all(re.fullmatch(r"-?\d+", word) for word in words[:3]), "group id of dump_xyz should be integer.")
            extra = words[4:]
        require(set(extra) <= DUMP_WORDS, "unknown quantity for dump_xyz.")
    elif keyword == "dump_exyz":
        require(version < (5, 7), "dump_exyz has been removed.")
    elif keyword == "active":
        expected = 5 if version >= (4, 4) else 4
        require(count == expected, f"active should have {expected} parameters.")
    elif keyword == "compute_rdf":
        require(count == 3 or version < (4, 9), "compute_rdf should have 3 parameters.")
        require(count % 3 == 0 and count <= 21 and set(words[3::3]) <= {"atom"}, "compute_rdf has too many parameters.")
        require(21 <= int(words[1]) <= 500, "bad number of bins.")
    elif keyword == "ensemble":
        counts = {"nve": [1], "nvt_bdp": [4], "nvt_lan": [4], "npt_scr": [7, 11, 17]}
        require(count in counts.get(words[0], []), "bad ensemble.")
        require(count == 1 or (min(map(float, words[1:3])) > 0 and float(words[3]) >= 1), "bad thermostat.")
    elif keyword == "velocity":
        require(float(words[0]) > 0 and (count == 1 or (count == 3 and words[1] == "seed")), "bad velocity.")
    elif keyword == "minimize":
        require(words[0] in ("sd", "fire") and 3 <= count <= 5, "bad minimize.")
    else:
        counts = {"potential": 1, "time_step": 1, "dump_thermo": 1, "dump_restart": 1, "run": 1, "dftd3": 3}
        require(keyword in counts, f"'{keyword}' is an invalid keyword.")
        require(count == counts[keyword], f"{keyword} should have {counts[keyword]} parameters.")


def commands(text):
    return [words for line in text.splitlines() if (words := line.partition("#")[0].split())]


def numbers(values):
    return " ".join(f"{value:.10g}" for value in np.ravel(values))


def append(name, text):
    with Path(name).open("a") as file:
        file.write(text)


class Gpumd:
    def __init__(self, version):
        self.version, self.models, self.outputs = version, [], []
        self.time, self.time_step, self.steps, self.thermostat = 0.0, 1.0, 0, None
        _, header, *lines = Path("model.xyz").read_text().splitlines()
        require(len(lines) >= 2, "Number of atoms should >= 2.")
        self.cell = np.array(re.search('Lattice="([^"]*)"', header)[1].split(), float).reshape(3, 3)
        self.pbc = np.array(re.search('pbc="([^"]*)"', header)[1].split()) == "T"
        self.symbols = [line.split()[0] for line in lines]
        self.numbers = np.array([atomic_numbers[symbol] for symbol in self.symbols])
        self.masses = atomic_masses[self.numbers][:, None]
        columns = np.array([line.split()[1:] for line in lines], float)
        self.positions, self.velocities = columns[:, :3], columns[:, 3:6] if ":vel:" in header else None
        self.rng, self.unwrapped = np.random.default_rng(0), self.positions.copy()
        # GPUMD looks for this line before it reads the potential, so it acts wherever it stands.
        self.d3 = next((words[1:] for words in commands(Path("run.in").read_text()) if words[0] == "dftd3"), None)

    @property
    def volume(self):
        return abs(np.linalg.det(self.cell))

    @property
    def diagonal(self):
        return not (self.cell - np.diag(np.diag(self.cell))).any()

    @property
    def thicknesses(self):
        return self.volume / np.linalg.norm(np.cross(self.cell[[1, 2, 0]], self.cell[[2, 0, 1]]), axis=1)

    @property
    def kinetic(self):
        return (self.masses * self.velocities).T @ self.velocities / ACCELERATION

    @property
    def temperature(self):
        return np.trace(self.kinetic) / (3 * len(self.numbers) * BOLTZMANN)

    def evaluate(self, member=0):
        model, evaluator = self.models[member]
        frame = Frame(self.numbers, self.positions, self.cell, self.pbc)
        pairs = build_pairs(model.architecture, [frame], "float32")
        energies, forces, virials = evaluator.evaluate(pairs)
        virial = virials[0][[0, 3, 5, 3, 1, 4, 5, 4, 2]].reshape(3, 3)
        if self.loses_neighbors(model, frame, pairs.most_neighbors):
            energies, forces, virial = model.offsets[pairs.types], 0 * forces, 0 * virial
        if self.d3:
            energy, more_forces, more_virial = self.dispersion(frame)
            energies, forces, virial = energies + energy / len(frame), forces + more_forces, virial + more_virial
        return energies, forces * float(os.environ.get("STAND_IN_FORCE_FACTOR", 1)), virial

    def loses_neighbors(self, model, frame, counts):
        cutoff = max(model.architecture.cutoff_radial)
        if (self.thicknesses[self.pbc] <= 2.5 * (cutoff + (self.version > (4, 9)))).any():
            return False
        room = [math.ceil(1.25 * number) for number in model.max_neighbors]
        if self.version >= (4, 9):
            wider = replace(model.architecture, cutoff_radial=(cutoff + 1,) * len(model.architecture.elements))
            counts = [*counts, build_pairs(wider, [frame], "float32").most_neighbors[0]]
            room.append(int(room[0] * (1 + 1 / cutoff) ** 3))
        return (np.array(counts) > room).any() or (self.version >= (4, 8) and self.diagonal and self.cell.min() < 0)

    def dispersion(self, frame):
        """From calorine, which has GPUMD's D3 in double precision."""
        from calorine.calculators import CPUNEP

        settings = {"functional": self.d3[0], "potential_cutoff": float(self.d3[1])}
        values = []
        for d3 in (settings | {"coordination_number_cutoff": float(self.d3[2])}, None):
            atoms = frame.to_atoms()
            atoms.calc = CPUNEP(self.path, dftd3=d3)
            virial = -self.volume * atoms.get_stress(voigt=False)
            values.append((atoms.get_potential_energy(), atoms.get_forces(), virial))
        return [total - plain for total, plain in zip(*values, strict=True)]

    def execute(self, keyword, words):
        check_grammar(keyword, words, self.version)
        require(keyword != "dump_exyz", f"the stand-in cannot compute {keyword}.")
        if keyword.startswith(("dump_", "compute_", "active")):
            self.outputs.append((keyword, words[2:] if keyword == "dump_xyz" and self.version < (5, 7) else words))
        elif keyword != "dftd3":
            getattr(self, f"do_{keyword}")(*words)

    def do_potential(self, path):
        require(not (Path(path).read_text().startswith("nep3") and self.version > (5, 2)), "illegal potential model.")
        model, self.path = read_nep(path), path
        flags = re.search("l_max (.*)", Path(path).read_text())[1].split()[1:]
        require(
            len(flags) == 2 or self.version >= (5, 3), "This line should be l_max l_max_3body l_max_4body l_max_5body."
        )
        require(model.max_neighbors[0] <= 819, "The maximum number of neighbors exceeds 819.")
        if flags == ["0", "1"] and self.version < (5, 3):
            model = replace(model, architecture=replace(model.architecture, many_body=("222",)))
        if len(flags) > 4 and self.version == (5, 3):
            ignored = (model.architecture.n_max[1] + 1) * flags[2:].count("1")
            model = replace(model, scaler=np.append(model.scaler[:-ignored], np.zeros(ignored)))
        require(set(self.symbols) <= set(model.architecture.elements), "atom not allowed in the used potential.")
        self.models.append((model, Evaluator(model, create_engine(model.architecture, "cpu", 1, "float32"))))

    def do_time_step(self, value):
        self.time_step = float(value)

    def do_velocity(self, temperature, _="seed", seed="0"):
        if self.velocities is None:
            self.velocities = np.random.default_rng(int(seed)).normal(size=self.positions.shape) / np.sqrt(self.masses)
            self.velocities -= (self.masses * self.velocities).sum(axis=0) / self.masses.sum()
            self.velocities *= np.sqrt(float(temperature) / self.temperature)

    def do_ensemble(self, _, *parameters):
        require(self.diagonal or len(parameters) not in (6, 10), "Cannot use triclinic box with only 1 or 3 pressures.")
        self.thermostat = [float(word) for word in parameters]

    def do_minimize(self, _, tolerance, steps, box="0", hydrostatic="0"):
        """Steepest descent. With ``box``, the virial of each atom is a force on the cell."""
        for _ in range(int(steps)):
            _, forces, virial = self.evaluate()
            push = int(box) * (np.eye(3) * np.trace(virial) / 3 if int(hydrostatic) else virial) / len(forces)
            if max(np.abs(forces).max(), np.abs(push).max()) < float(tolerance):
                break
            strain = np.eye(3) + 0.015 * push
            self.cell, self.positions = self.cell @ strain, (self.positions + 0.05 * forces) @ strain

    def do_run(self, steps):
        require(self.thermostat is not None, "Must specify an ensemble for each run.")
        steps, histograms = int(steps), []
        for keyword, words in self.outputs:
            if keyword == "compute_rdf":
                require(float(words[0]) <= self.thicknesses.min() / 2.5, "The box has a thickness < 2.5 RDF cutoffs.")
            if keyword == "dump_thermo" and self.version >= (5, 6):
                append("thermo.out", f"# dump_thermo {words[0]}\n# format_version 1\n")
        self.energies, self.forces, self.virial = self.evaluate()
        for step in range(1, steps + 1):
            self.advance(step / steps)
            for keyword, words in self.outputs:
                if keyword == "compute_rdf":
                    histograms += [self.histogram(*words[:2])] if step % int(words[2]) == 0 else []
                elif step % int(words[0]) == 0:
                    getattr(self, keyword)(*words[1:])
            self.steps += self.time_step > 0
            if self.steps == int(os.environ.get("STAND_IN_KILL_AFTER", -1)):
                os.kill(os.getpid(), signal.SIGTERM)
        for keyword, words in self.outputs:
            if keyword == "compute_rdf":
                self.write_rdf(np.mean(histograms, axis=0), words)
        self.outputs, self.thermostat = [], None

    def advance(self, progress):
        kick = 0.5 * self.time_step * ACCELERATION / self.masses
        self.velocities = self.velocities + kick * self.forces
        self.positions = self.positions + self.time_step * self.velocities
        self.unwrapped = self.unwrapped + self.time_step * self.velocities
        self.positions -= (np.floor(self.positions @ np.linalg.inv(self.cell)) * self.pbc) @ self.cell
        self.energies, self.forces, self.virial = self.evaluate()
        self.velocities = self.velocities + kick * self.forces
        self.time += self.time_step
        if self.thermostat:
            first, last, coupling, *barostat = self.thermostat
            self.velocities *= np.sqrt(1 + ((first + (last - first) * progress) / self.temperature - 1) / coupling)
            if barostat:
                self.scale_cell(*np.reshape(barostat[:-1], (2, -1)), barostat[-1])

    def scale_cell(self, targets, moduli, coupling):
        """As in GPUMD, this comes after the forces and before the outputs, and its noise is not symmetric."""
        pressure = (self.virial + self.kinetic) / self.volume * GPA
        rates = np.where(moduli > 2000, 0, 1 / (3 * moduli * coupling))
        if len(targets) == 1:
            strain = np.eye(3) * (rates[0] * (np.trace(pressure) / 3 - targets[0]) + self.rng.normal(0, 3e-4))
        else:
            targets, rates = (
                np.append(six, [0, 0, 0])[[0, 5, 4, 5, 1, 3, 4, 3, 2]].reshape(3, 3) for six in (targets, rates)
            )
            strain = rates * (pressure - targets) + (rates > 0) * self.rng.normal(0, 5e-4, (3, 3))
        self.cell, self.positions = self.cell + self.cell @ strain, self.positions + self.positions @ strain

    def dump_thermo(self):
        pressure = ((self.virial + self.kinetic) / self.volume * GPA).ravel()[[0, 4, 8, 5, 2, 1]]
        row = [self.temperature, np.trace(self.kinetic) / 2, self.energies.sum(), *pressure, *self.cell.ravel()]
        append("thermo.out", numbers(row) + "\n")

    def frame(self, columns, keys=""):
        columns = {"pos": self.positions, **columns}
        properties = "".join(f":{name}:R:{values[0].size}" for name, values in columns.items())
        pbc = " ".join("FT"[int(periodic)] for periodic in self.pbc)
        header = f'{keys} pbc="{pbc}" Lattice="{numbers(self.cell)}" Properties=species:S:1{properties}'.strip()
        table = np.column_stack(list(columns.values()))
        rows = [f"{symbol} {numbers(row)}" for symbol, row in zip(self.symbols, table, strict=True)]
        return "\n".join([str(len(rows)), header, *rows, ""])

    def labels(self):
        stress = numbers((self.virial + self.kinetic) / self.volume)
        return f'Time={self.time:.8f} energy={self.energies.sum()} virial="{numbers(self.virial)}" stress="{stress}"'

    def dump_xyz(self, name, *words):
        known = {
            "velocity": ("vel", self.velocities),
            "force": ("forces", self.forces),
            "potential": ("energy_atom", self.energies),
            "unwrapped_position": ("unwrapped_position", self.unwrapped),
        }
        append(name, self.frame(dict(column for word, column in known.items() if word in words), self.labels()))

    def dump_restart(self):
        Path("restart.xyz").write_text(self.frame({"mass": self.masses, "vel": self.velocities}))

    def active(self, *words):
        forces = np.array([self.evaluate(member)[1] for member in range(len(self.models))])
        per_atom = np.sqrt(((forces - forces.mean(axis=0)) ** 2).mean(axis=0).sum(axis=1))
        append("active.out", numbers([self.time, per_atom.max()]) + "\n")
        text = self.frame({"uncertainty": per_atom} if words[2:-1] == ("1",) else {}, self.labels())
        append("active.xyz", text if per_atom.max() > float(words[-1]) else "")

    def pairs(self):
        elements = self.models[0][0].architecture.elements
        present = [(index, symbol) for index, symbol in enumerate(elements) if symbol in self.symbols]
        return list(combinations_with_replacement(present, 2))

    def histogram(self, cutoff, bins):
        edges = np.linspace(0, float(cutoff), int(bins) + 1)
        shifts = np.array(list(product((-1, 0, 1), repeat=3))) @ self.cell
        distances = np.linalg.norm(self.positions[:, None, None] - self.positions[:, None] + shifts, axis=-1)
        symbols, everything = np.array(self.symbols), np.ones(len(self.symbols), bool)
        curves = [(edges[1:] + edges[:-1]) / 2]
        for first, second in [
            (everything, everything),
            *((symbols == a, symbols == b) for (_, a), (_, b) in self.pairs()),
        ]:
            chosen = distances[first][:, second]
            counts = np.histogram(chosen[chosen > 0], edges)[0]
            curves.append(counts * self.volume / first.sum() / second.sum() / (4 * np.pi * curves[0] ** 2 * edges[1]))
        return curves

    def write_rdf(self, curves, words):
        names = [f"{a}-{b}" if self.version >= (5, 0) else f"type_{i}_{j}" for (i, a), (j, b) in self.pairs()]
        if self.version < (4, 9):
            asked = [f"type_{i}_{j}" for i, j in zip(words[4::3], words[5::3], strict=True)]
            curves, names = curves[[0, 1, *(2 + names.index(name) for name in asked)]], asked
        append("rdf.out", " ".join(["#radius total", *names]) + "\n" + "".join(numbers(row) + "\n" for row in curves.T))


def version_number(name):
    return (5, 7) if name == "dev" else tuple(map(int, name.split(".")))


def main(name, program=Gpumd):
    print(f"*     version {'5.6' if name == 'dev' else name}     *", flush=True)
    try:
        require("," not in os.environ.get("CUDA_VISIBLE_DEVICES", ","), "the multi-GPU version cannot run this box.")
        gpumd = program(version_number(name))
        for keyword, *words in commands(Path("run.in").read_text()):
            gpumd.execute(keyword, words)
    except Refused as error:
        sys.exit(f"Input Error:\n    File:       stand-in\n    Line:       0\n    Error text: {error}")
    print("Finished running GPUMD.")


if __name__ == "__main__":
    main(sys.argv[1])
