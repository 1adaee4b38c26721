"""Writes the manual's tables of keys, commands and exit codes from the code. Run it with ``make docs``.

A table follows a marker ``<!-- generated: NAME -->``. A key's meaning is the docstring of its pydantic field, and its
default is the field's or the protocol's. Commands and options are described by click.
"""

import ast
import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args

import click
from aiida.engine import BaseRestartWorkChain
from pydantic import BaseModel

from aiida_gnep.campaign.schema import CampaignSettings
from aiida_gnep.engines import ENGINES
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.protocols import PROTOCOLS, load_protocol
from pygnep.simulation.job import Job
from pygnep.training.defaults import tuned_defaults
from pygnep.training.settings import TrainSettings
from pygnep.validation.table import CASE_CHECKS

DOCS = Path(__file__).resolve().parents[1] / "docs"
MARKED_TABLE = re.compile(r"^<!-- generated: (.+?) -->\n(?:\|.*\n)*", re.MULTILINE)

# The product writes these keys itself.
_INTERNAL = {"format_version", "spin_reason", "spin_in_molecules"}
_DEFAULT_PROTOCOL = CampaignSettings().protocol

Model = type[BaseModel]


@dataclass(frozen=True)
class Keys:
    """The keys of a settings model that one table lists."""

    model: Model
    presets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The values that replace the fields' defaults, by protocol or recipe. The first of these is the usual one."""
    without: Iterable[str] = ()

    @property
    def names(self) -> list[str]:
        """The keys in the order of the fields, but with the required ones first."""
        names = [name for name in self.model.model_fields if name not in {*_INTERNAL, *self.without}]
        return sorted(names, key=lambda name: self.default(name).startswith("required"), reverse=True)

    def default(self, name: str) -> str:
        """Returns the usual default as text, followed by those that differ from it."""
        info = self.model.model_fields[name]
        own = "required" if info.is_required() else _as_text(info.get_default(call_default_factory=True))
        texts = {preset: _as_text(values[name]) if name in values else own for preset, values in self.presets.items()}
        usual = next(iter(texts.values()), own)
        others = ", ".join(f"`{preset}`: {text or 'none'}" for preset, text in texts.items() if text != usual)
        return f"{usual} ({others})".strip() if others else usual

    def meaning(self, name: str) -> str:
        """Returns the field's description, or else its docstring in the nearest class that has one."""
        docstrings = (_field_docstrings(base).get(name) for base in self.model.__mro__)
        if not (text := self.model.model_fields[name].description or next(filter(None, docstrings), None)):
            raise ValueError(f"The field {self.model.__name__}.{name} needs a docstring, for the manual.")
        return " ".join(text.replace("``", "`").split())


@cache
def _field_docstrings(model: type) -> dict[str, str]:
    # pydantic's use_attribute_docstrings would parse the source at every start of the product.
    if not vars(model).get("__annotations__") or not issubclass(model, BaseModel):
        return {}
    try:
        body = ast.parse(inspect.getsource(model)).body[0].body
    except (OSError, TypeError):  # A model that create_model made has no source.
        return {}
    return {
        line.target.id: following.value.value
        for line, following in pairwise(body)
        if isinstance(line, ast.AnnAssign) and isinstance(following, ast.Expr)
    }


def _as_text(value: Any) -> str:
    """Returns a default as users write it. A block of settings and an empty value give no text."""
    match value:
        case bool():
            return str(value).lower()
        case int() | float():
            return f"{value:g}".replace("e-0", "e-")
        case str() if value:
            return f"`{value}`"
        case [str(), *_]:
            return ", ".join(map(_as_text, value))
        case [_, *_]:
            return " ".join(map(_as_text, value))
    return ""


def _block(model: Model, *path: str) -> Model:
    """Returns the model of the block, or of the list's entries, that these keys lead to."""
    for name in path:
        annotation = model.model_fields[name].annotation
        while not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
            annotation = get_args(annotation)[0]
        model = annotation
    return model


