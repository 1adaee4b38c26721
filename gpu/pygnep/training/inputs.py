"""Reads and checks everything in a training folder, before any work starts."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pygnep.errors import InputError
from pygnep.formats.extxyz.files import load_extxyz
from pygnep.formats.nep_txt import flexible_zbl, read_nep
from pygnep.formats.reading import ReadOptions
from pygnep.formats.text import existing, parse_float, read_text
from pygnep.frames import Frame, elements_of
from pygnep.inspection.conventions import as_warning, doubts
from pygnep.inspection.geometry import first_occurrences
from pygnep.inspection.soundness import Source, require_sound
from pygnep.model import MOST_FLEXIBLE_ZBL_ELEMENTS, Architecture, Model, cut_to_elements
from pygnep.training.defaults import architecture_of, for_model
from pygnep.training.gnep_in import open_end_notice, read_gnep_in, read_nep_in
from pygnep.training.settings import TrainSettings
from pygnep.training.splitting import choose_held_out, frames_to_fit

CHECKED_FILE = "labels.checked"
"""A workflow puts this file beside labels of one known level of theory, whose units need no check."""

_FIELDS_OF_KEYWORD = {
    "cutoff": ("cutoff_radial", "cutoff_angular"),
    "n_max": ("n_max",),
    "basis_size": ("basis_size",),
    "l_max": ("l_max", "many_body"),
    "neuron": ("neurons",),
    "zbl": ("zbl",),
}


@dataclass
class Inputs:
    settings: TrainSettings
    architecture: Architecture
    frames: dict[str, list[Frame]]
    """The keys are 'train', and 'validation' and 'test' where there are such frames."""
    model: Model | None
    """This is the model to fine-tune or, in prediction mode, to evaluate."""
    notices: list[str]
    fingerprint: str
    """It changes with the data and with the keywords that are set, but not with comments or the folder's name."""
    prior: Model | None = None
    teachers: list[Model] = field(default_factory=list)

    def settings_with(self, keywords: Mapping[str, Any]) -> TrainSettings:
        return TrainSettings(**self.settings.model_dump(exclude_unset=True) | dict(keywords))

    def choosing(
        self, keywords: Mapping[str, Any], from_prior: bool = False, train: Sequence[Frame] | None = None
    ) -> "Inputs":
        """Returns the inputs with a search's keywords. A pair term is fitted to ``train``, or the training set."""
        if from_prior:
            assert self.prior is not None
            return self.starting_from(self.prior, self.settings.prior or "", for_model(self.settings, keywords, True))
        settings = self.settings_with(keywords)
        architecture = architecture_of(settings, self.architecture.elements)
        if self.settings.zbl:
            architecture = replace(architecture, zbl=self.architecture.zbl)  # which may be from zbl.in
        if settings.zbl_fitted:
            from pygnep.training.pair_term import with_pair_term

            architecture = with_pair_term(architecture, train or self.frames["train"])
        return replace(self, settings=settings, architecture=architecture)

    def starting_from(self, model: Model, name: str, keywords: Mapping[str, Any]) -> "Inputs":
        settings = self.settings_with({**keywords, "initial_model": name, "prior": None})
        return replace(self, settings=settings, architecture=model.architecture, model=model)


