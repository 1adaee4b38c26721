"""The cases of a check as nodes, and the WorkChains that run one case."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder

from aiida_gnep.calculations.checks import CORE_OUTPUTS
from aiida_gnep.calculations.ports import builder_with, problem_of, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling.references import single_frame
from aiida_gnep.protocols import load_protocol, merge
from aiida_gnep.workflows.builders import Code, ProtocolMixin, code_from, mapping_from
from aiida_gnep.workflows.check_tasks import ENGINE_PORTS, checks_work_chain
from aiida_gnep.workflows.checks_base import outcome_of
from aiida_gnep.workflows.drafts import Drafts, potential_from, sources_in
from aiida_gnep.workflows.given_references import read_reference
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from pygnep.errors import InputError
from pygnep.formats.settings import Settings
from pygnep.validation.check import Case
from pygnep.validation.table import CASE_CHECKS, Cases

_ONLY_CASE = "case"


def parse_case(kind: str, case: Mapping[str, Any]) -> Case:
    """Returns the case that the nodes ``structure``, ``reference`` and ``settings`` stand for."""
    settings = CASE_CHECKS[kind].settings.parse(case["settings"].get_dict() if "settings" in case else {}, kind)
    structure = single_frame(case["structure"]) if "structure" in case else None
    if not isinstance(reference := case.get("reference"), orm.Dict):
        return Case(structure, [] if reference is None else reference.get_frames(), settings)
    if not CASE_CHECKS[kind].read_values:
        raise InputError(f"The reference of {kind} is a dataset, and not stated values.")
    return Case(structure, reference.get_dict() or [], settings)


def require_case(kind: str, case: Mapping[str, Any]) -> None:
    """Raises InputError unless the nodes of a case go together."""
    CASE_CHECKS[kind].require(parse_case(kind, case))


def parse_cases(inputs: Mapping[str, Any]) -> Cases:
    """Returns the cases among a validation's inputs, by kind and name."""
    return {kind: {name: parse_case(kind, case) for name, case in inputs.get(kind, {}).items()} for kind in CASE_CHECKS}


