"""Recognises the WorkChains that another release left unfinished.

A checkpoint names a place in an outline by its number, so only the release that wrote it may load it. Jobs have no
outline, and go on under any release.
"""

from aiida import orm

from aiida_gnep.workflows.processes import close_process
from aiida_gnep.workflows.tree import CAMPAIGNS
from pygnep import __version__

_ENDED = "Ended by an upgrade of aiida-gnep."


def other_release(node: orm.ProcessNode) -> str | None:
    """Returns the version that started this process, unless that is the installed one."""
    version = node.base.attributes.get("version", {}).get("plugin")
    return None if version == __version__ else version


def end_after_upgrade(node: orm.ProcessNode) -> str:
    """Closes the WorkChain but not its jobs, and returns the reason that it records."""
    is_campaign = node.process_type in CAMPAIGNS
    fix = f"Add `--continue {node.pk}` to its `aiida-gnep run` command." if is_campaign else "Its jobs run on."
    reason = f"{_ENDED} Release {other_release(node)} started it, and this is {__version__}. {fix}"
    node.logger.warning(reason)
    close_process(node, reason)
    return reason


def was_ended_by_upgrade(node: orm.ProcessNode) -> bool:
    return node.is_killed and (node.process_status or "").startswith(_ENDED)
