"""Only an engine's own modules and its table name it. Sentences, such as help texts, may give it as an example."""

import ast
import re
from pathlib import Path

import pytest

import aiida_gnep
from aiida_gnep.calculations.md_engines import MD_ENGINES
from aiida_gnep.engines import ENGINES

PACKAGE = Path(aiida_gnep.__file__).parent
# The package's own module lists the public name local_cp2k_code.
TABLES = ("engines.py", "calculations/md_engines.py", "__init__.py")


def words_of(name):
    return set(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()))


def names_in(path):
    """What a file defines, uses or imports, and its strings of one word. Libraries, such as ASE, do not count."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".j2":
        return re.findall(r"[\w.]+", " ".join(re.findall(r"\{%(.*?)%\}", text)))
    names = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("aiida_", "pygnep")):
            names += [node.module, *(alias.name for alias in node.names)]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and " " not in node.value:
            names.append(node.value)
        elif isinstance(node, ast.Name | ast.Attribute | ast.FunctionDef | ast.ClassDef):
            names.append(getattr(node, "id", None) or getattr(node, "attr", None) or node.name)
    return [name for name in names if name != "get_ase"]


@pytest.fixture(scope="module")
def words_by_file():
    paths = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".j2")]
    return {path.relative_to(PACKAGE).as_posix(): words_of(" ".join(names_in(path))) for path in paths}


@pytest.mark.parametrize("engine", [*ENGINES, *MD_ENGINES])
def test_no_other_module_names_an_engine(words_by_file, engine):
    naming = {file for file, words in words_by_file.items() if engine in words}
    own = {file for file in naming if engine in words_of(file)}
    assert own
    assert naming - own - set(TABLES) == set()
