"""Turns the files and nodes that a user names into input nodes, and stores nothing until all are known to be good."""

import inspect
import os
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from aiida.engine import calcfunction
from pydantic import PlainValidator, model_validator

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.dft_nodes import imported_level
from aiida_gnep.data.files import dataset_from_files
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.merge import joined_level, merge_datasets
from aiida_gnep.labelling.references import single_frame
from aiida_gnep.workflows.given_data import sources_of
from pygnep.errors import InputError, suggestion
from pygnep.formats.checks import check_frame
from pygnep.formats.readers import read_sources
from pygnep.formats.reading import ReadOptions
from pygnep.formats.settings import Settings
from pygnep.inspection.soundness import Source, sources_at

_Node = TypeVar("_Node", bound=orm.Data)


def is_file_or_node(value: Any) -> bool:
    return isinstance(value, str | Path | orm.Node) or (isinstance(value, Mapping) and [*value] == ["dataset"])


def file_or_node(value: Any) -> Any:
    if not is_file_or_node(value):
        raise ValueError("give a path, {dataset: UUID} or, from Python, a node")
    return str(value) if isinstance(value, Path) else value


FileOrNode = Annotated[Any, PlainValidator(file_or_node)]
"""A setting of this type holds a path as text, a node, or ``{"dataset": UUID}``. Only ``Drafts`` tells them apart."""


class StructureEntry(Settings):
    """An entry with the key ``structure`` may be written as that structure alone."""

    @model_validator(mode="before")
    @classmethod
    def _from_structure(cls, value: Any) -> Any:
        return {"structure": value} if is_file_or_node(value) else value


