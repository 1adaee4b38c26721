"""Stores a ``nep.txt`` as a node."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida import orm

from aiida_gnep.data.versions import check_format_version
from pygnep.errors import InputError
from pygnep.formats.text import read_text

if TYPE_CHECKING:
    from pygnep.model import Model

_FORMAT_VERSION = 1
_MOST_NAMED = 8


class PotentialData(orm.Data):
    """This node keeps a neuroevolution potential in its repository as ``nep.txt``.

    The attributes hold what people query: ``elements``, ``chemical_system``, ``architecture``, ``content_hash`` and,
    for a potential trained under AiiDA, its ``seed`` and ``errors``. One that was fitted to the validation frames too
    has ``refit``, which says whose the validation errors are: a ``member``'s, or a ``student``'s before it saw them.
    """

    FILENAME = "nep.txt"

    @classmethod
    def from_file(cls, path: str | Path) -> PotentialData:
        node = cls.from_text(read_text(path), str(path))
        node.add_to_label(f"from {Path(path).name}")
        return node

    @classmethod
    def from_text(
        cls, text: str, source: str = FILENAME, *, seed: int | None = None, errors: dict[str, Any] | None = None
    ) -> PotentialData:
        """Returns an unstored potential. If the text is none, the error calls it ``source``."""
        from pygnep.formats.nep_txt import parse_nep

        architecture = parse_nep(text, source).architecture
        content = text.encode()
        node = cls()
        node.base.repository.put_object_from_bytes(content, cls.FILENAME)
        node.base.attributes.set_many(
            {
                "format_version": _FORMAT_VERSION,
                "elements": list(architecture.elements),
                "chemical_system": "-".join(sorted(architecture.elements)),
                "architecture": architecture.as_dict(),
                "content_hash": hashlib.sha256(content).hexdigest(),
                "seed": seed,
                "errors": errors,
            }
        )
        node.label = node.get_description()
        return node

    def add_to_label(self, *parts: str) -> None:
        """Appends to the label, which AiiDA limits to 255 characters."""
        label = ", ".join([self.label, *filter(None, parts)])
        self.label = label.encode(errors="replace").decode()[:255]

    def get_text(self) -> str:
        check_format_version(self, _FORMAT_VERSION)
        if self.FILENAME not in self.base.repository.list_object_names():
            raise InputError(
                f"Potential {self.uuid} came from an export, which left its file out because someone else made it. "
                f"Get that nep.txt from its source: its SHA-256 is {self.content_hash}."
            )
        return self.base.repository.get_object_content(self.FILENAME, "rb").decode()

    def get_model(self) -> Model:
        from pygnep.formats.nep_txt import parse_nep

        return parse_nep(self.get_text(), f"potential {self.uuid}")

    @property
    def elements(self) -> list[str]:
        """The elements are in the order of the file's header."""
        return list(self.base.attributes.get("elements"))

    @property
    def architecture(self) -> dict[str, Any]:
        return self.base.attributes.get("architecture")

    @property
    def seed(self) -> int | None:
        return self.base.attributes.get("seed")

    @property
    def errors(self) -> dict[str, Any] | None:
        """These are the RMSE and MAE on ``train``, ``validation`` and ``test``, in eV/atom and eV/Å."""
        return self.base.attributes.get("errors")

    @property
    def refit(self) -> str | None:
        return self.base.attributes.get("refit", None)

    @property
    def content_hash(self) -> str:
        """This is the SHA-256 of ``nep.txt``, as ``sha256sum`` prints it."""
        return self.base.attributes.get("content_hash")

    def _prepare_txt(self, main_file_name: str = "") -> tuple[bytes, dict[str, bytes]]:
        """AiiDA's ``export`` finds a format by the name of this method."""
        return self.get_text().encode(), {}

    def get_description(self) -> str:
        elements = self.elements
        return f"NEP for {'-'.join(elements) if len(elements) <= _MOST_NAMED else f'{len(elements)} elements'}"
