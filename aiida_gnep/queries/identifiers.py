"""Finds the node that a user means by a number, a name, a UUID or a ``nep.txt``."""

import hashlib
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

from aiida import orm

from aiida_gnep.data.contents import open_each
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.graph import nodes_by
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.profile import command_line
from aiida_gnep.queries.catalogue import records_of
from aiida_gnep.queries.lineage import potentials_where, trainings_of, with_hash
from aiida_gnep.workflows.fits import TRAINING
from aiida_gnep.workflows.tree import CAMPAIGNS, IS_CAMPAIGN, latest_potential
from pygnep.errors import GnepError, InputError, suggestion
from pygnep.formats.text import parse_float, quoted, read_text

Identifier = orm.Node | int | str | Path

_PK = re.compile(r"[1-9][0-9]{0,8}")
_START_OF_UUID = re.compile(r"[0-9a-f]{4}[0-9a-f-]{0,32}")
_NAMED: Any = {"or": [IS_CAMPAIGN, {"node_type": {"like": "data.gnep.%"}}]}
_ROLES = ("final", "intermediate", "member", "given")
_FIRST_BYTES = 1024
_MOST_NAMED = 8


def find_node(identifier: Identifier) -> orm.Node:
    """Returns a campaign, potential, dataset or job. A training job stands for its potential."""
    node = identifier if isinstance(identifier, orm.Node) else _look_up(identifier) or _from_file(identifier)
    if not node.is_stored:
        raise InputError("The node is not stored, so it has no provenance. Store it first.")
    if isinstance(node, orm.CalcJobNode) and node.process_type == TRAINING and "potential" in node.outputs:
        return node.outputs.potential
    if not _can_be_described(node):
        kind = getattr(node, "process_label", None) or type(node).__name__
        raise InputError(
            f"Node {node.pk} is a {kind}, not a campaign, potential, dataset or calculation job. "
            f"`verdi node show {node.pk}` lists the nodes around it."
        )
    return node


def find_campaign(identifier: str) -> orm.WorkChainNode:
    """Returns a campaign. Other nodes are passed over, so that a dataset may share its name."""
    node = _look_up(identifier, IS_CAMPAIGN)
    if node is None:
        raise _unknown(identifier, IS_CAMPAIGN, "is not the number, UUID or name of a campaign", "status")
    assert isinstance(node, orm.WorkChainNode)
    return node


def find_potential(identifier: Identifier) -> PotentialData:
    """Returns a potential. A campaign stands for the last potential that it chose."""
    node = find_node(identifier)
    if isinstance(node, PotentialData):
        return node
    if not isinstance(node, orm.WorkflowNode):
        raise InputError(f"Node {node.pk} is neither a potential nor a campaign. `aiida-gnep list` shows potentials.")
    if (potential := latest_potential(node)) is None:
        raise InputError(f"Campaign {node.pk} has no potential. `aiida-gnep status {node.pk}` says how far it got.")
    return potential


def match_file(path: str | Path) -> tuple[PotentialData, bool]:
    """Returns the potential with this file's numbers, and whether it has the same bytes too."""
    from pygnep.formats.nep_txt import parse_nep

    text = read_text(path)
    system = "-".join(sorted(parse_nep(text, str(path)).architecture.elements))
    found = with_hash(hashlib.sha256(text.encode()).hexdigest())
    if not trainings_of(found):
        words = _words(text)
        rows = potentials_where({"attributes.chemical_system": system}, "id", "repository_metadata")
        files = open_each({row[0]: row[1] for row in rows}, PotentialData.FILENAME)
        same = {pk for pks, file in files if _has_words(file, words) for pk in pks}
        found = [pk for pk, _ in rows if pk in same]
    if not found:
        raise GnepError(
            f"{path}: no potential in this profile has these parameters. Try another --profile, or import the "
            "archive of its campaign with `verdi archive import`."
        )
    (potential,) = nodes_by("id", [_likeliest(found)], PotentialData).values()
    # A pipe cannot be read twice.
    same_bytes = Path(path).is_file() and hashlib.sha256(Path(path).read_bytes()).hexdigest() == potential.content_hash
    return potential, same_bytes


