"""These are short ways to declare, check and fill the ports of a process."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from aiida import orm
from aiida.engine import Process, ProcessBuilder

from aiida_gnep.internals import update_builder
from pygnep.errors import InputError
from pygnep.formats.settings import Settings


def value_input(spec: Any, name: str, default: Any, help: str | None = None, validator: Any = None) -> None:
    """Declares a port for a node of the default's type."""
    kind = {bool: orm.Bool, int: orm.Int, float: orm.Float, str: orm.Str, dict: orm.Dict}[type(default)]
    spec.input(name, valid_type=kind, default=lambda: kind(default), help=help, validator=validator)


def problem_of(check: Callable[..., object], *arguments: Any) -> str | None:
    """Returns the message of the InputError that a check raises, which is what a validator returns."""
    try:
        check(*arguments)
    except InputError as error:
        return str(error)
    return None


def settings_validator(model: type[Settings]) -> Callable[[orm.Dict, Any], str | None]:
    return lambda settings, _: problem_of(model.parse, settings.get_dict(), "settings")


def key_validator(model: type[Settings]) -> Callable[[orm.List | orm.BaseType, Any], str | None]:
    """Returns a validator that holds a port to the limits of the model's field of the same name."""

    def validate(node: orm.List | orm.BaseType, port: Any) -> str | None:
        value = node.get_list() if isinstance(node, orm.List) else node.value
        return problem_of(model.parse, {port.name: value}, "inputs")

    return validate


def validate_cap(cap: orm.Int, _: Any) -> str | None:
    return None if cap.value >= 1 else "max_concurrent must be 1 or more."


def builder_with(process: type[Process], inputs: Mapping[str, Any], **more: Any) -> ProcessBuilder:
    """Returns the process's builder with these inputs, leaving out any that is None."""
    builder = process.get_builder()
    update_builder(builder, {name: value for name, value in {**inputs, **more}.items() if value is not None})
    return builder


def link_label(name: str, taken: Collection[str]) -> str:
    """Returns the name in a form that AiiDA takes as a link label, and that is not yet taken."""
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", name))
    stem = stem if stem[:1].isalpha() else f"case_{stem}".rstrip("_")
    return next(label for label in (stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 2))) if label not in taken)