def _by_protocol(values: Callable[[str], Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    return {protocol: values(protocol) for protocol in (_DEFAULT_PROTOCOL, *PROTOCOLS)}


def _check_keys(kind: str, model: Model) -> Keys:
    return Keys(model, _by_protocol(lambda protocol: load_protocol("validation", protocol).get(kind, {})))


def _engine_keys(engine: str) -> Keys:
    presets = _by_protocol(lambda protocol: resolve_settings(engine, protocol).model_dump())
    return Keys(type(resolve_settings(engine)), presets, without=["engine"])


@cache
def key_tables() -> dict[str, Keys]:
    """Returns the tables of keys by the names that their markers use."""
    validation = _block(CampaignSettings, "validation")
    committee = _by_protocol(lambda protocol: load_protocol("committee", protocol))
    one_job = {protocol: {"one_job": values["one_job"]} for protocol, values in committee.items()}
    md = _by_protocol(lambda protocol: resolve_settings("cp2k", protocol).md.model_dump())
    # The tuned batch and number of epochs follow from the data.
    recipes = {"tuned": tuned_defaults(TrainSettings()) | {"batch": None, "epoch": None}, "paper": {}}
    blocks = ("data", "reference", "active_learning", "order_sites")
    return {
        "campaign": Keys(CampaignSettings),
        **{name: Keys(_block(CampaignSettings, name)) for name in blocks},
        "training": Keys(_block(CampaignSettings, "training"), committee),
        "compute": Keys(_block(CampaignSettings, "compute"), one_job),
        "budget": Keys(_block(CampaignSettings, "reference", "budget")),
        "crystals": Keys(_block(CampaignSettings, "reference", "crystals")),
        **{engine: _engine_keys(engine) for engine in ENGINES},
        "md": Keys(type(resolve_settings("cp2k").md), md),
        "gnep.in": Keys(TrainSettings, recipes),
        "validation": Keys(validation, without=CASE_CHECKS),
        "case": Keys(_block(validation, "eos"), without=CASE_CHECKS["eos"].settings.model_fields),
        **{kind: _check_keys(kind, check.settings) for kind, check in CASE_CHECKS.items()},
        "stability": _check_keys("stability", _block(validation, "stability")),
        "tolerances": Keys(_block(validation, "tolerances")),
        "job": Keys(Job),
        "run": Keys(_block(Job, "runs")),
        "stage": Keys(_block(Job, "runs", "stages")),
        "d3": Keys(_block(Job, "d3")),
    }


def commands() -> dict[str, click.Command]:
    """Returns the commands that users see, by names such as ``pygnep train``."""
    found = {}
    for program in ("aiida-gnep", "pygnep"):
        (point,) = entry_points(group="console_scripts", name=program)
        group = point.load()
        found |= {f"{program} {name}": group.get_command(None, name) for name in group.list_commands(None)}
    return {name: command for name, command in found.items() if not command.hidden}


def _flags(command: click.Command) -> dict[str, click.Option]:
    options = [each for each in command.params if isinstance(each, click.Option) and not each.hidden]
    return {max(option.opts, key=len): option for option in options}


def _command_rows() -> list[list[str]]:
    rows = [["Command", "What it does", "Options"]]
    reading = _reading_options()
    for name, command in commands().items():
        usage = " ".join([name, *command.collect_usage_pieces(click.Context(command))[1:]])
        flags = _flags(command)
        listed = [f"`{flag}`" for flag in flags]
        if reading.keys() <= flags.keys():
            listed = [f"`{flag}`" for flag in flags if flag not in reading] + ["those for reading"]
        rows.append([f"`{usage}`", command.get_short_help_str(limit=200), ", ".join(listed)])
    return rows


def _reading_options() -> dict[str, click.Option]:
    convert, inspect_ = (_flags(commands()[f"pygnep {name}"]) for name in ("convert", "inspect"))
    return {flag: option for flag, option in convert.items() if flag in inspect_}


def _reading_rows() -> list[list[str]]:
    rows = [["Option", "Meaning"]]
    for flag, option in _reading_options().items():
        choices = "\\|".join(getattr(option.type, "choices", ()))
        rows.append([f"`{flag} {choices or option.metavar}`", option.help])
    return rows


def _work_chain_code_rows() -> list[list[str]]:
    """Returns a row for each group of WorkChains with the same exit codes, leaving out those of AiiDA itself."""
    groups = defaultdict(list)
    for point in sorted(entry_points(group="aiida.workflows"), key=lambda point: point.name):
        if point.name.startswith("gnep."):
            codes = point.load().exit_codes
            own = sorted(
                (codes[label].status, label) for label in codes if label not in BaseRestartWorkChain.exit_codes
            )
            groups[", ".join(f"{status} `{label}`" for status, label in own)].append(f"`{point.name}`")
    return [["Entry point", "Codes"], *([", ".join(names), codes] for codes, names in groups.items())]


def _key_rows(keys: Keys, earlier: list[list[str]]) -> list[list[str]]:
    """Returns a table's rows. Keys whose rows an earlier table of the page has are only named."""
    rows = [[f"`{name}`", keys.default(name), keys.meaning(name)] for name in keys.names]
    new = [row for row in rows if row not in earlier]
    if repeated := [row[0] for row in rows if row in earlier]:
        new.append([", ".join(repeated), "", "As above."])
    earlier += rows
    return [["Key", "Default", "Meaning"], *new]


OTHER_TABLES = {"commands": _command_rows, "reading options": _reading_rows, "WorkChain codes": _work_chain_code_rows}


def with_current_tables(text: str) -> str:
    """Returns the text of a page with each marked table written afresh."""
    keys, earlier = key_tables(), []

    def table(marker: re.Match[str]) -> str:
        name = marker[1]
        header, *rows = OTHER_TABLES[name]() if name in OTHER_TABLES else _key_rows(keys[name], earlier)
        lines = [f"| {' | '.join(row)} |".replace("|  |", "| |") for row in (header, *rows)]
        lines.insert(1, "|---" * len(header) + "|")
        return "\n".join([f"<!-- generated: {name} -->", *lines, ""])

    return MARKED_TABLE.sub(table, text)


if __name__ == "__main__":
    for page in sorted(DOCS.rglob("*.md")):
        old = page.read_text(encoding="utf-8")
        if (new := with_current_tables(old)) != old:
            page.write_text(new, encoding="utf-8")
            print(f"Updated {page.relative_to(DOCS.parent)}")