def _likeliest(potentials: list[int]) -> int:
    """Picks among potentials with the same bytes. The file in a user's hands is most likely the latest result."""
    if len(potentials) == 1:
        return potentials[0]
    records = records_of(potentials)
    return min(reversed(records), key=lambda pk: _ROLES.index(records[pk]["role"]))


def _words(text: str) -> list[float | str]:
    return list(map(_number_or_word, text.split()))


@lru_cache
def _number_or_word(word: str) -> float | str:
    try:
        return parse_float(word)
    except ValueError:
        return word.lower()


def _has_words(file: BinaryIO, words: list[float | str]) -> bool:
    """Compares a stored file with these words. Its first weights nearly always decide, so few are read to the end."""
    start = file.read(_FIRST_BYTES)
    pairs = zip(map(_number_or_word, start.decode(errors="ignore").split()[:-1]), words, strict=False)
    return all(theirs == ours for theirs, ours in pairs) and _words((start + file.read()).decode()) == words


def _can_be_described(node: orm.Node) -> bool:
    return isinstance(node, PotentialData | DatasetData | orm.CalcJobNode) or node.process_type in CAMPAIGNS


def _look_up(identifier: int | str | Path, *among: dict[str, Any]) -> orm.Node | None:
    """Finds a node by PK, else by name, else by the start of its UUID."""
    text = "" if isinstance(identifier, Path) else str(identifier)
    word = text.strip().lower()

    def nodes(*filters: dict[str, Any]) -> list[orm.Node]:
        query = orm.QueryBuilder().append(orm.Node, filters={"and": [*filters, *among]}, tag="node")
        return query.order_by({"node": "ctime"}).all(flat=True)

    by_pk = nodes({"id": int(word)}) if _PK.fullmatch(word) else []
    # Text that is not valid Unicode can only be a path, and the database would refuse it.
    by_name = nodes({"label": text}, _NAMED) if word and text == text.encode(errors="replace").decode() else []
    is_uuid = not isinstance(identifier, int) and _START_OF_UUID.fullmatch(word)
    by_uuid = nodes({"uuid": {"like": f"{word}%"}}) if is_uuid else []
    fitting = [list(filter(_can_be_described, each)) for each in (by_pk, by_name, by_uuid)]
    found = fitting[0] or fitting[1] or by_pk or fitting[2] or by_uuid
    if len(found) > 1:
        shown = ", ".join(
            f"{node.uuid[:8]} (pk {node.pk}, {node.ctime.astimezone():%Y-%m-%d %H:%M})" for node in found[-_MOST_NAMED:]
        )
        raise InputError(f"{quoted(text)} fits {len(found)} nodes. Give one of them; the latest are {shown}.")
    return found[0] if found else None


def _from_file(identifier: int | str | Path) -> orm.Node:
    text = str(identifier)
    for path in (text, os.path.join(text, PotentialData.FILENAME)):  # noqa: PTH118
        # Path.is_file would raise for a name that is too long.
        if isinstance(identifier, Path) or (text.strip() and os.path.isfile(path)):  # noqa: PTH113
            return match_file(path)[0]
    raise _unknown(text, _NAMED, "is not a file, nor a PK, UUID or name", "list")


def _unknown(text: str, among: dict[str, Any], problem: str, listing: str) -> InputError:
    names = orm.QueryBuilder().append(orm.Node, filters=among, project="label").distinct().all(flat=True)
    hint = suggestion(text, filter(str.isprintable, names))
    return InputError(f"{quoted(text)} {problem} in this profile.{hint} See `{command_line('aiida-gnep', listing)}`.")