def read_inputs(directory: Path) -> Inputs:
    notices: list[str] = []
    source, settings = _read_settings(directory, notices)
    notices += filter(None, [open_end_notice(source)])
    model_path = _model_path(directory, source, settings)
    model = read_nep(model_path) if model_path else None
    if model and not settings.prediction:
        check_agreement(settings, model.architecture, source)
        model = cut_to_elements(model, settings.type or model.architecture.elements)

    paths = {"train": existing(directory / "train.xyz") or directory / "train.xyz"}
    if not settings.prediction:
        paths |= {name: path for name in ("validation", "test") if (path := existing(directory / f"{name}.xyz"))}
    readings = {name: load_extxyz(path, ReadOptions()) for name, path in paths.items()}
    frames = {name: reading.frames for name, reading in readings.items()}
    notices += [remark for reading in readings.values() for remark in reading.remarks()]
    files = [*paths.values(), *([model_path] if model_path else [])]

    if model:
        architecture = model.architecture
        present = elements_of(frames["train"])
        if not (settings.prediction or settings.type) and set(present) < set(architecture.elements):
            notices.append(
                f"The potential keeps all {len(architecture.elements)} elements of {settings.initial_model}. With "
                f"'type {len(present)} {' '.join(present)}' it has only those of the data, and trains faster."
            )
    else:
        architecture = architecture_of(settings, settings.type or elements_of(frames["train"]))
        if settings.zbl and (directory / "zbl.in").exists():
            files.append(directory / "zbl.in")
            architecture = _with_flexible_zbl(architecture, files[-1])
            notices.append("ZBL takes its flexible form from zbl.in.")
    others = {}
    if not settings.prediction:
        if (
            problem := architecture.problem()
            or architecture.gpumd_problem()
            or pair_term_problem(settings, architecture)
        ):
            raise InputError(f"{source}: {problem}.")
        for name in filter(None, (settings.prior, *settings.teachers)):
            files.append(_kept_apart(directory, source, name))
            others[name] = _cut(read_nep(files[-1]), architecture.elements, source, name)
        if settings.prior:
            check_agreement(settings, others[settings.prior].architecture, source)
        _check_frames(frames, architecture, source, trained_before=model is not None)
        virials = settings.lambda_v > 0
        if not (directory / CHECKED_FILE).exists():
            require_sound([Source(str(path), frames[name], path) for name, path in paths.items()], virials=virials)
        for name, part in frames.items():
            for doubt in doubts(part, virials=virials):
                notices.append(f"{paths[name].name}: {as_warning(part, *doubt)['message']}")
        frames = _to_fit(frames, notices)
        _hold_out(frames, settings, notices)
        if settings.patience and "validation" not in frames:
            raise InputError(
                f"{source}: 'patience' needs validation frames. Add validation.xyz or validation_fraction."
            )
        if settings.max_cost and not (settings.is_automatic or settings.prior):
            notices.append("max_cost has no effect, since without 'architecture auto' no model is chosen.")
        if settings.lambda_v and all(frame.virial is None for frame in frames["train"]):
            notices.append("No training frame has a virial or a stress, so the potential's stress is not fitted.")

    digest = hashlib.sha256(settings.model_dump_json(exclude_unset=True).encode())
    for path in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    prior, teachers = others.get(settings.prior or ""), [others[name] for name in settings.teachers if others]
    return Inputs(settings, architecture, frames, model, notices, digest.hexdigest(), prior, teachers)


def pair_term_problem(settings: TrainSettings, architecture: Architecture) -> str | None:
    if settings.zbl_fitted and not settings.initial_model and len(architecture.elements) > MOST_FLEXIBLE_ZBL_ELEMENTS:
        return f"GPUMD allows zbl_fitted for up to {MOST_FLEXIBLE_ZBL_ELEMENTS} elements; write 'zbl 2' in its place"
    return None


def _cut(model: Model, elements: Sequence[str], source: Path, name: str) -> Model:
    if missing := [element for element in elements if element not in model.architecture.elements]:
        raise InputError(
            f"{source}: {name} has no {', '.join(missing)}. Use a potential with every element of the data."
        )
    return cut_to_elements(model, elements)


def _read_settings(directory: Path, notices: list[str]) -> tuple[Path, TrainSettings]:
    if (path := directory / "gnep.in").exists():
        return path, read_gnep_in(path)
    if (path := directory / "nep.in").exists():
        settings, notice = read_nep_in(path)
        notices.append(notice)
        return path, settings
    raise InputError(f"{directory} has no gnep.in or nep.in. Write one; a line such as 'cutoff 6 5' is enough.")


def _model_path(directory: Path, source: Path, settings: TrainSettings) -> Path | None:
    if settings.prediction:
        return directory / "nep.txt"
    return _kept_apart(directory, source, settings.initial_model) if settings.initial_model else None


