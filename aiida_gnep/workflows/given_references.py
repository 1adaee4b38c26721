"""Reads the reference that a user gives for a check."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_gnep.workflows.drafts import Drafts
from pygnep.errors import InputError
from pygnep.validation.table import CASE_CHECKS


def read_reference(kind: str, given: Any, drafts: Drafts) -> orm.Data:
    """Returns values as a Dict, whether they are stated or in files, and frames as a dataset."""
    if isinstance(given, dict):
        return orm.Dict(given)
    if (stated := drafts.values(given)) is not None:
        return stated
    paths = [drafts.path(each) for each in given if isinstance(each, str)]
    for index, path in enumerate(paths):
        if path.resolve() in map(Path.resolve, paths[:index]):
            raise InputError(f"{path} is listed twice in one reference, which would count it twice. List it once.")
    read = CASE_CHECKS[kind].read_values
    if read and len(paths) == len(given) and (values := read(paths)) is not None:
        copies = {f"file_{index}": orm.SinglefileData(path.absolute()) for index, path in enumerate(paths)}
        return drafts.add(orm.Dict(values), lambda: read_values(orm.Str(kind), **copies))
    return drafts.dataset(given, allow_mixed_levels=False, one_ordering=True)


@calcfunction
def read_values(kind: orm.Str, **files: orm.SinglefileData) -> orm.Dict:
    """Returns the reference that is in a file of values or in phonopy's files."""
    read = CASE_CHECKS[kind.value].read_values
    assert read is not None
    with ExitStack() as stack:
        return orm.Dict(read([stack.enter_context(files[f"file_{index}"].as_path()) for index in range(len(files))]))
