"""GPUMD's ``nep.txt``: nep3, nep4 and nep5 are read, and nep4, which every program reads, is written."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.last_number import check_last_number
from pygnep.formats.text import parse_float, read_text
from pygnep.model import MANY_BODY_TERMS, Architecture, Model, Zbl

# nep4 has one bias for all elements. Their own energies go into one more neuron with no weights and this bias,
# whose output is exactly 1 in float32 and in float64.
CONSTANT_NEURON_BIAS = -20.0
_DIAMOND_DENSITY = 0.18  # atoms in a cubic angstrom


def read_nep(path: str | Path) -> Model:
    return parse_nep(read_text(path), str(path))


def parse_nep(text: str, source: str) -> Model:
    lines = _Lines(text, source)
    version, architecture, max_neighbors = _parse_header(lines)
    types, size, neurons = len(architecture.elements), architecture.descriptor_size, architecture.neurons
    networks, network_size = (1 if version == 3 else types), (size + 2) * neurons + (version == 5)
    flexible = architecture.zbl == Zbl(0, 0)
    counts = [
        networks * network_size,
        1,
        *(math.prod(shape) for shape in architecture.block_shapes[:2]),
        size,
        5 * types * (types + 1) if flexible else 0,
    ]
    network, bias, radial, angular, scaler, table = np.split(lines.body(sum(counts)), np.cumsum(counts[:-1]))

    network = np.broadcast_to(network.reshape(networks, -1), (types, network_size))
    w0, b0, w1, own_bias = np.split(network, np.cumsum([size * neurons, neurons, neurons]), axis=1)
    w0 = w0.reshape(types, neurons, size)
    offsets = -bias - own_bias.sum(axis=1)
    if neurons > 1 and not w0[:, -1].any() and (b0[:, -1] == CONSTANT_NEURON_BIAS).all():
        offsets, neurons = offsets + w1[:, -1], neurons - 1
    architecture = replace(architecture, neurons=neurons)
    if flexible:
        architecture = replace(architecture, zbl=flexible_zbl(table.tolist(), source))

    parameters = np.zeros(architecture.parameter_count)
    blocks = architecture.blocks(parameters)
    for block, values in ((blocks.radial, radial), (blocks.angular, angular)):
        block[:] = values.reshape(block.shape[2], -1, types, types).transpose(2, 3, 1, 0).reshape(block.shape)
    blocks.hidden[:, :-1] = w0[:, :neurons].transpose(0, 2, 1)
    blocks.hidden[:, -1] = b0[:, :neurons]
    blocks.output[:, :-1, 0] = w1[:, :neurons]
    return Model(architecture, parameters, scaler, offsets, max_neighbors)


def flexible_zbl(table: list[float], source: str) -> Zbl:
    if not all(0 <= inner < outer for inner, outer in zip(table[::10], table[1::10], strict=True)):
        raise InputError(f"{source}: each pair's ten ZBL numbers must start with radii 0 <= inner < outer.")
    return Zbl(0, 0, table=tuple(table))


def format_nep(model: Model) -> str:
    architecture = model.architecture
    if problem := architecture.gpumd_problem():
        raise InputError(f"This model cannot be written as nep.txt: {problem}.")
    types = len(architecture.elements)
    blocks = architecture.blocks(model.parameters)
    constants = model.offsets - blocks.output[:, -1, 0]
    extra_neuron = bool(np.ptp(constants))
    common = constants.mean() if extra_neuron else constants[0]

    lines = _format_header(architecture, model.max_neighbors, architecture.neurons + extra_neuron)
    for hidden, output, constant in zip(blocks.hidden, blocks.output, constants, strict=True):
        w0, b0, w1 = _weights(hidden[:-1].T), _weights(hidden[-1]), _weights(output[:-1])
        if extra_neuron:
            w0 += _weights(np.zeros(architecture.descriptor_size))
            b0 += _weights(CONSTANT_NEURON_BIAS)
            w1.append(_energy(constant - common))
        lines += w0 + b0 + w1
    lines.append(_energy(-common))
    for block in (blocks.radial, blocks.angular):
        lines += _weights(block.reshape(types, types, -1, block.shape[2]).transpose(3, 2, 0, 1))
    lines += _weights(model.scaler)
    lines += _weights(architecture.zbl.table if architecture.zbl else ())
    return "\n".join(lines) + "\n"


def neighbor_counts_with_headroom(architecture: Architecture, seen: tuple[int, int]) -> tuple[int, int]:
    """Returns the neighbour counts for the header.

    Hot or compressed MD exceeds those of the data, and GPUMD would overrun its lists.
    """
    radial, angular = (max(math.ceil(1.5 * count), count + 16) for count in seen)
    radial = max(seen[0], min(radial, most_gpumd_neighbors(architecture)))
    return radial, min(angular, radial)


def most_gpumd_neighbors(architecture: Architecture) -> int:
    """Returns the largest neighbour count that GPUMD takes.

    It adds a quarter to the count, and a 1 angstrom skin, and the list must fit a block of 1024 threads.
    """
    cutoff = max(architecture.cutoff_radial)
    return int(int(1024 * (cutoff / (cutoff + 1)) ** 3) / 1.25)


def _weights(values: Any) -> list[str]:
    return [f"{value:16.8e}" for value in np.ravel(values).tolist()]


def _energy(value: float) -> str:
    return f"{value:23.15e}"


def _format_header(architecture: Architecture, max_neighbors: tuple[int, int], neurons: int) -> list[str]:
    def line(keyword: str, *numbers: float) -> str:
        return " ".join([keyword, *(f"{number:.12g}" for number in numbers)])

    zbl, elements = architecture.zbl, architecture.elements
    lines = [f"{'nep4_zbl' if zbl else 'nep4'} {len(elements)} {' '.join(elements)}"]
    if zbl:
        lines.append(line("zbl", zbl.inner, zbl.outer, *([] if zbl.typewise_factor is None else [zbl.typewise_factor])))
    cutoffs = list(zip(architecture.cutoff_radial, architecture.cutoff_angular, strict=True))
    return [
        *lines,
        line("cutoff", *np.ravel(cutoffs[:1] if len(set(cutoffs)) == 1 else cutoffs), *max_neighbors),
        line("n_max", *architecture.n_max),
        line("basis_size", *architecture.basis_size),
        line("l_max", *l_max_values(architecture)),
        line("ANN", neurons, 0),
    ]


def l_max_values(architecture: Architecture) -> list[int]:
    """Returns L and the flags, in the form that the most versions of GPUMD read."""
    flags = [(2 if term == "222" else 1) if term in architecture.many_body else 0 for term in MANY_BODY_TERMS]
    return [architecture.l_max, *(flags if any(flags[2:]) else flags[:2])]


def terms_of_flags(flags: Collection[int]) -> tuple[str, ...]:
    return tuple(term for term, flag in zip(MANY_BODY_TERMS, flags, strict=False) if flag)


class _Lines:
    """These are the lines that hold something, with their numbers for messages."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        self._lines = ((number, line.split()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
        self._number = 1
        self._open_end = [] if text[-1:].isspace() else text[-200:].split()[-4:]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}, line {self._number}: {message}")

    def words(self) -> list[str]:
        self._number, words = next(self._lines, (self._number, []))
        if not words:
            raise self.error("the file ends inside its header. Copy the whole nep.txt again.")
        return words

    def values(self, keyword: str, counts: Collection[int], convert: Callable[[str], Any] = int) -> list[Any]:
        first, *words = self.words()
        if first.lower() != keyword.lower() or len(words) not in counts:
            sizes = " or ".join(map(str, sorted(counts)))
            raise self.error(f"expected '{keyword}' and {sizes} numbers. Is this a nep.txt as GPUMD writes it?")
        return [self._finite(word, convert) for word in words]

    def body(self, count: int) -> np.ndarray:
        numbers = []
        for number, words in self._lines:
            self._number = number
            if len(words) > 1:
                raise self.error("expected one number on the line. Copy the nep.txt again.")
            numbers.append(self._finite(words[0], parse_float))
        if len(numbers) != count:
            raise self.error(
                f"the header calls for {count} numbers, but {len(numbers)} follow. Copy the whole nep.txt again."
            )
        if self._open_end:
            check_last_number(self._open_end, f"{self.source}, line {self._number}")
        return np.array(numbers)

    def _finite(self, word: str, convert: Callable[[str], Any]) -> Any:
        try:
            value = convert(word)
            if math.isfinite(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise self.error(f"'{word[:40]}' is not a usable number. The file is damaged, or its training diverged.")


def _parse_header(lines: _Lines) -> tuple[int, Architecture, tuple[int, int]]:
    tag, *rest = lines.words()
    match = re.fullmatch(r"nep([345])(_zbl)?", tag.lower())
    if not match:
        raise lines.error(
            f"'{tag[:40]}' is not a supported kind of model. Give a nep3, nep4 or nep5 potential, with or without ZBL."
        )
    elements = tuple(word.capitalize() for word in rest[1:])
    if not elements or rest[0] != str(len(elements)):
        raise lines.error("expected the number of elements and then that many symbols.")

    zbl = Zbl(*lines.values("zbl", {2, 3}, parse_float)) if match[2] else None
    if zbl and not (0 <= zbl.inner < zbl.outer or zbl.inner == zbl.outer == 0):
        raise lines.error("the ZBL radii must satisfy 0 <= inner < outer.")
    if zbl and not zbl.outer:
        zbl = Zbl(0, 0)
    cutoffs = lines.values("cutoff", {2, 4, 7, 2 * len(elements) + 2}, parse_float)
    old_zbl_factor = 0.0
    if len(cutoffs) == 7:
        # GPUMD 3.9.5 to 4.6 add radial, angular and ZBL factors. One that is not positive is off.
        *cutoffs, radial_factor, angular_factor, old_zbl_factor = cutoffs
        if max(radial_factor, angular_factor) > 0:
            raise lines.error(
                "the typewise cutoff factors of GPUMD 3.9.5 to 4.6 are not supported for the descriptor. "
                "Retrain without use_typewise_cutoff."
            )
        if old_zbl_factor > 0 and zbl and zbl.typewise_factor is not None:
            raise lines.error("the zbl line has a typewise factor too. No version of GPUMD writes both; keep one.")
    counted = len(cutoffs) > 2
    cutoffs += [] if counted else [0, 0]
    radii = cutoffs[:-2] * (len(elements) if len(cutoffs) == 4 else 1)
    n_max, basis_size = lines.values("n_max", {2}), lines.values("basis_size", {2})
    l_max, *flags = lines.values("l_max", range(1, 8))
    if len(flags) == 4 and flags[3]:
        raise lines.error(
            "the fifth number switches on the term 1122 of GPUMD 5.3, which is not supported, or the term 123 of "
            "later versions. If it is 123, add '0 0' to the line."
        )
    neurons, second_layer = lines.values("ANN", {2})
    if second_layer:
        raise lines.error("a second hidden layer is not supported.")
    architecture = Architecture(
        elements=elements,
        cutoff_radial=tuple(radii[::2]),
        cutoff_angular=tuple(radii[1::2]),
        n_max=(n_max[0], n_max[1]),
        basis_size=(basis_size[0], basis_size[1]),
        l_max=l_max,
        neurons=neurons,
        many_body=terms_of_flags(flags),
        zbl=zbl,
    )
    if problem := architecture.problem():
        raise InputError(f"{lines.source}, header: {problem}.")
    if zbl and zbl.outer and old_zbl_factor > 0:
        from pygnep.backends.zbl import old_typewise_zbl

        architecture = replace(architecture, zbl=old_typewise_zbl(elements, zbl.outer, old_zbl_factor))
    counts = (int(cutoffs[-2]), int(cutoffs[-1])) if counted else _assumed_neighbor_counts(architecture)
    return int(match[1]), architecture, counts


def _assumed_neighbor_counts(architecture: Architecture) -> tuple[int, int]:
    """Returns neighbour counts for a file from before GPUMD 3.4, which has none.

    They suffice for diamond, the densest common solid.
    """
    radial, angular = (
        min(math.ceil(4 / 3 * math.pi * max(cutoffs) ** 3 * _DIAMOND_DENSITY), most_gpumd_neighbors(architecture))
        for cutoffs in (architecture.cutoff_radial, architecture.cutoff_angular)
    )
    return radial, angular
