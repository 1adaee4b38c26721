"""Frames as a few arrays and a list of notes, without rounding. This is the stored format of a dataset node."""

import io
import json
from collections.abc import Sequence
from itertools import accumulate, pairwise, starmap
from pathlib import Path
from typing import Any

import numpy as np

from pygnep.frames import Frame

ARRAYS_FILE = "frames.npz"
TEXT_FILE = "frames.json"


def load_arrays(content: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)


def pack_frames(frames: Sequence[Frame]) -> dict[str, np.ndarray]:
    """Packs frames into arrays.

    Byte order and width are spelt out, so that the content hash is the same on every machine.
    """
    forces = [np.zeros((len(frame), 3)) if frame.forces is None else frame.forces for frame in frames]
    arrays = {
        "sizes": np.array([len(frame) for frame in frames], "<i8"),
        "numbers": np.concatenate([frame.numbers for frame in frames]).astype("u1"),
        "positions": np.concatenate([frame.positions for frame in frames]).astype("<f8"),
        "cell": np.array([frame.cell for frame in frames], "<f8"),
        "pbc": np.array([frame.pbc for frame in frames], bool),
        "weight": np.array([frame.weight for frame in frames], "<f8"),
        "has_energy": np.array([frame.energy is not None for frame in frames]),
        "energy": np.array([frame.energy or 0.0 for frame in frames], "<f8"),
        "has_forces": np.array([frame.forces is not None for frame in frames]),
        "forces": np.concatenate(forces).astype("<f8"),
        "has_virial": np.array([frame.virial is not None for frame in frames]),
        "virial": np.array([np.zeros((3, 3)) if frame.virial is None else frame.virial for frame in frames], "<f8"),
    }
    # Zeros, which ASE writes for any structure, say as little as no moments. Without any, the format is version 1.
    moments = np.concatenate([np.zeros(len(frame)) if frame.moments is None else frame.moments for frame in frames])
    return arrays | {"moments": moments.astype("<f8")} if moments.any() else arrays


def unpack_frames(arrays: dict[str, np.ndarray], text: list[dict[str, Any]]) -> list[Frame]:
    numbers, moments = arrays["numbers"].astype(np.int64), arrays.get("moments")
    positions, forces, cells, pbc, virials = (arrays[name] for name in ("positions", "forces", "cell", "pbc", "virial"))
    energies, weights, has_energy, has_forces, has_virial = (
        arrays[name].tolist() for name in ("energy", "weight", "has_energy", "has_forces", "has_virial")
    )
    spans = starmap(slice, pairwise(accumulate(arrays["sizes"].tolist(), initial=0)))
    return [
        Frame(
            numbers=numbers[span],
            positions=positions[span],
            cell=cells[index],
            pbc=pbc[index],
            energy=energies[index] if has_energy[index] else None,
            forces=forces[span] if has_forces[index] else None,
            virial=virials[index] if has_virial[index] else None,
            weight=weights[index],
            info=entry["info"],
            origin=entry["origin"],
            moments=moments[span] if moments is not None and moments[span].any() else None,
        )
        for index, (entry, span) in enumerate(zip(text, spans, strict=True))
    ]


def read_packed(folder: Path) -> list[Frame]:
    return unpack_frames(
        load_arrays((folder / ARRAYS_FILE).read_bytes()), json.loads((folder / TEXT_FILE).read_bytes())
    )


def write_packed(folder: Path, frames: Sequence[Frame]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / ARRAYS_FILE, **pack_frames(frames))  # type: ignore[arg-type]
    (folder / TEXT_FILE).write_text(json.dumps([{"info": frame.info, "origin": frame.origin} for frame in frames]))
