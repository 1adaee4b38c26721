"""Holds what the ``get_builder_from_protocol`` methods share."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent

from aiida_gnep.calculations.codes import find_code
from aiida_gnep.engines import DEFAULT_ENGINE
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.protocols import DEFAULT_PROTOCOL, describe_protocols, load_protocol
from aiida_gnep.workflows.tree import CAMPAIGNS
from pygnep.errors import InputError

Code = orm.AbstractCode | str
"""A code, or its label as ``pygnep@cluster``."""


class ProtocolMixin:
    """Gives a WorkChain the methods that aiida-quantumespresso's have for their protocols."""

    protocol_file: ClassVar[str]

    @classmethod
    def get_available_protocols(cls) -> dict[str, dict[str, str]]:
        """Returns the ``description`` of each protocol, by name."""
        return describe_protocols(cls.protocol_file)

    @classmethod
    def get_default_protocol(cls) -> str:
        """Returns the name of the protocol that is used if none is given."""
        return DEFAULT_PROTOCOL

    @classmethod
    def get_protocol_inputs(
        cls, protocol: str | None = None, overrides: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Returns the protocol's settings with the ``overrides``, in the form that ``overrides`` take."""
        return load_protocol(cls.protocol_file, protocol, overrides, free=("parameters", "options"))


class EngineProtocolMixin(ProtocolMixin):
    """Gives those methods to a WorkChain whose protocols depend on the engine that labels."""

    @classmethod
    def get_available_protocols(cls, engine: str = DEFAULT_ENGINE) -> dict[str, dict[str, str]]:
        """Returns the ``description`` of each protocol of the engine, by name."""
        return describe_protocols(f"label_{resolve_settings(engine).engine}")

    @classmethod
    def get_protocol_inputs(
        cls, protocol: str | None = None, overrides: Mapping[str, Any] | None = None, engine: str = DEFAULT_ENGINE
    ) -> dict[str, Any]:
        """Returns the engine's settings with the ``overrides``, in the form that ``overrides`` take."""
        settings = resolve_settings(engine, protocol, overrides).model_dump()
        return {key: settings[key] for key in load_protocol(f"label_{engine}")}


def code_from(code: Code) -> orm.AbstractCode:
    if not isinstance(code, orm.AbstractCode | str):
        raise InputError(f"code: give a code or its label, such as 'pygnep@cluster', not {kind_of(code)}.")
    return find_code(code) if isinstance(code, str) else code


def campaign_from(given: Any) -> orm.ProcessNode:
    """Returns the campaign that a node, a PK or a UUID stands for."""
    node = given
    if isinstance(given, int | str):
        with suppress(NotExistent, MultipleObjectsError, ValueError, OverflowError):
            node = orm.load_node(given)
    if not isinstance(node, orm.WorkChainNode) or node.process_type not in CAMPAIGNS:
        what = f"'{given}'" if isinstance(given, int | str) else getattr(given, "process_label", "") or kind_of(given)
        raise InputError(f"continues: {what} is no campaign of this profile. `aiida-gnep status` lists them.")
    return node


def mapping_from(given: Any, argument: str) -> dict[str, Any]:
    """Returns the content of an argument such as ``overrides``, which may be None, a mapping or a Dict."""
    if not isinstance(given, Mapping | orm.Dict | None):
        raise InputError(f"{argument}: give a dictionary, not {kind_of(given)}.")
    return given.get_dict() if isinstance(given, orm.Dict) else dict(given or {})


def kind_of(value: Any) -> str:
    return "None" if value is None else f"a value of the type {type(value).__name__}"
