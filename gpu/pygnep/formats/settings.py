"""Settings that users write, checked with messages that name the key."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, field_validator

from pygnep.errors import InputError, suggestion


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
    """The base of all settings. It refuses unknown keys, and a number that is not finite or is given as yes or no."""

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
    def parse(cls, mapping: Mapping[str, Any], source: str) -> Self:
        try:
            return cls.model_validate(mapping)
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(str(part) for part in problem["loc"])
            if problem["type"] == "extra_forbidden":
                hint = suggestion(str(problem["loc"][-1]), cls._known_keys())
                raise InputError(f"{source}: unknown key '{where}'.{hint}") from None
            text = problem["msg"].removeprefix("Value error, ").rstrip(".")
            raise InputError(f"{source}: {where + ': ' if where else ''}{text}.") from None

    @classmethod
    def _known_keys(cls) -> set[str]:
        schema = cls.model_json_schema()
        return {key for part in (schema, *schema.get("$defs", {}).values()) for key in part.get("properties", ())}
