"""Carries out ``pygnep committee``: a search and the fits of a whole committee in one job.

The folder is that of ``pygnep train``, with a request beside it. Each member writes what ``pygnep train`` would, into a
folder of its own. One that fails does not stop the others.
"""

import json
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from pygnep.backends.choice import create_engine, default_threads, device_of
from pygnep.errors import DivergedError, GnepError, InputError
from pygnep.formats.nep_txt import read_nep
from pygnep.formats.text import read_text
from pygnep.frames import Frame, elements_of
from pygnep.model import Architecture, Model, cut_to_elements
from pygnep.training.defaults import default_model, for_model
from pygnep.training.fitting import side_by_side
from pygnep.training.inputs import Inputs, check_agreement, read_inputs
from pygnep.training.job import STAGE_FILE, Job, Listener, sets_of
from pygnep.training.labelled import LabelledSet
from pygnep.training.lockstep import run_epoch_together
from pygnep.training.search.record import needs_search
from pygnep.training.settings import TrainSettings
from pygnep.training.soundness import is_saturated_by

REQUEST_FILE = "committee.json"
"""It holds ``format_version``, and the job's ports ``seeds``, ``fit``, ``search`` and ``drop_outgrown``."""


def member_folder(seed: int) -> str:
    return f"seed_{seed}"


def initial_file(seed: int) -> str:
    return f"initial_{seed}.txt"


def member_start(
    seed: int, request: Mapping[str, Any], settings: TrainSettings, previous: Model | None, train: Sequence[Frame]
) -> tuple[Literal["previous", "prior", "scratch"], dict[str, Any]]:
    """Returns what a member starts from, and those of the search's keywords that hold for such a start.

    ``request`` has the keys of ``REQUEST_FILE``. ``previous`` is the member's potential of the round before. It is
    passed over if the search has outgrown it, or if the frames of ``train`` saturate its neurons.
    """
    search, seeds = request["search"], request["seeds"]
    if previous and not (search and request["drop_outgrown"] and _is_outgrown(previous, settings, search)):
        # A potential that lacks an element cannot be evaluated. The fit refuses it, with the cause.
        is_usable = set(elements_of(train)) <= set(previous.architecture.elements)
        if not (is_usable and is_saturated_by(previous, train)):
            return "previous", for_model(settings, search["keywords"]) if search else {}
    if search and (prior := search["prior"]):
        count = int(prior["alone"]) if len(seeds) == 1 else int(prior["share"] * len(seeds))
        if seed in seeds[:count]:
            return "prior", for_model(settings, search["keywords"], is_prior=True)
    return "scratch", dict(search["keywords"]) if search else {}


def _is_outgrown(model: Model, settings: TrainSettings, search: Mapping[str, Any]) -> bool:
    """Says whether a new search wants another architecture than the model's, or a pair term fitted to more frames."""
    chosen = TrainSettings(**settings.model_dump(exclude_unset=True) | search["keywords"])
    try:
        check_agreement(chosen, model.architecture, "")
    except InputError:
        return True
    return bool(chosen.zbl_fitted or search["prior"])


def train_committee(directory: Path, device: str, threads: int | None, max_seconds: float | None) -> dict[str, Any]:
    """Returns the content of result.json."""
    whole, threads = Job(directory, Listener()), threads or default_threads()
    whole.deadline = math.inf if max_seconds is None else whole.started + max_seconds
    with whole.failing(), threadpool_limits(1):
        request, inputs = json.loads(read_text(directory / REQUEST_FILE)), read_inputs(directory)
        if request["format_version"] != 1:
            raise InputError(f"{directory / REQUEST_FILE} is from a later release. Install that one on this computer.")
        # While it lives, this engine keeps other jobs from taking the card between two fits.
        engine = create_engine(inputs.architecture, device, 1)
        if request["search"] is None and needs_search(inputs.settings):
            request["search"] = whole.choose(inputs, device_of(engine, device), threads)
        if request["fit"]:
            whole.files.remove_own(STAGE_FILE)
            members = _members(whole, inputs, request)
            if engine.environment["device"] == "cuda":
                _fit_together(inputs.settings, members, device)
            else:
                _fit_side_by_side(inputs.settings, members, device, threads)
        whole.write_result()
    return whole.result


def _members(whole: Job, inputs: Inputs, request: Mapping[str, Any]) -> dict[Job, Inputs]:
    settings, train, members = inputs.settings, inputs.frames["train"], {}
    afresh = None if inputs.model is None else inputs
    for seed in request["seeds"]:
        path = whole.directory / initial_file(seed)
        previous = read_nep(path) if path.exists() else None
        start, keywords = member_start(seed, request, settings, previous, train)
        if previous and start == "previous":
            check_agreement(settings.model_copy(update={"initial_model": path.name}), previous.architecture, path)
            model = cut_to_elements(previous, settings.type or previous.architecture.elements)
            own = inputs.starting_from(model, path.name, keywords)
        elif inputs.prior and start == "prior":
            own = inputs.starting_from(inputs.prior, settings.prior or "", keywords)
        else:
            own = afresh = afresh or inputs.choosing(keywords if request["search"] else default_model(settings, train))
        job = Job(whole.directory / member_folder(seed), whole.listener)
        job.directory.mkdir(exist_ok=True)
        job.deadline, job.result["notices"] = whole.deadline, [*inputs.notices, *whole.result["notices"]]
        members[job] = replace(own, settings=own.settings_with({"seed": seed}))
    return members


def _by_architecture(members: Mapping[Job, Inputs]) -> list[list[Job]]:
    groups: dict[Architecture, list[Job]] = {}
    for job, inputs in members.items():
        groups.setdefault(inputs.architecture, []).append(job)
    return list(groups.values())


def _fit_side_by_side(asked: TrainSettings, members: Mapping[Job, Inputs], device: str, threads: int) -> None:
    """Fits the members in threads. Those of one architecture share their neighbour lists."""
    each = max(1, threads // len(members))
    sets: dict[Job, dict[str, LabelledSet]] = {}
    for group in _by_architecture(members):
        inputs = members[group[0]]
        sets |= dict.fromkeys(group, sets_of(inputs, create_engine(inputs.architecture, "cpu", 1)))

    def fit(job: Job) -> None:
        with suppress(GnepError), job.failing():
            job.started = time.monotonic()
            job.start(asked, members[job], create_engine(members[job].architecture, device, each), sets[job])
            job.fit()

    side_by_side(fit, members, threads)


def _fit_together(asked: TrainSettings, members: Mapping[Job, Inputs], device: str) -> None:
    """Fits the members on a GPU. Those of one architecture share their neighbour lists and each kernel launch."""
    for group in _by_architecture(members):
        engine = create_engine(members[group[0]].architecture, device)
        sets, running = sets_of(members[group[0]], engine), []
        for job in group:
            with suppress(GnepError), job.failing():
                job.started = time.monotonic()
                job.start(asked, members[job], engine, sets)
                running.append(job)
        while running:
            epochs, failure = {job: job.trainer.epoch for job in running}, None
            try:
                run_epoch_together([job.trainer for job in running])
            except DivergedError as error:
                failure = error
            ended, running = running, []
            for job in ended:
                with suppress(GnepError), job.failing():
                    if job.goes_on(failure if job.trainer.epoch == epochs[job] else None):
                        running.append(job)
