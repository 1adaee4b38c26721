"""Puts ``report.html`` together from its sections."""

import re
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from aiida import orm
from ase.symbols import string2symbols
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from aiida_gnep.calculations.train import QUANTITIES, SPLITS
from aiida_gnep.queries import wording
from aiida_gnep.queries.scope import scope_in_words
from aiida_gnep.report.plots import UNITS
from aiida_gnep.report.summary import headline
from aiida_gnep.workflows.fits import predicted_sets
from pygnep.frames import formula_of
from pygnep.validation.table import CASE_CHECKS, CHECKS


def render(campaign: orm.ProcessNode, summary: Mapping[str, Any]) -> str:
    splits = [split for split in SPLITS if split in summary["datasets"]]
    facts = {**summary, "campaign": campaign, "splits": splits}
    if splits:
        facts["headline"] = splits[-1]
        facts["quantities"] = [name for name in QUANTITIES if summary["errors"]["train"][f"{name}_rmse"] is not None]
        facts["measured_on"], facts["headline_errors"] = headline(summary)
        facts["scope"] = scope_in_words(summary["scope"])
        facts["held_out"] = wording.held_out(campaign.outputs.potential.refit)
        facts["predicted"] = predicted_sets(campaign.outputs.potential)
    return templates().get_template("report.html.j2").render(facts, facts=facts)


def section(title: str, /, **facts: Any) -> Markup:
    module = f"{__package__}.sections.{title}"
    template = templates().get_template(f"sections/{title}.html.j2")
    return Markup(template.render(facts, this=import_module(module) if find_spec(module) else None))


def check_section(kind: str, validation: Mapping[str, Any]) -> Markup:
    """Returns a check's section, whose template gets its ``results`` by name. A check need not have a template."""
    stored = validation[kind] if kind in CASE_CHECKS else {"": validation[kind]}
    results = {name: CHECKS[kind].read(each) for name, each in stored.items() if each}
    if not results or f"sections/{kind}.html.j2" not in templates().list_templates():
        return Markup()
    return section(kind, results=results, tolerances=validation["tolerances"])


@cache
def templates() -> Environment:
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    environment.filters.update(milli=wording.milli, words=wording.words, duration=wording.duration, spin=wording.spin)
    environment.filters.update(differences=wording.precision, level=wording.level_of_theory)
    environment.filters.update(deviation=_deviation, formula=_formula, code=_with_code)
    environment.tests.update(dft=wording.is_dft)
    environment.globals.update(section=section, check_section=check_section, checks=CHECKS, unit=UNITS)
    return environment


def _formula(formula: str) -> Markup:
    """Writes a formula with subscripts, and in today's order of elements, which stored results may not have."""
    return Markup(re.sub(r"\d+", r"<sub>\g<0></sub>", formula_of(string2symbols(formula))))


def _with_code(text: str) -> Markup:
    """Turns the backticks around a message's keys and commands into ``<code>``."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _deviation(summary: Mapping[str, float] | None) -> str:
    if not summary:
        return "-"
    return f"{1000 * summary['median']:.0f} meV/Å typically, {1000 * summary['largest']:.0f} at most"
