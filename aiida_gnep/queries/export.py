"""Exports a potential with its model card and its provenance."""

from pathlib import Path

from aiida import orm

from aiida_gnep.data.graph import Answer, nodes_by
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.queries.answers import answer, describe_potential
from aiida_gnep.queries.archive import write_archive
from aiida_gnep.queries.campaigns import describe_campaign
from aiida_gnep.queries.identifiers import Identifier, find_potential
from aiida_gnep.queries.labels import readings_of
from aiida_gnep.queries.model_card import ARCHIVE_FILE, CARD_FILE, model_card
from aiida_gnep.workflows.training_range import range_files
from aiida_gnep.workflows.tree import CAMPAIGNS, campaign_chain
from aiida_gnep.workflows.verdicts import verdict_nodes
from pygnep.errors import InputError
from pygnep.extrapolation import RANGE_FILE
from pygnep.formats.text import write_text
from pygnep.formats.together import replacing_together


def export_potential(identifier: Identifier, folder: str | Path | None = None) -> Answer:
    """Writes ``nep.txt``, its range, ``model_card.md`` and ``provenance.aiida`` to ``folder``, by default a new one."""
    potential = find_potential(identifier)
    facts = describe_potential(potential)
    folder = Path(f"{facts['chemical_system']}-{potential.uuid[:8]}" if folder is None else folder)
    campaign = orm.load_node(facts["campaign"]["uuid"]) if facts["campaign"] else None
    assert campaign is None or isinstance(campaign, orm.ProcessNode)
    texts = {
        PotentialData.FILENAME: potential.get_text(),
        **range_files(potential),
        CARD_FILE: model_card(facts, describe_campaign(campaign) if campaign else None),
    }
    _refuse_to_lose(folder, texts)
    roots = _roots(facts, campaign)
    campaigns = _campaigns_reached(roots)

    folder.mkdir(parents=True, exist_ok=True)
    with replacing_together(folder) as scratch:
        left_out = write_archive(roots, potential, scratch / ARCHIVE_FILE)
        for name, text in texts.items():
            write_text(scratch / name, text)
    files = [str(folder / name) for name in (PotentialData.FILENAME, CARD_FILE, ARCHIVE_FILE)]
    written = {"files": files, "range": str(folder / RANGE_FILE) if RANGE_FILE in texts else None}
    withheld = {"environment_variables": sorted(left_out.variables), "potentials": left_out.potentials}
    return answer("export", {"potential": potential.uuid, **written, "campaigns": campaigns, "left_out": withheld})


def _refuse_to_lose(folder: Path, texts: dict[str, str]) -> None:
    """Raises InputError if a file would be overwritten by anything but the same export."""
    taken = [
        name
        for name, text in texts.items()
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode()
    ]
    if (folder / ARCHIVE_FILE).exists() and not (folder / CARD_FILE).exists():
        taken.append(ARCHIVE_FILE)
    if taken:
        raise InputError(f"{folder / taken[0]} has other content, which would be lost. Choose another folder.")


def _roots(facts: Answer, campaign: orm.ProcessNode | None) -> list[orm.Node]:
    """Returns the nodes to archive, with those found by a hash or a frame's header, which AiiDA's traversal misses."""
    potentials = [record["pk"] for record in (facts, *facts["warm_start"])]
    verdicts = verdict_nodes(potentials)
    calculations = [entry["pk"] for entry in facts["calculations"]]
    pks = [*potentials, *verdicts, *calculations]
    pks += [earlier.pk for earlier in campaign_chain(campaign)[0]] if campaign else []
    # The labels of a calculation that is named only in a file are checked against what was read from it.
    pks += readings_of(set(calculations) - _reached(potentials))
    return list(nodes_by("id", pks, orm.Node).values())


def _reached(pks: list[int]) -> set[int]:
    from aiida.tools.graph.graph_traversers import get_nodes_export

    return set(get_nodes_export(pks)["nodes"])


def _campaigns_reached(roots: list[orm.Node]) -> list[Answer]:
    """Lists the campaigns in the archive. Raises InputError if a process that it needs has not ended."""
    filters = {"id": {"in": list(_reached([node.pk for node in roots if node.pk]))}}
    project = ["id", "uuid", "label", "process_type", "attributes.sealed"]
    query = orm.QueryBuilder().append(orm.ProcessNode, filters=filters, project=project, tag="process")
    processes = query.order_by({"process": "ctime"}).all()
    for pk, _, _, process_type, sealed in processes:
        if not sealed:
            kind = "Campaign" if process_type in CAMPAIGNS else "Process"
            fix = "aiida-gnep cancel" if process_type in CAMPAIGNS else "verdi process kill"
            raise InputError(f"{kind} {pk} has not ended, so it cannot be archived. Wait for it, or run `{fix} {pk}`.")
    return [{"uuid": uuid, "name": label} for _, uuid, label, kind, _ in processes if kind in CAMPAIGNS]
