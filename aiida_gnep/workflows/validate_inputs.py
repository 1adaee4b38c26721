"""The ``validation`` block of a campaign file, and the inputs of ValidateWorkChain that it stands for."""

import re
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from aiida import orm
from aiida.engine import calcfunction
from pydantic import BeforeValidator, create_model, model_validator

from aiida_gnep.calculations.base import check_options
from aiida_gnep.calculations.codes import local_code
from aiida_gnep.calculations.md_engines import MdEngineChoice, md_engine
from aiida_gnep.data.files import dataset_from_files
from aiida_gnep.protocols import load_protocol
from aiida_gnep.workflows.check import protocol_settings
from pygnep.errors import InputError
from pygnep.formats.readers import read_frames
from pygnep.formats.reading import ReadOptions
from pygnep.formats.settings import OneOrMore, Settings, as_list
from pygnep.structures.cells import one_structure
from pygnep.validation.check import CaseCheck
from pygnep.validation.table import CASE_CHECKS, ValidationSettings


class _Files(Settings):
    name: str | None = None
    """The name of the case in the verdict and the report."""
    structure: str | None = None
    """The file of the structure. A plain path can stand for the whole entry."""
    reference: Annotated[tuple[str, ...], OneOrMore] = ()
    """A file, or a list of files that are read as one. Without it, the reference method computes one."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"structure": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_files(self) -> Any:
        if not self.structure and not self.reference:
            raise ValueError("give a structure, a reference or both")
        return self


def _values_or_paths(given: Any) -> Any:
    if isinstance(given, Mapping):
        return dict(given)
    if not all(isinstance(path, str) for path in as_list(given)):
        raise ValueError("give a path, a list of paths, or values such as {c11: 153.3}")
    return tuple(as_list(given))


class _FilesOrValues(_Files):
    reference: Annotated[Any, BeforeValidator(_values_or_paths)] = ()


def _entries(check: CaseCheck) -> Any:
    """A list of cases, as a field. A protocol may have what the settings require, as the paper's has a temperature."""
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


@dataclass(frozen=True)
class Case:
    files: dict[str, list[Path]]
    settings: Settings
    reading: ReadOptions | None = None
    values: dict[str, Any] | None = None
    """The reference, if it is not frames. Any ``files`` of the reference are what it was read from."""

    @property
    def has_reference(self) -> bool:
        return "reference" in self.files or self.values is not None


def check_validation(
    block: ValidationBlock,
    folder: Path,
    protocol: str | None = None,
    elements: Collection[str] | None = None,
    reading: ReadOptions | None = None,
) -> dict[str, dict[str, Case]]:
    """The cases by kind and name. Reads every file and raises InputError, but needs no profile and stores nothing."""
    cases: dict[str, dict[str, Case]] = {}
    reading = replace(reading or ReadOptions(), ordered_cells=1)  # A check is of one structure.
    for kind, check in CASE_CHECKS.items():
        for entry in getattr(block, kind):
            values = entry.reference if isinstance(entry.reference, dict) and entry.reference else None
            files = {
                port: _distinct_paths(paths, folder)
                for port in (("structure",) if isinstance(entry.reference, dict) else ("structure", "reference"))
                if (paths := list(filter(None, as_list(getattr(entry, port)))))
            }
            settings = protocol_settings(
                kind, protocol, entry.model_dump(exclude_unset=True, exclude=set(_Files.model_fields))
            )
            if check.read_values and "reference" in files:
                values = check.read_values(files["reference"])
            frames = {
                port: [each for path in paths for each in read_frames(path, reading)]
                for port, paths in files.items()
                if port == "structure" or values is None
            }
            structure = one_structure(frames["structure"]) if "structure" in frames else None
            reference = values or frames.get("reference", [])
            check.require(structure, reference, settings)
            path, *_ = next(iter(files.values()))
            symbols = (structure or check.sample("", structure, reference, settings).frame).symbols
            if elements is not None and (missing := sorted(set(symbols) - set(elements))):
                raise InputError(f"{path} has {', '.join(missing)}, but the potential is for {', '.join(elements)}.")
            name = entry.name or path.stem + check.caption(settings)
            named = cases.setdefault(kind, {})
            named[_link_label(name, named)] = Case(files, settings, reading, values)
    return cases


def _distinct_paths(names: list[str], folder: Path) -> list[Path]:
    paths = [folder / Path(name).expanduser() for name in names]
    for index, path in enumerate(paths):
        if path.resolve() in map(Path.resolve, paths[:index]):
            raise InputError(f"{path} is listed twice in one reference, which would count it twice. List it once.")
    return paths


def validation_inputs(
    block: ValidationBlock,
    code: orm.AbstractCode,
    folder: Path,
    protocol: str | None = None,
    options: Mapping[str, Any] | None = None,
    elements: Collection[str] | None = None,
    device: str = "auto",
    max_concurrent: int = 2,
    cases: dict[str, dict[str, Case]] | None = None,
) -> dict[str, Any]:
    """All inputs but ``potential`` and ``committee``. ``options`` go with ``code``, and so with its computer."""
    if cases is None:
        cases = check_validation(block, folder, protocol, elements)
    code, options = block.code_and_options(code, options or {})
    if not md_engine(code).runs_pygnep:
        local_code()  # Made now, or two daemon workers could both try to make it for their analyses.
    check_options(options, code.computer)
    settings = block.model_dump(mode="json", include=set(ValidationSettings.model_fields))
    if block.stability:
        given = block.stability.model_dump(exclude_unset=True)
        settings["stability"] |= load_protocol("validation", protocol)["stability"] | given
    else:
        settings["stability"] = False
    inputs: dict[str, Any] = {
        "code": code,
        "device": orm.Str(device),
        "options": orm.Dict(options),
        "settings": orm.Dict(settings),
        "max_concurrent": orm.Int(max_concurrent),
    }
    stored: dict[Any, orm.Data] = {}
    for kind, named in cases.items():
        inputs[kind] = {name: _case_nodes(kind, case, stored) for name, case in named.items()}
    return inputs


def _case_nodes(kind: str, case: Case, stored: dict[Any, orm.Data]) -> dict[str, orm.Data]:
    """Files that several cases name are ``stored`` once."""
    nodes: dict[str, orm.Data] = {"settings": orm.Dict(case.settings.model_dump(mode="json"))}
    for port, paths in case.files.items():
        if (key := tuple(paths)) not in stored and port == "reference" and case.values:
            copies = {f"file_{index}": orm.SinglefileData(path.absolute()) for index, path in enumerate(paths)}
            stored[key] = read_values(orm.Str(kind), **copies)
        elif key not in stored:
            stored[key] = dataset_from_files(paths, options=case.reading)
        nodes[port] = stored[key]
    return nodes if "reference" in nodes or not case.values else nodes | {"reference": orm.Dict(case.values)}


@calcfunction
def read_values(kind: orm.Str, **files: orm.SinglefileData) -> orm.Dict:
    """A reference from stated values or from phonopy's files."""
    read = CASE_CHECKS[kind.value].read_values
    assert read is not None
    with ExitStack() as stack:
        return orm.Dict(read([stack.enter_context(files[f"file_{index}"].as_path()) for index in range(len(files))]))


def _link_label(name: str, taken: Collection[str]) -> str:
    stem = "_".join(re.findall(r"[A-Za-z0-9]+", name))
    stem = stem if stem[:1].isalpha() else f"case_{stem}".rstrip("_")
    return next(label for label in (stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 2))) if label not in taken)
