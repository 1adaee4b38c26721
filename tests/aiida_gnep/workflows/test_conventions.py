"""The WorkChains have the methods and the help that users of aiida-quantumespresso expect."""

from importlib.metadata import distribution

import pytest
from aiida import orm
from aiida.engine import PortNamespace
from aiida.plugins import WorkflowFactory
from ase.build import bulk

from aiida_gnep.data.potential import PotentialData
from pygnep.errors import InputError
from pygnep.formats.nep_txt import format_nep
from tests.builders import random_model

GROUPS = ("aiida.workflows", "aiida.calculations")
PROCESSES = {(each.group, each.name): each for each in distribution("aiida-gnep").entry_points if each.group in GROUPS}


def without_help(namespace, path):
    for name, port in namespace.items():
        if name != "metadata":
            yield from [] if port.help else [f"{path}.{name}"]
            yield from without_help(port, f"{path}.{name}") if isinstance(port, PortNamespace) else ()


def test_every_port_and_namespace_has_help():
    specs = {name: point.load().spec() for (_, name), point in PROCESSES.items()}
    assert [
        port
        for name, spec in specs.items()
        for side in (spec.inputs, spec.outputs)
        for port in without_help(side, name)
    ] == []


def test_every_builder_by_protocol_has_the_methods_that_go_with_it():
    chains = [chain for point in PROCESSES.values() if hasattr(chain := point.load(), "get_builder_from_protocol")]
    assert len(chains) > 10
    for chain in chains:
        protocols = chain.get_available_protocols()
        assert chain.get_default_protocol() in protocols and all(each["description"] for each in protocols.values())
        assert chain.get_protocol_inputs() == chain.get_protocol_inputs(chain.get_default_protocol())


@pytest.fixture(scope="module")
def arguments(aiida_profile, dataset):
    potential = PotentialData.from_text(format_nep(random_model(("Cu", "Au"), seed=1)))
    copper = orm.StructureData(ase=bulk("Cu", cubic=True))
    return {
        "campaign": (dataset,),
        "committee": (dataset,),
        "label": (copper,),
        "label.md": (copper, 300),
        "simulate.base": (potential, copper, 300),
        "validate": (potential,),
        "eos": (potential, copper),
    }


@pytest.mark.parametrize("name", ["campaign", "committee", "label", "label.md", "simulate.base", "validate", "eos"])
def test_a_builder_takes_a_label_options_and_its_own_protocol_inputs(name, arguments, pygnep_code):
    chain, given = WorkflowFactory(f"gnep.{name}"), arguments[name]
    overrides, options = chain.get_protocol_inputs("fast"), {"max_wallclock_seconds": 77}
    builder = chain.get_builder_from_protocol(pygnep_code.full_label, *given, overrides=overrides, options=options)
    inputs = builder.committee if name == "campaign" else builder
    assert (inputs.code.uuid, inputs.options["max_wallclock_seconds"]) == (pygnep_code.uuid, 77)
    for wrong in ((3.5, *given), (pygnep_code, 3.5, *given[1:])):
        with pytest.raises(InputError, match="not a value of the type float"):
            chain.get_builder_from_protocol(*wrong)
