"""Describes what programs can use: public signatures, entry points with their ports, and commands with their flags."""

import inspect
import json
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path

import click
from aiida import orm
from aiida.engine import CalcJob, PortNamespace, Process

from aiida_gnep.profile import load_or_create_profile

PUBLIC = ("aiida_gnep", "aiida_gnep.queries", "pygnep")


def plain(value):
    if isinstance(value, orm.Dict):
        return value.get_dict()
    if isinstance(value, orm.List):
        return value.get_list()
    if isinstance(value, orm.BaseType):
        return value.value
    return value if value is None or isinstance(value, str | int | float | dict) else str(value)


def signature(function):
    found = {}
    for position, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found[each.kind.name] = {}
            continue
        found[name] = {"required": True} if each.default is each.empty else {"default": plain(each.default)}
        if each.kind != each.KEYWORD_ONLY:
            found[name]["position"] = position
        if each.kind != each.POSITIONAL_ONLY:
            found[name]["keyword"] = True
    return found


def members(cls):
    """Those of our classes, and not those that AiiDA or ASE hand down."""
    ours = [base for base in cls.__mro__ if base.__module__.split(".")[0] in PUBLIC]
    names = {name for base in ours for name in vars(base) if name == "__init__" or not name.startswith("_")}
    return {name: signature(each) if inspect.isroutine(each := getattr(cls, name)) else {} for name in sorted(names)}


def port(each, is_input):
    if isinstance(each, PortNamespace):
        # AiiDA's own `metadata` varies with its version, so only the options that we add are listed.
        found = {"ports": {name: port(inner, is_input) for name, inner in each.items() if name != "metadata"}}
        if "options" in each.get("metadata", ()):
            options, stock = each["metadata"]["options"], CalcJob.spec().inputs
            found["options"] = {k: port(v, True) for k, v in options.items() if k not in stock["metadata"]["options"]}
        needed = is_input and each.required and any(inner.get("required") for inner in found["ports"].values())
        return found | ({"dynamic": True} if each.dynamic else {}) | ({"required": True} if needed else {})
    kinds = each.valid_type if isinstance(each.valid_type, tuple) else [each.valid_type]
    found = {"types": {kind.__name__: {} for kind in kinds if kind is not None}}
    if is_input and each.has_default():
        found["default"] = plain(each.default() if callable(each.default) else each.default)
    return found | ({"required" if is_input else "always": True} if each.required else {})


def command(each):
    found = {"flags": {}, "arguments": {}}
    for parameter in each.params:
        facts = {"values": parameter.nargs} | ({"required": True} if parameter.required else {})
        if isinstance(parameter.type, click.Choice):
            facts["choices"] = {choice: {} for choice in parameter.type.choices}
        if isinstance(parameter.default, str | int | float):
            facts["default"] = parameter.default
        if isinstance(parameter, click.Argument):
            found["arguments"][str(len(found["arguments"]))] = facts
        else:
            facts |= {"switch": parameter.is_flag} | ({"repeats": True} if parameter.multiple else {})
            found["flags"] |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], facts)
    if isinstance(each, click.Group):
        context = click.Context(each)
        found["commands"] = {name: command(each.get_command(context, name)) for name in each.list_commands(context)}
    return found


def entry_point(target):
    if isinstance(target, click.Command):
        return command(target)
    found = {"name": target.__name__}
    if issubclass(target, orm.Data):
        found |= {"node_type": target.class_node_type, "members": members(target)}
    if issubclass(target, Process):
        spec = target.spec()
        found |= {"inputs": port(spec.inputs, True), "outputs": port(spec.outputs, False)}
        found["exit_codes"] = {name: code.status for name, code in spec.exit_codes.items()}
        if hasattr(target, "get_builder_from_protocol"):
            found["get_builder_from_protocol"] = signature(target.get_builder_from_protocol)
    return found


def public_names(module):
    values = {name: getattr(module, name) for name in module.__all__}
    return {name: (members if inspect.isclass(value) else signature)(value) for name, value in values.items()}


load_or_create_profile()
surface = {
    "public": {name: public_names(import_module(name)) for name in PUBLIC},
    "entry_points": {
        f"{each.group}:{each.name}": entry_point(each.load()) for each in distribution("aiida-gnep").entry_points
    },
}
Path("surface.json").write_text(json.dumps(surface))