def with_shared_reference(kind: str, case: Mapping[str, Any], inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the nodes of a case. If it has no reference, it gets one that serves from a validation's other cases."""
    check = CASE_CHECKS[kind]
    if "reference" not in case and (other_kind := check.shares_with):
        for _, other in sorted(inputs.get(other_kind, {}).items()):
            if "reference" in other and check.can_share(parse_case(kind, case), parse_case(other_kind, other)):
                return {**case, "reference": other["reference"]}
    return dict(case)


def protocol_settings(kind: str, protocol: str | None, overrides: Mapping[str, Any] | None) -> Settings:
    defaults = load_protocol("validation", protocol).get(kind, {})
    return CASE_CHECKS[kind].settings.parse(merge(defaults, overrides or {}), kind)


class CheckWorkChain(ProtocolMixin, ResumableWorkChain):
    """Run one case of a check with a potential and its committee, and compare it with the reference."""

    kind: ClassVar[str]
    protocol_file = "validation"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(SimulateBaseWorkChain, include=ENGINE_PORTS)
        spec.input(
            "structure", valid_type=(orm.StructureData, DatasetData), required=False, help="Optional with a reference."
        )
        references = (DatasetData, orm.Dict) if CASE_CHECKS[cls.kind].read_values else DatasetData
        spec.input("reference", valid_type=references, required=False, help="Without one, nothing is compared.")
        value_input(spec, "settings", {}, "The keys of this check's entries in a campaign file.")
        spec.inputs.validator = lambda inputs, _: problem_of(require_case, cls.kind, inputs)
        spec.outline(cls.simulate, cls.inspect_simulation)
        spec.output("result", valid_type=orm.Dict, help="The curves and their figures, or why there are none.")
        for port, (kind, text) in CORE_OUTPUTS.items():
            spec.output(port, valid_type=kind, required=False, help=f"{text}, if the check has that.")
        spec.exit_code(401, "ERROR_SIMULATION_FAILED", message="{message}")

    @classmethod
    def get_protocol_inputs(
        cls, protocol: str | None = None, overrides: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Returns the protocol's settings of this check with the ``overrides``."""
        return merge(load_protocol(cls.protocol_file, protocol).get(cls.kind, {}), overrides or {})

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Code,
        potential: Any,
        structure: Any = None,
        reference: Any = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """``code`` is pygnep or GPUMD. ``overrides`` are settings, such as an RDF's temperature.

        The potential, structure and reference are nodes or paths. ``options`` are the scheduler's.
        """
        settings, drafts = protocol_settings(cls.kind, protocol, mapping_from(overrides, "overrides")), Drafts(Path())
        inputs = {"code": code_from(code), "potential": potential_from(potential)}
        case: dict[str, Any] = {"settings": orm.Dict(settings.model_dump(mode="json"))}
        if structure is not None:
            is_node = isinstance(structure, orm.StructureData)
            case["structure"] = structure if is_node else drafts.structures(sources_in(structure, "structure"))
        if reference is not None:
            given = reference if isinstance(reference, dict) else sources_in(reference, "reference")
            case["reference"] = read_reference(cls.kind, given, drafts)
        return builder_with(cls, inputs | drafts.stored(case), options=orm.Dict(mapping_from(options, "options")))

    def simulate(self) -> None:
        case = {port: self.inputs[port] for port in Case._fields if port in self.inputs}
        inputs = {**self.exposed_inputs(SimulateBaseWorkChain), "cases": {self.kind: {_ONLY_CASE: case}}}
        inputs["metadata"] = {"call_link_label": "simulation"}
        self.to_context(simulation=self.submit(checks_work_chain(self.inputs.code), inputs))

    def inspect_simulation(self) -> ExitCode | None:
        if isinstance(result := outcome_of(self.ctx.simulation, "reports", self.kind, _ONLY_CASE), str):
            return self.exit_codes.ERROR_SIMULATION_FAILED.format(message=result)
        self.out("result", result)
        for port in CORE_OUTPUTS:
            if node := outcome_of(self.ctx.simulation, port, self.kind, _ONLY_CASE):
                self.out(port, node)
        return None


class EosWorkChain(CheckWorkChain):
    """Compute an equation of state with a potential, and compare with the reference."""

    kind = "eos"


class RdfWorkChain(CheckWorkChain):
    """Compute a liquid's radial distribution functions with a potential, and compare with the reference."""

    kind = "rdf"


class ElasticWorkChain(CheckWorkChain):
    """Compute a crystal's cell and elastic constants with a potential, and compare with the reference."""

    kind = "elastic"


class PhononsWorkChain(CheckWorkChain):
    """Compute a crystal's phonons with a potential, and compare with the reference."""

    kind = "phonons"


class VacanciesWorkChain(CheckWorkChain):
    """Compute a crystal's vacancy formation energies with a potential, and compare with the reference."""

    kind = "vacancies"


class SurfacesWorkChain(CheckWorkChain):
    """Compute a crystal's surface energies with a potential, and compare with the reference."""

    kind = "surfaces"


class MdFramesWorkChain(CheckWorkChain):
    """Compare a potential's energies, forces and virials with those of labelled frames."""

    kind = "md_frames"


class ConductivityWorkChain(CheckWorkChain):
    """Compute a crystal's thermal conductivity with a potential, and compare with the reference."""

    kind = "conductivity"


class ExpansionWorkChain(CheckWorkChain):
    """Compute a crystal's thermal expansion or a liquid's density with a potential, and compare with the reference."""

    kind = "expansion"


class MeltingWorkChain(CheckWorkChain):
    """Compute a crystal's melting point with a potential, and compare with the reference."""

    kind = "melting"


class DiffusionWorkChain(CheckWorkChain):
    """Compute each element's diffusion coefficient with a potential, and compare with the reference."""

    kind = "diffusion"
