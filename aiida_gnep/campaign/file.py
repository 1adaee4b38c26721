"""Reads a campaign file, with messages that name the line of a mistake."""

import logging
import os
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiida_gnep.calculations.ports import problem_of
from aiida_gnep.calculations.train import check_parameters
from aiida_gnep.campaign.schema import CampaignSettings, ComputeBlock
from aiida_gnep.campaign.yaml_file import YamlFile
from pygnep.errors import InputError, suggestion
from pygnep.formats.settings import DECIMAL_COMMA, Location
from pygnep.formats.text import UNREADABLE, unreadable_notice
from pygnep.training.settings import TrainSettings
from pygnep.validation.table import CASE_CHECKS

_PATH_KEYS = frozenset(
    {"train", "validation", "test", "initial_model", "prior", "calculator"}
    | {"structure", "structures", "crystals", "reference"}
    | set(CASE_CHECKS)
)
_TEXT_KEYS = _PATH_KEYS | {"name", "dataset", "code", "gpumd", "potential_family", "account", "queue_name", "qos"}
_TEXT_KEYS |= {"type", "version"}  # The element No is not false, and 2024.10 is not 2024.1.
_CASE_SENSITIVE_BLOCKS = frozenset({"environment_variables", "parameters"})


@dataclass(frozen=True)
class Campaign:
    settings: CampaignSettings
    folder: Path
    """Relative paths start in this folder."""
    place: Callable[[Location], str]

    @contextmanager
    def at(self, *location: str | int) -> Iterator[None]:
        """Puts the place of a setting before any InputError."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place(location)}: {error}") from None


def read_campaign(path: Path) -> Campaign:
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
    return parse_campaign({"name": path.stem, **content}, path.parent, file.place)


def parse_campaign(content: Mapping[str, Any], folder: Path, place: Callable[[Location], str]) -> Campaign:
    """Checks everything that can be checked without opening another file."""
    blocks = {key: _with_paths_mended(value, key, folder) for key, value in content.items() if value is not None}
    settings = CampaignSettings.parse(blocks, place)
    if isinstance(settings.training.seeds, list) and settings.training.seed is not None:
        raise InputError(
            f"{place(('training', 'seed'))}: seed is the first of a count of seeds. With a list, remove it."
        )
    _check_keywords(settings.training.keywords, place)
    if settings.active_learning is not None:
        _check_loop(settings, place)
    return Campaign(settings, folder, place)


def _check_loop(settings: CampaignSettings, place: Callable[[Location], str]) -> None:
    if settings.reference is None:
        raise InputError(
            f"{place(('active_learning',))}: the frames that the loop picks need labels. "
            "Add a reference block, such as reference: {engine: cp2k}."
        )
    seeds = settings.training.seeds
    if (len(seeds) if isinstance(seeds, list) else seeds) == 1:
        raise InputError(f"{place(('training', 'seeds'))}: active learning compares seeds. Give two or more.")


def _with_paths_mended(value: Any, key: str, folder: Path) -> Any:
    """Returns paths as the file system knows them, though typed with ~, backslashes or decomposed accents."""
    if isinstance(value, Mapping):
        return {name: _with_paths_mended(item, name, folder) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_paths_mended(item, key, folder) for item in value]
    if key not in _PATH_KEYS or not isinstance(value, str | Path):
        return value
    # os.path, unlike Path, takes a name that is too long, or the home of an unknown user, without raising.
    plain = os.path.expanduser(str(value).replace("\\", "/"))  # noqa: PTH111
    spellings = (str(value), *(unicodedata.normalize(form, plain) for form in ("NFC", "NFD")), plain)
    return next((name for name in spellings if os.path.exists(folder / name)), str(value))  # noqa: PTH110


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
