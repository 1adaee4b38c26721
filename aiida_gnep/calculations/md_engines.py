"""Holds the table of MD engines, which are the programs that run a Job with a potential."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from pydantic import Field

from aiida_gnep.calculations.codes import find_code
from aiida_gnep.calculations.gpumd import Gpumd
from aiida_gnep.calculations.simulate import MdEngine
from aiida_gnep.protocols import merge
from pygnep.errors import InputError
from pygnep.formats.settings import Settings

MD_ENGINES: dict[str, type[MdEngine]] = {"gpumd": Gpumd}
"""The MD engines besides the built-in one, by the key that chooses each in a campaign file."""


class MdEngineChoice(Settings):
    """A block of a campaign file chooses its MD engine with these keys. Each row of the table has one."""

    gpumd: str | None = Field(None, description="The label of a GPUMD code, to use in place of the built-in engine.")
    options: dict[str, Any] = Field(default_factory=dict, description="Scheduler options for this block's MD.")

    def code_and_options(
        self, code: orm.AbstractCode, options: Mapping[str, Any]
    ) -> tuple[orm.AbstractCode, dict[str, Any]]:
        """Returns the code and scheduler options for the block's MD, given those that it would otherwise inherit.

        A code on another computer inherits no options.
        """
        named = next((_checked_code(key, label) for key in MD_ENGINES if (label := getattr(self, key))), code)
        return named, merge(options if _computer(named) == _computer(code) else {}, self.options)


def md_engine(code: orm.AbstractCode) -> MdEngine:
    """Returns the MD engine that a code runs. A code that no row of the table recognises is taken for pygnep."""
    return next((engine for engine in MD_ENGINES.values() if engine.recognises(code)), MdEngine)(code)


def _checked_code(key: str, label: str) -> orm.AbstractCode:
    code, engine = find_code(label), MD_ENGINES[key]
    if not engine.recognises(code):
        raise InputError(
            f"The code '{label}' is not {engine.title}. Create it with --default-calc-job-plugin {engine.entry_point}."
        )
    engine(code).check_code()
    return code


def _computer(code: orm.AbstractCode) -> str | None:
    return code.computer.uuid if code.computer else None
