"""Turns the files and nodes that a user names into input nodes, and stores nothing until all are known to be good."""

import inspect
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any, TypeVar

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from aiida.engine import calcfunction
from ase import Atoms
from pydantic import PlainValidator, model_validator

from aiida_gnep.data.core_types import calculation_behind, name_of, trajectory_frames
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.dft_nodes import imported_level
from aiida_gnep.data.files import dataset_from_files
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.engines import DFT_TITLES
from aiida_gnep.labelling.merge import joined_level, merge_datasets
from aiida_gnep.labelling.references import single_frame
from aiida_gnep.workflows.builders import kind_of
from aiida_gnep.workflows.given_data import sources_of
from pygnep.errors import InputError, suggestion
from pygnep.formats.checks import check_frame
from pygnep.formats.readers import read_sources
from pygnep.formats.reading import ReadOptions
from pygnep.formats.settings import Settings, as_list
from pygnep.frames import Frame
from pygnep.inspection.soundness import Source, sources_at

_Node = TypeVar("_Node", bound=orm.Data)
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_POINTERS = (["node"], ["group"], ["dataset"])

STRUCTURE_TYPES = (DatasetData, orm.StructureData, orm.TrajectoryData)


def is_file_or_node(value: Any) -> bool:
    is_pointer = isinstance(value, Mapping) and [*value] in _POINTERS
    return is_pointer or isinstance(value, str | Path | orm.Node | orm.Group)


def file_or_node(value: Any) -> Any:
    if not is_file_or_node(value):
        fix = " Wrap it: StructureData(ase=atoms)" if isinstance(value, Atoms) else ""
        raise ValueError(f"give a path, a node, its UUID or a group, not {kind_of(value)}.{fix}")
    if isinstance(value, str) and _UUID.fullmatch(value):
        return {"node": value}
    return str(value) if isinstance(value, Path) else value


FileOrNode = Annotated[Any, PlainValidator(file_or_node)]
"""A setting of this type holds a path as text, a node, a group, or a mapping such as ``{"node": ID}``.

Only ``Drafts`` tells them apart.
"""


def sources_in(given: Any, argument: str) -> list[Any]:
    """Returns a builder's argument, which is one such value or a list of them, as a list."""
    try:
        return [file_or_node(each) for each in as_list(given) or [None]]
    except ValueError as error:
        raise InputError(f"{argument}: {str(error).rstrip('.')}.") from None


class StructureEntry(Settings):
    """An entry with the key ``structure`` may be written as that structure alone."""

    @model_validator(mode="before")
    @classmethod
    def _from_structure(cls, value: Any) -> Any:
        is_entry = isinstance(value, Mapping | Settings) and not is_file_or_node(value)
        return value if is_entry else {"structure": value}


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
        return str(self.path(given)) if isinstance(given, str) else ", ".join(map(name_of, _nodes(given)))

    def members(self, given: Sequence[Any]) -> list[Any]:
        """Returns the paths and nodes, with its members in place of each group."""
        return [member for each in given for member in ([each] if isinstance(each, str | None) else _nodes(each))]

    def each_of(self, entries: Sequence[Any]) -> list[Any]:
        """Returns entries that have a ``structure``, with one for each member where that is a group."""
        return [
            entry.model_copy(update={"structure": member})
            for entry in entries
            for member in self.members([entry.structure])
        ]

    def potential(self, given: Any) -> PotentialData:
        if isinstance(given, str):
            return PotentialData.from_file(self.path(given))
        node, *others = _nodes(given)
        if others:
            raise InputError(f"the group has {len(others) + 1} nodes. Give one potential.")
        if not isinstance(node, PotentialData):
            raise InputError(f"{name_of(node)} is no potential. Give a nep.txt or a PotentialData.")
        node.get_text()  # An export may have left its file out.
        return node

    def values(self, given: Sequence[Any]) -> orm.Dict | None:
        """Returns the Dict that stands for stated values, if that is all that is given."""
        nodes = _nodes(given[0]) if len(given) == 1 and not isinstance(given[0], str) else []
        return nodes[0] if len(nodes) == 1 and isinstance(nodes[0], orm.Dict) else None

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
        nodes = [each for each in self.members(given) if not isinstance(each, str)]
        for run in (list(run) for _, run in groupby(nodes, lambda node: isinstance(node, DatasetData))):
            parts += run if isinstance(run[0], DatasetData) else [self._converted(run)]
        return parts[0] if len(parts) == 1 else self._joined(parts, allow_mixed_levels)

    def structures(self, given: Sequence[Any], *, one_ordering: bool = False) -> DatasetData:
        """Returns a dataset of which only the geometries will be used, so that levels of theory do not matter."""
        return self.dataset(given, allow_mixed_levels=True, one_ordering=one_ordering)

    def require_readable_labels(self, given: Sequence[Any]) -> None:
        """Raises InputError for a trajectory whose labels would be passed over, since their units are unknown."""
        for node in self.members(given):
            if isinstance(node, orm.TrajectoryData) and (job := calculation_behind(node)):
                raise InputError(
                    f"{name_of(node)} is from a {job.process_label}, whose units are its plugin's own. For a "
                    f"{DFT_TITLES} run, give the dataset of `aiida-gnep import --node {job.pk}`. Otherwise copy it "
                    "with `energies` in eV and `forces` in eV/A, or have it labelled under reference: structures."
                )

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

    def _converted(self, nodes: Sequence[Any]) -> DatasetData:
        """One calcfunction takes them all, since each costs a second."""
        if (key := tuple(node.uuid for node in nodes)) not in self._read:
            sources = {f"node_{index:06d}": node for index, node in enumerate(nodes)}
            self._read[key] = self.result_of(dataset_from_nodes, **sources)
        return self._read[key]

    def _joined(self, parts: Sequence[DatasetData], allow_mixed_levels: bool) -> DatasetData:
        level = joined_level([part.level_of_theory for part in parts], allow_mixed_levels)
        draft = DatasetData.from_frames([frame for part in parts for frame in part.get_frames()], level, compress=False)
        self.label_sources[draft.uuid] = [
            source for part in parts for source in self.label_sources.get(part.uuid) or sources_of(part, name_of(part))
        ]
        return self.add(draft, lambda: merge_datasets([self.stored(part) for part in parts], allow_mixed_levels))


