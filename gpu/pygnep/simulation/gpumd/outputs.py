"""Parses GPUMD's files, which a killed run leaves cut short and an exploded one full of NaN."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from pygnep.simulation.pair_distribution import bin_centres, shell_volumes

FINISHED = "Finished running GPUMD."
_KEY = re.compile(r'(\w+)=(?:"([^"]*)"|(\S+))')
_COLUMNS = {
    "pos": "positions",
    "unwrapped_position": "unwrapped",
    "vel": "velocities",
    "forces": "forces",
    "energy_atom": "atom_energies",
    "uncertainty": "per_atom",
}


def _whole_lines(text: str) -> list[str]:
    return text.split("\n")[:-1]


def _rows(text: str) -> list[list[float]]:
    return [list(map(float, line.split())) for line in _whole_lines(text) if line.strip() and line[0] != "#"]


def parse_thermo(text: str) -> list[dict[str, Any]]:
    rows = _rows(text)
    if any(len(row) not in (12, 18) for row in rows):
        raise ValueError("thermo.out has neither 12 nor 18 columns")
    return [
        {
            "temperature": row[0],
            "kinetic_energy": row[1],
            "potential_energy": row[2],
            "pressure": row[3:9],
            "cell": np.diag(row[9:]) if len(row) == 12 else np.reshape(row[9:], (3, 3)),
        }
        for row in rows
    ]


def parse_frames(text: str) -> Iterator[dict[str, Any]]:
    """Yields the whole frames of dump.xyz, active.xyz or restart.xyz.

    ``stress`` is left out: it has the opposite sign to ASE's and a kinetic part. ``virial`` has neither fault.
    """
    lines = _whole_lines(text)
    start = 0
    while start < len(lines) and start + 2 + (atoms := int(lines[start])) <= len(lines):
        keys = {key.lower(): quoted or bare for key, quoted, bare in _KEY.findall(lines[start + 1])}
        frame: dict[str, Any] = {key: float(keys[key]) for key in ("time", "energy", "uncertainty") if key in keys}
        for key, name in (("lattice", "cell"), ("virial", "virial")):
            if key in keys:
                frame[name] = np.array(keys[key].split(), dtype=float).reshape(3, 3)
        words = " ".join(lines[start + 2 : start + 2 + atoms]).split()
        properties = keys["properties"].split(":")
        widths = [int(width) for width in properties[2::3]]
        stride, column = sum(widths), 0
        if len(words) != atoms * stride:
            raise ValueError(f"the frame at line {start + 1} does not have the columns that its header lists")
        for name, width in zip(properties[::3], widths, strict=True):
            if name == "species":
                frame["numbers"] = np.array([atomic_numbers[symbol] for symbol in words[column::stride]])
            elif name in _COLUMNS:
                values = np.array([words[column + offset :: stride] for offset in range(width)], dtype=float)
                frame[_COLUMNS[name]] = values.T if width > 1 else values[0]
            column += width
        yield frame
        start += atoms + 2


def parse_active(text: str) -> list[float]:
    """Returns the largest force deviation at each check. GPUMD writes -1 when the forces are NaN."""
    return [deviation if deviation >= 0 else np.nan for _, deviation in _rows(text)]


def parse_rdf(text: str, elements: Sequence[str], cutoff: float, bins: int) -> Iterator[dict[str, np.ndarray]]:
    """Yields each run's curves, named and normalised as in ``frame_rdf``. ``elements`` are the potential's."""
    # GPUMD takes 4 pi r^2 dr for the volume of a shell.
    to_exact_shells = 4 * np.pi * bin_centres(cutoff, bins) ** 2 * cutoff / bins / shell_volumes(cutoff, bins)
    for block in text.split("#")[1:]:
        header, _, body = block.partition("\n")
        columns = np.array(_rows(body)).T
        if columns.ndim == 2 and columns.shape[1] == bins:
            names = [_pair_name(word, elements) for word in header.split()[1:]]
            yield dict(zip(names, columns[1:] * to_exact_shells, strict=True))


def _pair_name(word: str, elements: Sequence[str]) -> str:
    if word == "total":
        return word
    pair = [elements[int(index)] for index in word.split("_")[1:]] if word.startswith("type_") else word.split("-")
    return "-".join(sorted(pair, key=atomic_numbers.__getitem__))


def parse_neighbor_overflow(text: str) -> tuple[int, str] | None:
    """Returns the first step at which neighbor.out shows more neighbours than there is room for, and which ones."""
    for line in _whole_lines(text):
        for kind, room, count in re.findall(r"(\w+)\(max=(\d+),actual=(\d+)\)", line):
            if int(count) > int(room):
                step = int(re.findall(r"step (\d+)", line)[0])
                return step, f"an atom had {count} {kind} neighbours where GPUMD has room for {room}"
    return None


def banner_version(log: str) -> str | None:
    found = re.search(r"^\*\s+version (\d[\d.]*)", log, re.IGNORECASE | re.MULTILINE)
    return found[1] if found else None


def has_newest_syntax(log: str) -> bool:
    """Returns whether GPUMD refused a command in the way that only the development version does."""
    return "no longer takes" in log or "has been removed" in log


_OTHER_SYNTAX = re.compile(
    r"has been removed|no longer takes|dump_xyz should have|'dump_xyz' is an invalid|active should have"
    r"|compute_rdf should have|group id of dump_xyz should be|illegal potential model"
)
_SEVERAL_GPUS = re.compile(r"multi-GPU version|There are multiple|MULTIGPU")
_STDOUT_ERRORS = re.compile(
    r"^.*(Error: cannot open|Failed to open|is an unsupported NEP model|This line should be|cutoff should have"
    r"|exceeds 819|Standard exception:|This number is (nan|inf)|a thickness > 10 radial cutoffs).*$",
    re.MULTILINE,
)


def diagnose(log: str) -> tuple[str, str] | None:
    """Returns the status and GPUMD's own words for the error in its two streams, if there is one."""
    _, _, details = log.partition("Error text:")
    text = " ".join(details.split())[:400]
    if "CUDA Error" in log:
        code = re.search(r"Error code:\s*(\d+)", log)
        if (code and code[1] == "700") or "illegal memory access" in text:
            return "illegal_memory", text
        return "memory" if "out of memory" in text else "device", text
    if "bad_alloc" in log:
        return "memory", "out of memory (std::bad_alloc)"
    if "Input Error" in log:
        return "version" if _OTHER_SYNTAX.search(text) else "device" if _SEVERAL_GPUS.search(text) else "input", text
    if found := _STDOUT_ERRORS.search(log):
        return "input", " ".join(found[0].split())
    if FINISHED not in log and (found := _SEVERAL_GPUS.search(log)):
        return "device", " ".join(log[log.rfind("\n", 0, found.start()) + 1 :].split())[:400]
    return None
