"""Finds what was left out when a campaign's files were read."""

from collections.abc import Iterable

from aiida import orm
from aiida.common import LinkType

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.files import REMARKS
from aiida_gnep.workflows.tree import campaign_chain


def reading_remarks(campaign: orm.ProcessNode) -> dict[str, list[str]]:
    """Gathers the ``left_out`` and ``notes`` of every dataset behind this campaign and those that it continues."""
    pending = _datasets_of(campaign_chain(campaign)[0])
    seen, found = set(), dict[str, list[str]](left_out=[], notes=[])
    while pending:
        if (dataset := pending.pop(0)).pk in seen:
            continue
        seen.add(dataset.pk)
        for kind, lines in dataset.base.attributes.get(REMARKS, {}).items():
            found[kind] += lines
        if isinstance(maker := dataset.creator, orm.CalcFunctionNode):
            pending += _datasets_of([maker])
    return {kind: list(dict.fromkeys(lines)) for kind, lines in found.items()}


def _datasets_of(processes: Iterable[orm.ProcessNode]) -> list[DatasetData]:
    """Returns their input datasets, but not those that a loop took over, which grew from earlier campaigns' inputs."""
    kinds = (LinkType.INPUT_WORK, LinkType.INPUT_CALC)
    links = [link for each in processes for link in each.base.links.get_incoming(DatasetData, kinds).all()]
    own = (
        link for link in sorted(links, key=lambda link: link.node.ctime) if not link.link_label.startswith("previous")
    )
    return [link.node for link in own]  # type: ignore[misc]
