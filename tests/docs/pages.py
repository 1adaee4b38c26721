"""The pages of the manual, as blocks, tables and links. docs/testing.md says what the markers mean."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

_MARKER = re.compile(r"<!--\s*(\w+):\s*(.*?)\s*-->")


def name_of(path):
    return os.path.relpath(path, ROOT)


def tokens_of(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def _marked_tokens(page):
    """Each token, with the markers of the comments just before it."""
    markers = {}
    for token in tokens_of(page):
        if token.type == "html_block":
            markers |= dict(_MARKER.findall(token.content))
        else:
            yield token, markers
            markers = {}


@dataclass(frozen=True)
class Block:
    place: str
    language: str
    text: str
    needs: tuple[str, ...]
    file: str | None


def blocks_of(page):
    return [
        Block(
            place=f"{name_of(page)}:{token.map[0] + 1}",
            language={"bash": "sh"}.get(token.info, token.info),
            text=token.content,
            needs=tuple(markers["needs"].split(", ")) if "needs" in markers else (),
            file=markers.get("file"),
        )
        for token, markers in _marked_tokens(page)
        if token.type in ("fence", "code_block")
    ]


def written_tables(page):
    """Yields the name and the rows of each table after a ``keys`` marker. The first row is the header."""
    rows = None
    for token, markers in _marked_tokens(page):
        if token.type == "table_open" and "keys" in markers:
            name, rows = markers["keys"], []
        elif rows is not None and token.type == "tr_open":
            rows.append([])
        elif rows is not None and token.type == "inline":
            rows[-1].append(token.content)
        elif rows is not None and token.type == "table_close":
            yield name, rows
            rows = None


def spans_of(page):
    """The inline tokens: text, code, links and images."""
    return [child for token in tokens_of(page) if token.type == "inline" for child in token.children]


def anchors_of(page):
    """As GitHub makes them from the headings."""
    tokens, anchors = tokens_of(page), []
    for index, token in enumerate(tokens):
        if token.type == "heading_open":
            title = "".join(child.content for child in tokens[index + 1].children)
            anchors.append(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-"))
    return {f"{anchor}-{anchors[:i].count(anchor)}".removesuffix("-0") for i, anchor in enumerate(anchors)}
