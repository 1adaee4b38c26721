"""Loads default inputs. Each YAML file here has ``defaults``, and ``protocols`` that list only their differences."""

from collections.abc import Collection, Mapping
from importlib.resources import files
from typing import Any

import yaml

from pygnep.errors import InputError, suggestion

PROTOCOLS = ("fast", "balanced", "paper")
DEFAULT_PROTOCOL = "balanced"


def load_protocol(
    name: str, protocol: str | None = None, overrides: Mapping[str, Any] | None = None, *, free: Collection[str] = ()
) -> dict[str, Any]:
    """Returns the defaults of ``<name>.yaml``, changed by the protocol and then by the overrides.

    An override that the defaults do not list is refused, except below a key named in ``free``.
    """
    document, protocol = _document(name), str(protocol or DEFAULT_PROTOCOL)
    known = document["protocols"]
    if protocol not in known:
        raise InputError(f"Unknown protocol '{protocol}'. Use one of {', '.join(known)}.{suggestion(protocol, known)}")
    differences = {key: value for key, value in known[protocol].items() if key != "description"}
    inputs = merge(document["defaults"], differences)
    _refuse_unknown(overrides or {}, inputs, free, "")
    return merge(inputs, overrides or {})


def describe_protocols(name: str) -> dict[str, dict[str, str]]:
    return {key: {"description": each["description"]} for key, each in _document(name)["protocols"].items()}


def _document(name: str) -> Any:
    return yaml.safe_load(files(__name__).joinpath(f"{name}.yaml").read_text(encoding="utf-8"))


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merges nested mappings, and replaces anything else, lists included."""
    # Not a deep copy, which would clone any node among the values.
    merged = {key: merge(value, {}) if isinstance(value, Mapping) else value for key, value in base.items()}
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if nested else value
    return merged


def _refuse_unknown(overrides: Mapping[str, Any], known: Mapping[str, Any], free: Collection[str], path: str) -> None:
    for key, value in overrides.items():
        if key not in known:
            raise InputError(f"Unknown setting '{path}{key}'.{suggestion(str(key), known)}")
        if isinstance(value, bool) and type(known[key]) in (int, float):
            raise InputError(f"Setting '{path}{key}' takes a number, not {value!r}.")
        if isinstance(known[key], Mapping):
            if not isinstance(value, Mapping):
                raise InputError(f"Setting '{path}{key}' takes a mapping, not {value!r}.")
            if key not in free:
                _refuse_unknown(value, known[key], free, f"{path}{key}.")