def _kept_apart(directory: Path, source: Path, name: str) -> Path:
    path = directory / name
    if path.resolve() in ((directory / own).resolve() for own in ("nep.txt", "nep.previous.txt")):
        raise InputError(f"{source}: training overwrites {path.name}. Give that potential another name.")
    return path


def check_agreement(settings: TrainSettings, architecture: Architecture, source: str | Path) -> None:
    """Refuses keywords that contradict the architecture of the initial model. 'type' may pick some of its elements."""
    model = settings.initial_model or settings.prior
    if missing := [element for element in settings.type if element not in architecture.elements]:
        raise InputError(
            f"{source}: 'type' differs from {model}, which has no {', '.join(missing)}. "
            "List some of its elements, or start from another model."
        )
    architecture = architecture.for_elements(settings.type or architecture.elements)
    asked = architecture_of(settings, architecture.elements)
    for keyword, names in _FIELDS_OF_KEYWORD.items():
        if keyword in settings.model_fields_set and any(getattr(asked, n) != getattr(architecture, n) for n in names):
            raise InputError(
                f"{source}: '{keyword}' differs from {model}, whose architecture cannot change. Remove the keyword."
            )


def _with_flexible_zbl(architecture: Architecture, path: Path) -> Architecture:
    table = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            table += [parse_float(word) for word in line.partition("#")[0].split()]
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    types = len(architecture.elements)
    if len(table) != 5 * types * (types + 1):
        raise InputError(f"{path} has {len(table)} numbers. Give ten for each of the {types * (types + 1) // 2} pairs.")
    if max(table[1::10]) > min(architecture.cutoff_angular):
        raise InputError(f"{path}: an outer radius exceeds the angular cutoff. Lower it, or raise the cutoff.")
    return replace(architecture, zbl=flexible_zbl(table, str(path)))


def _check_frames(
    frames: dict[str, list[Frame]], architecture: Architecture, source: Path, trained_before: bool
) -> None:
    for frame in (frame for part in frames.values() for frame in part):
        if frame.energy is None or frame.forces is None:
            raise InputError(
                f"{frame.origin} has no {'energy' if frame.energy is None else 'forces'}. Label or remove the frame; "
                "if the label is under another key, 'pygnep convert' can be told its name."
            )
        architecture.types_of(frame.numbers, frame.origin)
    absent = sorted(set(architecture.elements) - set(elements_of(frames["train"])))
    if absent and not trained_before:
        raise InputError(
            f"{source}: no training frame has {' or '.join(absent)}, whose network would stay random. "
            "Add such frames, or take it out of 'type'."
        )


def _to_fit(frames: dict[str, list[Frame]], notices: list[str]) -> dict[str, list[Frame]]:
    train, test = frames["train"], frames.get("test", [])
    # Early versions of GPUMD demand a test.xyz, for which people copy their train.xyz.
    if len(test) >= len(train) and (first_occurrences([*test, *train]) < len(test)).all():
        notices.append("test.xyz holds every frame of train.xyz, so it is no test, and is not used.")
        frames = {name: part for name, part in frames.items() if name != "test"}
    frames, copies = frames_to_fit(frames)
    notices += copies
    return frames


def _hold_out(frames: dict[str, list[Frame]], settings: TrainSettings, notices: list[str]) -> None:
    if not settings.validation_fraction:
        return
    if "validation" in frames:
        notices.append("validation_fraction is not used, since there is a validation.xyz.")
    # The split does not follow the seed, so that runs with different seeds can be compared on it.
    elif held := set(choose_held_out(frames["train"], settings.validation_fraction, 0, settings.is_automatic)):
        frames["validation"] = [frame for index, frame in enumerate(frames["train"]) if index in held]
        frames["train"] = [frame for index, frame in enumerate(frames["train"]) if index not in held]
    else:
        notices.append("The training set has no frame to spare for validation.")
