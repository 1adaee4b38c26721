"""Reads YAML as people save and type it into plain values that remember their lines."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from pygnep.errors import InputError
from pygnep.formats.plain_yaml import NOTHING, parse_scalar
from pygnep.formats.settings import Location
from pygnep.formats.text import read_text

MAX_BYTES = 200_000
MAX_VALUES = 20_000
MAX_DEPTH = 20

_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None})
_CURLY_QUOTES = re.compile("[\u201c\u201e](.*)[\u201c\u201d]|\u2018(.*)\u2019")
_KEY_WITHOUT_SPACE = re.compile(r"^( *(?:- +)?[A-Za-z_]{2,} *):(?=[^\s:])")
_BLOCK_TEXT_STARTS = re.compile(r":\s+[|>][+-]?\s*(#.*)?$")


@dataclass
class YamlFile:
    """The keys of this file are read in lower case, except below those in ``verbatim``.

    Values of the keys in ``textual`` stay text.
    """

    path: Path
    textual: frozenset[str] = frozenset()
    verbatim: frozenset[str] = frozenset()
    lines: dict[Location, int] = field(default_factory=dict)
    _values: int = 0

    def load(self) -> Any:
        if self.path.is_file() and self.path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{self.path}: over {MAX_BYTES // 1000} kB, so this is not a settings file. Check the path."
            )
        raw = read_text(self.path)
        text = _tidy(raw)
        if re.search(rf"(?:[\[{{]\s*){{{MAX_DEPTH}}}", text):
            raise InputError(f"{self.path}: nested more than {MAX_DEPTH} levels deep.")
        try:
            documents = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value]
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            start = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
            raise InputError(
                f"{self.path}, line {line}: not valid YAML: {error.problem}{start}. "
                + ("Indent with spaces, not tabs." if "\t" in raw else "Check the indentation, brackets and quotes.")
            ) from None
        except yaml.YAMLError:
            raise InputError(f"{self.path}: this is not a text file. Save it as UTF-8 text.") from None
        except RecursionError:
            raise InputError(f"{self.path}: nested more than {MAX_DEPTH} levels deep.") from None
        if len(documents) > 1:
            line = documents[1].start_mark.line + 1
            raise InputError(f"{self.path}, line {line}: a second document starts here. Remove the '---' above it.")
        return self._convert(documents[0], ()) if documents else None

    def place(self, location: Location) -> str:
        """Returns a place like 'campaign.yaml, line 4', for the longest part of the location that the file has."""
        while location and location not in self.lines:
            location = location[:-1]
        return f"{self.path}, line {self.lines[location]}" if location else str(self.path)

    def _convert(self, node: yaml.Node, location: Location) -> Any:
        self._values += 1
        if self._values > MAX_VALUES or len(location) > MAX_DEPTH:
            raise InputError(
                f"{self.place(location[:1])}: more than {MAX_VALUES} values or {MAX_DEPTH} levels, once aliases "
                "(*name) are expanded. Write the settings out plainly."
            )
        if isinstance(node, yaml.MappingNode):
            return self._convert_mapping(node, location)
        if isinstance(node, yaml.SequenceNode):
            self.lines.update({(*location, i): item.start_mark.line + 1 for i, item in enumerate(node.value)})
            return [self._convert(item, (*location, index)) for index, item in enumerate(node.value)]
        assert isinstance(node, yaml.ScalarNode)
        return node.value if node.style else self._convert_plain(node.value, location)

    def _convert_mapping(self, node: yaml.MappingNode, location: Location) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        mapping: dict[str, Any] = {}
        for key_node, value_node in node.value:
            place = f"{self.path}, line {key_node.start_mark.line + 1}"
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{place}: expected 'key: value'.")
            if key_node.value == "<<":
                merged = self._convert(value_node, (*location, "<<"))
                for source in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(source, dict):
                        raise InputError(f"{place}: '<<' takes the alias of a mapping.")
                    inherited = source | inherited
                continue
            if key_node.value[:1].isdecimal() and value_node.value == "":
                raise InputError(f"{place}: a number has a comma. Write a decimal point, and lists in [brackets].")
            # In {seeds:4}, YAML sees one key and no value.
            key, _, glued = key_node.value.partition(":") if value_node.value == "" else (key_node.value, "", "")
            if not self.verbatim.intersection(location):
                key = re.sub(r"[\s-]+", "_", key.strip().lower())
            here = (*location, key)
            if key in mapping:
                raise InputError(f"{place}: '{key}' is already set on line {self.lines[here]}. Keep one of them.")
            self.lines[here] = key_node.start_mark.line + 1
            mapping[key] = self._convert_plain(glued, here) if glued else self._convert(value_node, here)
        return inherited | mapping

    def _convert_plain(self, text: str, location: Location) -> Any:
        if quoted := _CURLY_QUOTES.fullmatch(text):
            return quoted[1] or quoted[2] or ""
        if text.lower() in NOTHING:
            return None
        key = next((part for part in reversed(location) if isinstance(part, str)), "")
        return text if key in self.textual else parse_scalar(text)


def _tidy(text: str) -> str:
    """Mends tabs, a word processor's characters and 'key:value', but leaves block text (a job's script) alone."""
    lines, block_indent = [], None
    for raw in text.split("\n"):
        line = raw.translate(_TYPOGRAPHY).expandtabs(4)
        indent = len(line) - len(line.lstrip())
        if block_indent is None or (line.strip() and indent <= block_indent):
            line = _KEY_WITHOUT_SPACE.sub(r"\1: ", line)
            block_indent = indent if _BLOCK_TEXT_STARTS.search(line) else None
        lines.append(line)
    return "\n".join(lines)
