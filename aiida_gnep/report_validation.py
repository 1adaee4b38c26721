"""The validation's part of report.html and summary.json. Each function takes a ValidateWorkChain that has a verdict."""

from importlib.resources import files
from typing import Any

from aiida import orm
from aiida.common import LinkType
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup


def validation_summary(node: orm.ProcessNode) -> dict[str, Any]:
    """The verdict, every check and every curve."""
    outputs = node.base.links.get_outgoing(link_type=LinkType.RETURN).nested()
    reports: dict[str, Any] = {
        kind: {
            name: {"uuid": report.uuid, **report.get_dict()} for name, report in sorted(outputs.get(kind, {}).items())
        }
        for kind in ("eos", "rdf")
    }
    reports["stability"] = outputs["stability"].get_dict() if "stability" in outputs else None
    engines = {child.outputs.summary["engine"] for child in node.called_descendants if "summary" in child.outputs}
    return {**outputs["verdict"].get_dict(), "engine": ", ".join(sorted(engines)), **reports}


def verdict_html(node: orm.ProcessNode) -> Markup:
    return Markup(_template().banner(node.outputs.verdict.get_dict()))


def validation_html(node: orm.ProcessNode) -> Markup:
    from aiida_gnep import report_validation_plots

    return Markup(_template().section(validation_summary(node), report_validation_plots))


def _template() -> Any:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    text = files("aiida_gnep").joinpath("report_validation.html.j2").read_text(encoding="utf-8")
    return environment.from_string(text).module
