"""Reads YAML without the surprises of its version 1.1, which has 1e-3 as text, 010 as eight and 1:30 as ninety."""

import re
from typing import Any

import yaml

from pygnep.formats.text import parse_float

NOTHING = ("", "~", "null")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_REAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]{1,2})?", re.IGNORECASE)
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False} | dict.fromkeys(NOTHING)


def parse_scalar(text: str) -> bool | int | float | str | None:
    """Returns the value of a word that has no quotes. A number is always decimal."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return parse_float(text)
    return _WORDS.get(text.lower(), text)


def load_yaml(text: str) -> Any:
    """Returns plain values, whatever their tags.

    Keys stay text, as the element No and the face 011 must. Raises YAMLError.
    """
    root = yaml.compose(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    return None if root is None else _value(root)


def _value(node: yaml.Node) -> Any:
    if isinstance(node, yaml.MappingNode):
        return {str(key.value): _value(value) for key, value in node.value}
    if isinstance(node, yaml.SequenceNode):
        return [_value(item) for item in node.value]
    assert isinstance(node, yaml.ScalarNode)
    return node.value if node.style else parse_scalar(node.value)
