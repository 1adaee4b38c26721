"""Looking at the processes that a WorkChain called."""

from typing import Any

from aiida import orm


def called_by_label(node: orm.ProcessNode) -> dict[str, orm.ProcessNode]:
    """Its children by call link label, oldest first."""
    links: list[Any] = node.base.links.get_outgoing(orm.ProcessNode).all()
    return {link.link_label: link.node for link in sorted(links, key=lambda link: link.node.ctime)}


def failure_reason(node: orm.ProcessNode) -> str:
    if node.is_excepted:
        return (node.exception or "It raised an exception.").strip().splitlines()[-1]
    return node.exit_message or "It was killed."
