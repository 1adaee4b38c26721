"""Checks the settings that users write, with messages that name the key."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from pygnep.errors import InputError, suggestion

Location = tuple[str | int, ...]
"""A location is the keys and list indices that lead to a value."""
Seed = Annotated[int, Field(ge=0, lt=2**31)]
DECIMAL_COMMA = re.compile(r"\d,\d")


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


Word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
OneOrMore = BeforeValidator(as_list)


def _has_truth_as_number(given: Any, result: Any) -> bool:
    if isinstance(result, dict) and isinstance(given, Mapping):
        given, result = list(given.values()), list(result.values())
    if isinstance(result, list | tuple):
        items = given if isinstance(given, list | tuple | np.ndarray) else [given]
        return any(map(_has_truth_as_number, items, result))
    return isinstance(given, bool | np.bool_) and type(result) in (int, float)


class Settings(BaseModel):
    """This base of all settings refuses unknown keys, and a number that is not finite or is given as yes or no."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="wrap")
    @classmethod
    def _truth_is_no_number(cls, value: Any, handler: Callable[[Any], Any]) -> Any:
        """Refuses a boolean for a number.

        A field that takes both converts it in a ``field_validator`` that runs before.
        """
        result = handler(value)
        if _has_truth_as_number(value, result):
            raise ValueError("give a number, not yes, no, on, off, true or false")
        return result

    @classmethod
    def parse(cls, mapping: Mapping[str, Any], source: str | Callable[[Location], str]) -> Self:
        """Returns the settings, or raises an InputError about the first mistake in ``mapping``.

        The message starts with ``source``, which is a name, or a function that gives the place of a value in its file.
        """
        try:
            return cls.model_validate(mapping)
        except ValidationError as error:
            # A misspelt key also makes a required one go missing, so it is reported first.
            problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        place = source(problem["loc"]) if callable(source) else source
        # Where there is a line to point to, an index would only be in the way.
        key = ".".join(str(part) for part in problem["loc"] if isinstance(part, str) or not callable(source))
        if problem["type"] == "extra_forbidden":
            known = _keys_at(cls, problem["loc"][:-1])
            hint = suggestion(str(problem["loc"][-1]), known) or f" The keys here are {', '.join(known)}."
            raise InputError(f"{place}: unknown key '{key}'.{hint}")
        raise InputError(f"{place}: {_explain(key, problem)}.")


def _explain(key: str, problem: Mapping[str, Any]) -> str:
    kind, given = problem["type"], problem["input"]
    if kind == "missing" or (kind == "too_short" and not given):
        return f"{key} is missing. Add it"
    if kind in ("model_type", "dict_type"):
        if not isinstance(given, str | int | float | list | None):  # No file holds such a value.
            return f"{key or 'it'} takes a dictionary, not a value of the type {type(given).__name__}"
        return f"{key or 'it'} takes 'key: value' pairs, indented below it or within braces"
    message = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if kind == "too_short":
        message = f"expected {problem['ctx']['min_length']} values"
    elif kind == "too_long":
        message = f"expected at most {problem['ctx']['max_length']} values"
    elif isinstance(given, list) and len(given) != 1 and kind in ("int_type", "float_type", "string_type"):
        message = f"expected one value, not {len(given)}"
    elif message.startswith("Input should"):
        message = f"{message.replace('Input', 'the value', 1).split(', unable')[0]}, not {given!r:.60}"
    if isinstance(given, str) and DECIMAL_COMMA.search(given):
        message += ". Write numbers with a decimal point"
    return f"{key}: {message}" if key else message


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:
            model = _model_in(model.model_fields[part].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
