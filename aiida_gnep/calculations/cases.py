"""A case of a check as ports, and as the files that ``pygnep`` reads."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from pygnep.frames import Frame
from pygnep.validation.folder import REQUEST_FILE

CASE_TYPES = (orm.StructureData, DatasetData, orm.Dict)


def write_case(top: Path, place: str, kind: str, case: Mapping[str, Any]) -> list[str]:
    """Into the folder ``place`` below ``top``. Returns the files that only repeat the input nodes."""
    folder, copies = top / place, []
    folder.mkdir(exist_ok=True)
    request = {"kind": kind, "settings": case["settings"].get_dict() if "settings" in case else {}}
    for port in case.keys() & {"structure", "reference"}:
        if isinstance(node := case[port], orm.Dict):
            request["values"] = node.get_dict()
            continue
        if isinstance(node, orm.StructureData):
            node = DatasetData.from_frames([Frame.from_atoms(node.get_ase())])
        node.base.repository.copy_tree(folder / port)
        copies += [str(path.relative_to(top)) for path in (folder / port).iterdir()]
    (folder / REQUEST_FILE).write_text(json.dumps(request))
    return copies
