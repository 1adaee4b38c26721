"""The training that a campaign does, without AiiDA."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pygnep import Frame, train, write_extxyz
from pygnep.active.rounds import best_first
from pygnep.formats.nep_txt import format_nep, read_nep
from pygnep.model import Model
from pygnep.training.committee import REQUEST_FILE, initial_file, member_folder, train_committee
from pygnep.training.gnep_in import format_gnep_in
from pygnep.training.settings import ARCHITECTURE_KEYWORDS


@dataclass(frozen=True)
class Trained:
    members: dict[int, Model]
    """The members by their seeds, the best first."""
    potential: Model
    search: dict[str, Any] | None = None


def balanced(
    sets: Mapping[str, Sequence[Frame]],
    seeds: Sequence[int],
    threads: int,
    prior: Model | None = None,
    start: Mapping[int, Model] | None = None,
    search: dict[str, Any] | None = None,
    refit: bool = True,
) -> Trained:
    """Trains as the default protocol does. ``start`` and ``search`` are what a loop hands on between rounds."""
    with tempfile.TemporaryDirectory() as name:
        folder, keywords = _folder_of(name, sets), {"architecture": "auto", "seed": seeds[0]}
        for file, model in {
            "prior.txt": prior,
            **{initial_file(seed): each for seed, each in (start or {}).items()},
        }.items():
            if model:
                (folder / file).write_text(format_nep(model))
        (folder / "gnep.in").write_text(format_gnep_in(keywords | ({"prior": "prior.txt"} if prior else {})))
        request = {"format_version": 1, "seeds": list(seeds), "fit": True, "search": search}
        (folder / REQUEST_FILE).write_text(json.dumps(request | {"drop_outgrown": search is None}))
        search = train_committee(folder, "cpu", threads, None).get("search", search)
        members = _ranked(folder, seeds)
        if not refit:
            return Trained(members, next(iter(members.values())), search)

        files, best = {seed: f"{member_folder(seed)}/nep.txt" for seed in members}, next(iter(members))
        keywords |= {key: value for key, value in search["keywords"].items() if key not in ARCHITECTURE_KEYWORDS}
        last = {"seed": best, "initial_model": files[best], "refit": 1, "teachers": sorted(files.values())}
        (folder / "gnep.in").write_text(format_gnep_in(keywords | last))
        train(folder, device="cpu", threads=threads)
        return Trained(members, read_nep(folder / "nep.txt"), search)


def _folder_of(name: str, sets: Mapping[str, Sequence[Frame]]) -> Path:
    folder = Path(name)
    for split, frames in sets.items():
        write_extxyz(folder / f"{split}.xyz", frames)
    return folder


def _ranked(folder: Path, seeds: Sequence[int]) -> dict[int, Model]:
    results = {seed: json.loads((folder / member_folder(seed) / "result.json").read_text()) for seed in seeds}
    return {seed: read_nep(folder / member_folder(seed) / "nep.txt") for seed in best_first(results)}
