"""What the keys and columns of a header mean. The frames of a file mostly share that, so it is worked out once."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from pygnep.errors import InputError
from pygnep.formats.extxyz import header
from pygnep.formats.labels import LabelFinder
from pygnep.formats.moments import is_moment_key, starting_moments
from pygnep.formats.reading import Reading

OWN_KEYS = (*header.GEOMETRY_KEYS, "weight")


def signature(entries: list[tuple[str, str]]) -> object:
    """Returns a key that is the same for all headers of one layout."""
    return tuple([entry if entry[0].lower() in ("pbc", "properties") else entry[0] for entry in entries])


class Layout:
    def __init__(
        self, entries: list[tuple[str, str]], values: dict[str, str], finder: LabelFinder, origin: str
    ) -> None:
        try:
            columns = header.parse_properties(values["properties"]) if "properties" in values else header.PLAIN_COLUMNS
        except ValueError as error:
            raise InputError(f"{origin}: {error}") from None
        self.columns = columns
        self.forces: dict[int, str] = {}
        for name, start, width in columns.others:
            if finder.label_of.get(name.lower()) == "forces":
                if width != 3:
                    raise InputError(f"{origin}: Properties gives {name} {width} columns; forces have 3.")
                self.forces[start] = name
        self.magnetic = {
            name: range(start, start + width)
            for name, start, width in columns.others
            if width in (1, 3) and is_moment_key(name) and start not in self.forces
        }
        self.vectors, self.extras = (columns.positions, *self.forces), tuple(chain(*self.magnetic.values()))
        self.unread = [name for name, _, width in columns.others if width == 3 and not finder.is_label(name)]
        self.info = [key for key, _ in entries if key.lower() not in OWN_KEYS and not finder.is_label(key)]

    def moments(self, extras: Iterable[np.ndarray], origin: str, reading: Reading) -> np.ndarray | None:
        """Returns the starting moments, given the values of each column in ``extras``."""
        values = dict(zip(self.extras, extras, strict=True))
        found = ((name, np.transpose([values[column] for column in span])) for name, span in self.magnetic.items())
        return starting_moments(found, origin, reading)


Layouts = dict[object, Layout]
"""The keys are the layouts' signatures."""