def potential_from(given: Any, argument: str = "potential", folder: Path = Path()) -> PotentialData:
    """Returns the potential that a builder's argument names."""
    first, *others = sources_in(given, argument)
    if others:
        raise InputError(f"{argument}: give one potential.")
    return Drafts(folder).potential(first)


def committee_from(given: Any, folder: Path = Path()) -> dict[str, PotentialData]:
    """Returns the namespace ``committee`` for a list, a group or a campaign's ``members``."""
    listed = [given[name] for name in sorted(given)] if hasattr(given, "keys") else given
    drafts = Drafts(folder)
    members = drafts.members(sources_in(listed, "committee")) if listed else []
    return {f"member_{index:03d}": drafts.potential(member) for index, member in enumerate(members)}


def frames_in(node: orm.Node) -> list[Frame]:
    """Returns the frames of a node of one of the ``STRUCTURE_TYPES``."""
    if isinstance(node, DatasetData):
        return node.get_frames()
    if isinstance(node, orm.TrajectoryData):
        return trajectory_frames(node)
    if not isinstance(node, orm.StructureData):
        raise InputError(
            f"{name_of(node)} holds no structures. Give a file, a StructureData, a TrajectoryData or a DatasetData."
        )
    if node.is_alloy or node.has_vacancies:
        raise InputError(f"{name_of(node)} has partly occupied sites. Give an ordered supercell.")
    return [check_frame(replace(single_frame(node), origin=name_of(node)))]


@calcfunction
def dataset_from_nodes(**nodes: orm.Data) -> DatasetData:
    """Returns the frames of structures and trajectories, in order of their link labels."""
    return DatasetData.from_frames([frame for label in sorted(nodes) for frame in frames_in(nodes[label])])


def as_dataset(node: orm.Data) -> DatasetData:
    """Returns a port's node as a dataset. A conversion is recorded in the provenance."""
    return node if isinstance(node, DatasetData) else dataset_from_nodes(node_000000=node)


def _nodes(given: Any) -> list[Any]:
    """Returns the node that is meant, or the members of the group, oldest first."""
    if isinstance(given, Mapping):
        ((kind, identifier),) = given.items()
        given = _load(kind, str(identifier))
    if not isinstance(given, orm.Group):
        return [given]
    if not given.is_stored or given.is_empty:
        raise InputError(f"the group '{given.label}' is empty.")
    return sorted(given.nodes, key=lambda node: (node.ctime, node.uuid))


def _load(kind: str, identifier: str) -> orm.Node | orm.Group:
    """A plain UUID arrives as a node's, and may be a group's."""
    loaders: list[Any] = [] if kind == "group" else [orm.load_node]
    if kind == "group" or _UUID.fullmatch(identifier):
        loaders.append(orm.load_group)
    for load in loaders:
        with suppress(NotExistent, MultipleObjectsError, ValueError, OverflowError):
            found = load(identifier)
            if kind != "dataset" or isinstance(found, DatasetData):
                return found
    fix = {"dataset": "Give the UUID that `import` printed.", "group": "`verdi group list` shows them."}
    raise InputError(f"'{identifier}' is not one {kind} of this profile. {fix.get(kind, 'Give its PK or UUID.')}")
