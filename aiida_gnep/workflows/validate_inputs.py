"""Turns the ``validation`` block of a campaign file into the inputs of ValidateWorkChain."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any

from aiida import orm
from pydantic import BeforeValidator, create_model, model_validator

from aiida_gnep.calculations.base import check_options
from aiida_gnep.calculations.codes import local_code
from aiida_gnep.calculations.md_engines import MdEngineChoice, md_engine
from aiida_gnep.calculations.ports import link_label
from aiida_gnep.protocols import load_protocol
from aiida_gnep.workflows.check import parse_case, protocol_settings
from aiida_gnep.workflows.drafts import Drafts, FileOrNode, StructureEntry, file_or_node, is_file_or_node
from aiida_gnep.workflows.given_references import read_reference
from pygnep.errors import InputError
from pygnep.formats.settings import OneOrMore, as_list
from pygnep.structures.cells import formula
from pygnep.validation.check import CaseCheck
from pygnep.validation.table import CASE_CHECKS, ValidationSettings

Cases = dict[str, dict[str, dict[str, orm.Data]]]
"""This holds the nodes of the cases by kind, name and port."""


class _Files(StructureEntry):
    name: str | None = None
    """This names the case in the verdict and the report."""
    structure: FileOrNode | None = None
    """This file holds the structure. A plain path can stand for the whole entry."""
    reference: Annotated[tuple[FileOrNode, ...], OneOrMore] = ()
    """This is a file, or a list of files that are read as one. Without it, the reference method computes one."""

    @model_validator(mode="after")
    def _check_files(self) -> Any:
        if not self.structure and not any(self.reference):
            raise ValueError("give a structure, a reference or both")
        return self


def _values_or_files(given: Any) -> Any:
    if isinstance(given, Mapping) and not is_file_or_node(given):
        return dict(given)
    if not all(map(is_file_or_node, as_list(given))):
        raise ValueError("give a path, a list of paths, or values such as {c11: 153.3}")
    return tuple(map(file_or_node, as_list(given)))


class _FilesOrValues(_Files):
    reference: Annotated[Any, BeforeValidator(_values_or_files)] = ()


def _entries(check: CaseCheck[Any]) -> Any:
    """Returns the field for a list of cases. No key is required, since a protocol may supply it."""
    settings, files = check.settings, _FilesOrValues if check.read_values else _Files
    required = {name: field for name, field in settings.model_fields.items() if field.is_required()}
    optional: Any = {name: (field.rebuild_annotation() | None, None) for name, field in required.items()}
    entry = create_model(settings.__name__.replace("Settings", "Entry"), __base__=(files, settings), **optional)
    return Annotated[tuple[entry, ...], OneOrMore], ()  # type: ignore[valid-type]


ValidationBlock: Any = create_model(
    "ValidationBlock",
    __base__=(MdEngineChoice, ValidationSettings),
    **{kind: _entries(check) for kind, check in CASE_CHECKS.items()},
)


def read_cases(block: ValidationBlock, drafts: Drafts, protocol: str | None, elements: Collection[str]) -> Cases:
    """Returns the block's cases as unstored nodes. Raises InputError unless a potential of ``elements`` suits them."""
    cases: Cases = {}
    for kind, check in CASE_CHECKS.items():
        for entry in drafts.each_of(getattr(block, kind)):
            own = entry.model_dump(exclude_unset=True, exclude=set(_Files.model_fields))
            nodes: dict[str, orm.Data] = {
                "settings": orm.Dict(protocol_settings(kind, protocol, own).model_dump(mode="json"))
            }
            if entry.structure:
                nodes["structure"] = drafts.structures([entry.structure], one_ordering=True)
            if any(entry.reference):
                nodes["reference"] = read_reference(kind, entry.reference, drafts)
            case = parse_case(kind, nodes)
            check.require(case)
            first = entry.structure or entry.reference[0]
            frame = case.structure or check.sample("", case).frame
            if missing := ", ".join(sorted(set(frame.symbols) - set(elements))):
                raise InputError(f"{drafts.name(first)} has {missing}, but the potential is for {', '.join(elements)}.")
            stem = drafts.path(first).stem if isinstance(first, str) else formula(frame)
            named = cases.setdefault(kind, {})
            named[link_label(entry.name or stem + check.caption(case.settings), named)] = nodes
    return cases


def validation_inputs(
    block: ValidationBlock, code: orm.AbstractCode, protocol: str | None, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the block's ``code``, ``options`` and ``settings``. It inherits the arguments of those names."""
    code, options = block.code_and_options(code, options)
    if not md_engine(code).runs_pygnep:
        local_code()  # Made now, or two daemon workers could both try to make it for their analyses.
    check_options(options, code.computer)
    settings = block.model_dump(mode="json", include=set(ValidationSettings.model_fields))
    if block.stability:
        given = block.stability.model_dump(exclude_unset=True)
        settings["stability"] |= load_protocol("validation", protocol)["stability"] | given
    else:
        settings["stability"] = False
    return {"code": code, "options": orm.Dict(options), "settings": orm.Dict(settings)}
