"""What users read and copy relies on public names only."""

import ast

import pytest

import aiida_gnep
import pygnep
from aiida_gnep import queries
from tests.docs.pages import PAGES, ROOT, blocks_of, name_of

PUBLIC = {"aiida_gnep.queries"} | {
    f"{module.__name__}.{name}" for module in (pygnep, aiida_gnep, queries) for name in module.__all__
}
SOURCES = {
    name_of(path): path.read_text()
    for folder in ("workflows", "examples", "scripts")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if path.name != "generate_tables.py"  # It documents the internal settings models, and no user copies it.
} | {block.place: block.text for page in PAGES for block in blocks_of(page) if block.language == "python"}


def internal_names(source):
    used = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            used |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = "aiida_gnep.queries" if node.value.id == "queries" else node.value.id
            used.add(f"{owner}.{node.attr}")
    return {name for name in used if name.startswith(("pygnep.", "aiida_gnep."))} - PUBLIC


@pytest.mark.parametrize("place", SOURCES)
def test_only_public_names_are_used(place):
    assert internal_names(SOURCES[place]) == set()


@pytest.mark.parametrize(
    "source",
    ["import pygnep.model", "from aiida_gnep import profile", "from pygnep.frames import Frame", "pygnep.model"],
)
def test_an_internal_name_is_noticed(source):
    assert len(internal_names(source)) == 1
