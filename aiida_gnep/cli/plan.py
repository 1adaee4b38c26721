"""Defines the command ``aiida-gnep plan``."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_gnep.cli.options import json_option, open_profile, profile_option
from aiida_gnep.cli.wording import say
from pygnep.wording import table

if TYPE_CHECKING:
    from aiida_gnep.workflows.cost import Spent


@click.command("plan")
@click.argument("campaign_file", metavar="CAMPAIGN.yaml", type=click.Path(path_type=Path))
@json_option
@profile_option
def command(campaign_file: Path, as_json: bool, profile: str | None) -> None:
    """Show the cells, atoms and checks of a campaign, and run nothing."""
    from aiida_gnep.campaign.file import read_campaign
    from aiida_gnep.campaign.nodes import read_nodes
    from aiida_gnep.campaign.plan import plan_of

    campaign = read_campaign(campaign_file)
    open_profile(profile)
    plan = plan_of(campaign.settings, read_nodes(campaign))
    if as_json:
        click.echo(json.dumps(plan, indent=2))
    else:
        for line in plan_lines(plan):
            say(line)


def plan_lines(plan: Mapping[str, Any]) -> Iterator[str]:
    labels, atoms = plan["labels"], plan["atoms"]
    if plan["steps"]:
        rows = [[step["name"], *(step[key] for key in ("labels", "atoms", "largest"))] for step in plan["steps"]]
        yield from table([[f"Labels by {plan['engine']}", "Cells", "Atoms", "Largest cell"], *rows])
        usual, most = (f"{labels[size]} cells with {atoms[size]} atoms" for size in ("usual", "most"))
        yield f"In all: {usual}." if usual == most else f"In all: usually about {usual}, and at most {most}."
    if plan["tests_precision"]:
        yield "Before those, a few small cells test the precision of the labels."
    for subject, size in plan["reference_md"].items():
        yield f"Besides, {plan['engine']} runs MD of {size} atoms for {subject}."
    if budget := plan["budget"]:
        yield f"Budget: {' and '.join(f'{limit:g} ' + key.replace('_', '-') for key, limit in budget.items())}."
    yield f"Checks: {'; '.join(plan['checks']) or 'none against a reference'}."
    for subject, why in plan["not_checked"].items():
        yield f"Not checked: {subject}, since {why}."


def cost_line(plan: Mapping[str, Any], spent: "Spent", seconds: float) -> str:
    """Says what the labels have cost in so many seconds, and estimates what a usual campaign has left."""
    from aiida_gnep.queries.wording import duration

    line = f"Labels: {spent.labels} done, in {spent.core_hours:.2g} core-hours."
    hours = spent.hours_for(plan["labels"]["usual"] - spent.labels, plan["atoms"]["usual"] - spent.atoms)
    hours = min(hours, (plan["budget"] or {}).get("core_hours", hours + spent.core_hours) - spent.core_hours)
    if hours <= 0 or not spent.core_hours:
        return line
    left = duration(seconds * hours / spent.core_hours)
    return f"{line} A usual campaign has {plan['labels']['usual']}, for {hours:.2g} core-hours more: about {left}."
