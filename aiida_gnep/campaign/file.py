"""Reads a campaign file, with messages that name the line of a mistake."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.calculations.md_engines import MD_ENGINES
from aiida_gnep.calculations.ports import problem_of
from aiida_gnep.calculations.train import check_parameters
from aiida_gnep.campaign.inheritance import continued_content, restates
from aiida_gnep.campaign.schema import CampaignSettings, ComputeBlock
from aiida_gnep.campaign.yaml_file import YamlFile
from aiida_gnep.workflows.drafts import Drafts
from pygnep.errors import InputError, suggestion
from pygnep.formats.settings import DECIMAL_COMMA, Location
from pygnep.formats.text import UNREADABLE, unreadable_notice
from pygnep.training.settings import TrainSettings
from pygnep.validation.table import CASE_CHECKS

_TEXT_KEYS = frozenset(
    {"train", "validation", "test", "initial_model", "prior", "calculator", "structure", "structures", "crystals"}
    | {"reference", "name", "dataset", "code", "potential_family", "account", "queue_name", "qos"}
    | {"potential", "node", "group"}
    | {"type", "version"}  # The element No is not false, and 2024.10 is not 2024.1.
    | {*CASE_CHECKS, *MD_ENGINES}
)
_CASE_SENSITIVE_BLOCKS = frozenset({"environment_variables", "parameters"})


@dataclass(frozen=True)
class Campaign:
    """A campaign's settings come with the way to read its files, and with the place of each setting for messages."""

    settings: CampaignSettings
    drafts: Drafts
    place: Callable[[Location], str]

    @contextmanager
    def at(self, *location: str | int) -> Iterator[None]:
        """Puts the place of a setting before any InputError."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place(location)}: {error}") from None


def read_campaign(path: Path, earlier: orm.ProcessNode | None = None) -> Campaign:
    """Reads a campaign file. If it continues ``earlier``, it needs only the keys that change."""
    file = YamlFile(path, _TEXT_KEYS, _CASE_SENSITIVE_BLOCKS)
    content = file.load()
    if not isinstance(content, dict):
        raise InputError(f"{path}: this is not a campaign file. It needs at least a line 'data: {{train: train.xyz}}'.")
    if UNREADABLE in str(content):
        logging.getLogger(__name__).warning(unreadable_notice(path))
        if UNREADABLE in str(content.get("name")):
            del content["name"]
    if "active_learning" in content:
        # An empty block would otherwise run a campaign with no loop, and say nothing.
        content["active_learning"] = content["active_learning"] or {}
    named = {"name": path.stem, **content}
    if earlier is None:
        return parse_campaign(named, path.parent, file.place)
    try:
        own = CampaignSettings.parse({key: value for key, value in named.items() if value is not None}, file.place)
        is_whole = restates(own, earlier)
    except InputError:
        is_whole = False
    content = continued_content(earlier, named if is_whole else content, None, is_whole)
    return parse_campaign(content, path.parent, file.place)


def unchanged_campaign(earlier: orm.ProcessNode) -> Campaign:
    """Returns the campaign that continues ``earlier`` with the same settings."""
    return parse_campaign(continued_content(earlier, {}, None), Path(), lambda _: f"Campaign {earlier.pk}")


def parse_campaign(content: Mapping[str, Any], folder: Path, place: Callable[[Location], str]) -> Campaign:
    """Checks everything that can be checked without opening another file."""
    settings = CampaignSettings.parse({key: value for key, value in content.items() if value is not None}, place)
    _check_keywords(settings.training.keywords, place)
    if conflict := next(_conflicts(settings), None):
        raise InputError(f"{place(conflict[0])}: {conflict[1]}")
    return Campaign(settings, Drafts(folder, settings.read_options), place)


def _conflicts(settings: CampaignSettings) -> Iterator[tuple[Location, str]]:
    """Yields the location and the message of each key that does not go with another."""
    training, seeds = settings.training, settings.training.seeds
    data = settings.data
    if settings.potential and (data.train or data.validation or data.test or settings.active_learning):
        fix = "Remove data and active_learning or, to fine-tune it, give it as training: {initial_model: ...}."
        yield ("potential",), f"potential is only judged, and nothing is trained. {fix}"
    if isinstance(seeds, list) and training.seed is not None:
        yield ("training", "seed"), "seed is the first of a count of seeds. With a list, remove it."
    holds_out = training.validation_fraction != 0 or settings.data.validation
    if check_parameters(training.keywords).get("patience") and not holds_out:
        yield ("training", "patience"), "patience needs validation frames. Remove it, or validation_fraction: 0."
    if training.initial_model and training.prior:
        yield ("training", "prior"), "initial_model is always used, and prior only if it measures better. Keep one."
    if training.distil and training.refit is False:
        yield ("training", "distil"), "distil is a part of the refit. Remove one of them."
    if settings.active_learning and not settings.reference:
        fix = "Add a reference block, such as reference: {engine: cp2k}."
        yield ("active_learning",), f"the frames that the loop picks need labels. {fix}"
    if settings.active_learning and (len(seeds) if isinstance(seeds, list) else seeds) == 1:
        yield ("training", "seeds"), "active learning compares seeds. Give two or more."


def _check_keywords(keywords: dict[str, Any], place: Callable[[Location], str]) -> None:
    for keyword in keywords:
        where = place(("training", keyword))
        if keyword in ComputeBlock.model_fields:
            raise InputError(f"{where}: '{keyword}' belongs in the compute block. Move it there.")
        if isinstance(value := keywords[keyword], str) and DECIMAL_COMMA.search(value):
            raise InputError(
                f"{where}: {keyword}: {value!r} has a comma. Write a decimal point, and lists in [brackets]."
            )
        if keyword in CampaignSettings.model_fields:
            raise InputError(f"{where}: '{keyword}' does not belong inside training. Remove its indentation.")
        if keyword not in TrainSettings.model_fields and (hint := suggestion(keyword, ("seeds", "split_seed"))):
            raise InputError(f"{where}: unknown keyword '{keyword}'.{hint}")
    if problem := problem_of(check_parameters, keywords):
        # The keyword to blame is the one without which the problem changes.
        others = ((key, {name: value for name, value in keywords.items() if name != key}) for key in keywords)
        blamed = next((key for key, rest in others if problem_of(check_parameters, rest) != problem), "")
        check_parameters(keywords, place(("training", blamed)))