@dataclass
class Drafts:
    """Reads what a user names into drafts, and later replaces them by stored nodes.

    A draft is an unstored node with the content that a calcfunction will give. It is checked like any other node,
    and its frames name the user's own paths. ``stored`` then runs the calcfunctions, which record the provenance.
    """

    folder: Path
    """Relative paths start in this folder."""
    options: ReadOptions = field(default_factory=ReadOptions)
    label_sources: dict[str, list[Source]] = field(default_factory=dict)
    """This maps the UUID of a drafted dataset to its frames, grouped by the path or node that they came from."""
    _recorders: dict[str, Callable[[], orm.Data]] = field(default_factory=dict)
    _read: dict[Any, DatasetData] = field(default_factory=dict)

    def path(self, name: str) -> Path:
        """Returns the file or folder of that name, which may be typed with ~, backslashes or decomposed accents."""
        # os.path, unlike Path, takes a name that is too long, or the home of an unknown user, without raising.
        plain = os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111
        for spelling in (name, unicodedata.normalize("NFC", plain), unicodedata.normalize("NFD", plain), plain):
            if name and os.path.exists(self.folder / spelling):  # noqa: PTH110
                return self.folder / spelling
        path = self.folder / plain
        neighbours = [other.name for other in path.parent.glob("*")] if os.path.isdir(path.parent) else []  # noqa: PTH112
        hint = suggestion(path.name, neighbours) or f" Paths start from {self.folder.absolute()}."
        raise InputError(f"there is no file '{path}'.{hint}")

    def name(self, given: Any) -> str:
        """Returns what a message calls a file or a node."""
        return str(self.path(given)) if isinstance(given, str) else _name_of(_node(given))

    def potential(self, given: Any) -> PotentialData:
        if isinstance(given, str):
            return PotentialData.from_file(self.path(given))
        if not isinstance(node := _node(given), PotentialData):
            raise InputError(f"{_name_of(node)} is no potential. Give a nep.txt or a PotentialData.")
        return node

    def dataset(self, given: Sequence[Any], *, allow_mixed_levels: bool, one_ordering: bool = False) -> DatasetData:
        """Returns the frames of the files, followed by those of the nodes, as one dataset.

        With ``one_ordering``, a disordered crystal gives only the first of its ordered supercells.
        """
        options = self.options
        if one_ordering and options.ordered_atoms:
            options = replace(options, ordered_cells=1)
        paths = tuple(self.path(each) for each in given if isinstance(each, str))
        if paths and (key := (paths, options, allow_mixed_levels)) not in self._read:
            self._read[key] = self._read_files(*key)
        parts = [self._read[key]] if paths else []
        parts += [self._as_dataset(_node(each)) for each in given if not isinstance(each, str)]
        return parts[0] if len(parts) == 1 else self._joined(parts, allow_mixed_levels)

    def structures(self, given: Sequence[Any], *, one_ordering: bool = False) -> DatasetData:
        """Returns a dataset of which only the geometries will be used, so that levels of theory do not matter."""
        return self.dataset(given, allow_mixed_levels=True, one_ordering=one_ordering)

    def result_of(self, function: Callable[..., _Node], **inputs: orm.Data) -> _Node:
        """Returns a draft of what a calcfunction gives for these inputs, which may be drafts themselves."""
        return self.add(inspect.unwrap(function)(**inputs), lambda: function(**self.stored(inputs)))

    def add(self, draft: _Node, record: Callable[[], orm.Data]) -> _Node:
        """Returns the draft, and notes that ``record`` makes the stored node for it."""
        self._recorders[draft.uuid] = cache(record)
        return draft

    def stored(self, inputs: Any) -> Any:
        """Returns a node, or nested inputs, with a stored node in place of each draft."""
        if isinstance(inputs, Mapping):
            return {name: self.stored(value) for name, value in inputs.items()}
        is_draft = isinstance(inputs, orm.Data) and inputs.uuid in self._recorders
        return self._recorders[inputs.uuid]() if is_draft else inputs

    def _read_files(self, paths: Sequence[Path], options: ReadOptions, allow_mixed_levels: bool) -> DatasetData:
        reading, used = read_sources(paths, options)
        frames = reading.require_frames(paths[0]).logged_frames()
        draft = DatasetData.from_frames(frames, imported_level(reading, allow_mixed_levels), compress=False)
        self.label_sources[draft.uuid] = sources_at(used, frames, options)
        how: dict[str, Any] = {"options": options, "allow_mixed_levels": allow_mixed_levels, "reading": reading}
        return self.add(draft, lambda: dataset_from_files(used, **how))

    def _as_dataset(self, node: orm.Node) -> DatasetData:
        if isinstance(node, orm.StructureData):
            if node.uuid not in self._read:
                self._read[node.uuid] = self.result_of(dataset_from_structure, structure=node)
            return self._read[node.uuid]
        if not isinstance(node, DatasetData):
            raise InputError(f"{_name_of(node)} holds no structures. Give a file, a StructureData or a DatasetData.")
        return node

    def _joined(self, parts: Sequence[DatasetData], allow_mixed_levels: bool) -> DatasetData:
        level = joined_level([part.level_of_theory for part in parts], allow_mixed_levels)
        draft = DatasetData.from_frames([frame for part in parts for frame in part.get_frames()], level, compress=False)
        self.label_sources[draft.uuid] = [
            source for part in parts for source in self.label_sources.get(part.uuid) or sources_of(part, _name_of(part))
        ]
        return self.add(draft, lambda: merge_datasets([self.stored(part) for part in parts], allow_mixed_levels))


@calcfunction
def dataset_from_structure(structure: orm.StructureData) -> DatasetData:
    """Returns a dataset whose one frame is the structure."""
    if structure.is_alloy or structure.has_vacancies:
        raise InputError(f"{_name_of(structure)} has partly occupied sites. Give an ordered supercell.")
    return DatasetData.from_frames([check_frame(replace(single_frame(structure), origin=_name_of(structure)))])


def _node(given: orm.Node | Mapping[str, Any]) -> orm.Node:
    if isinstance(given, orm.Node):
        return given
    identifier = str(given["dataset"])
    try:
        node = orm.load_node(identifier)
    except (NotExistent, MultipleObjectsError, ValueError, OverflowError):
        node = None
    if not isinstance(node, DatasetData):
        raise InputError(f"'{identifier}' is not one dataset of this profile. Give the UUID that `import` printed.")
    return node


def _name_of(node: orm.Node) -> str:
    return f"{type(node).__name__} {node.label or node.uuid}"
