"""The manual's tables and names are those of the code."""

import re
from importlib.metadata import entry_points

import pytest
from aiida.engine import CalcJob
from pydantic import Field

import aiida_gnep
import pygnep
from aiida_gnep import queries
from aiida_gnep.cli.options import INTERRUPTED
from aiida_gnep.labelling.settings import resolve_settings
from pygnep.formats.settings import Settings
from scripts.generate_tables import MARKED_TABLE, OTHER_TABLES, Keys, key_tables, with_current_tables
from tests.docs.pages import PAGES, ROOT, name_of, spans_of, written_tables
from tests.docs.terminal import load_program

TABLES = {
    name: [dict(zip(header, row, strict=True)) for row in rows]
    for page in PAGES
    for name, (header, *rows) in written_tables(page)
}
CODE_SPANS = {span.content for page in PAGES for span in spans_of(page) if span.type == "code_inline"}


@pytest.mark.parametrize("page", [page for page in PAGES if MARKED_TABLE.search(page.read_text())], ids=name_of)
def test_the_generated_tables_are_current(page):
    assert page.read_text() == with_current_tables(page.read_text()), "run `make docs`"


def test_every_generated_table_is_on_one_page():
    marked = [name for page in PAGES for name in MARKED_TABLE.findall(page.read_text())]
    assert sorted(marked) == sorted([*key_tables(), *OTHER_TABLES])


class Base(Settings):
    step: float = 1e-5
    """The step, as in ``step: 2``,
    in fs."""
    sizes: tuple[int, ...] = Field((8, 4), description="The sizes.")


class Derived(Base):
    unexplained: bool


def test_a_key_has_its_docstring_and_the_defaults_of_each_protocol():
    keys = Keys(Derived, {"usual": {}, "same": {"step": 1e-5}, "fast": {"step": 2.0}})
    assert [(name, keys.default(name)) for name in keys.names] == [
        ("unexplained", "required"),
        ("step", "1e-5 (`fast`: 2)"),
        ("sizes", "8 4"),
    ]
    assert (keys.meaning("step"), keys.meaning("sizes")) == ("The step, as in `step: 2`, in fs.", "The sizes.")
    with pytest.raises(ValueError, match="unexplained needs a docstring"):
        keys.meaning("unexplained")


def test_the_cutoffs_of_vasp_are_those_of_the_protocols():
    cutoffs = [resolve_settings("vasp", protocol).incar["encut"] for protocol in ("balanced", "fast", "paper")]
    assert "{} eV (`fast`: {}, `paper`: {})".format(*cutoffs) in (ROOT / "docs/reference/labelling.md").read_text()


def test_commands_within_sentences_exist():
    for span in CODE_SPANS:
        if re.match(r"(aiida-gnep|pygnep) \w", span):
            program, name, *_ = span.split()
            command = load_program(program).get_command(None, name)
            assert command, span
            assert set(re.findall(r"--[\w-]+", span)) <= {flag for each in command.params for flag in each.opts}, span


def test_every_public_name_is_mentioned():
    mentioned = {span.partition("(")[0] for span in CODE_SPANS}
    assert {*pygnep.__all__, *aiida_gnep.__all__, *queries.__all__} - mentioned == set()


def test_the_exit_statuses_are_those_of_the_errors():
    errors = [pygnep.GnepError, *pygnep.GnepError.__subclasses__()]
    assert {int(row["Status"]) for row in TABLES["statuses"]} == {0, INTERRUPTED, *(e.exit_status for e in errors)}


def test_the_exit_codes_of_calculations():
    calculations = [
        point.load() for point in entry_points(group="aiida.calculations") if point.name.startswith("gnep.")
    ]
    codes = {(code.status, label) for each in calculations for label, code in each.exit_codes.items()}
    documented = {(int(row["Code"]), row["Name"].strip("`")) for row in TABLES["calculation codes"]}
    assert documented == {(status, label) for status, label in codes if label not in CalcJob.exit_codes}
