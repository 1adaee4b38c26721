"""The test of a DFT code's settings that comes before their labels are paid for."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, calcfunction, while_

from aiida_gnep.calculations.ports import settings_validator, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling import precision
from aiida_gnep.labelling.automatic import decided_node
from aiida_gnep.labelling.references import Structure, single_frame
from aiida_gnep.protocols import merge
from aiida_gnep.workflows.label import LabelWorkChain
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.tree import called_by_label, failure_reason
from pygnep.frames import Frame


def _frames_of(structures: Mapping[str, Structure]) -> list[Frame]:
    nodes = [structures[name] for name in sorted(structures)]
    return [
        frame
        for node in nodes
        for frame in (node.get_frames() if isinstance(node, DatasetData) else [single_frame(node)])
    ]


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    if inputs["settings"].get("engine") not in ("cp2k", "vasp"):
        return "Only the cp2k and vasp engines have a mesh and a cutoff to test."
    return None if inputs["structures"] else "Give at least one structure."


@calcfunction
def plan_precision(settings: orm.Dict, seed: orm.Int, **structures: Structure) -> dict[str, orm.Data]:
    frames = _frames_of(structures)
    cell = precision.probe_cell(frames, seed.value)
    changes = precision.variants(settings.get_dict(), cell, frames)
    return {"cell": DatasetData.from_frames([cell]), "changes": orm.Dict(changes)}


@calcfunction
def compare_precision(settings: orm.Dict, changes: orm.Dict, limits: orm.Dict, **labelled: DatasetData) -> orm.Dict:
    labels = {name: single_frame(node) for name, node in labelled.items()}
    return orm.Dict(
        precision.compare(labels, changes.get_dict(), settings.get_dict(), precision.Limits(**limits.get_dict()))
    )


class PrecisionWorkChain(ResumableWorkChain):
    """Label one small rattled cell at the given settings, and with a finer k-mesh and cutoff."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(LabelWorkChain, exclude=("structures",))
        spec.input_namespace(
            "structures",
            valid_type=(orm.StructureData, DatasetData),
            dynamic=True,
            help="What is going to be labelled. The cell is made from one of them.",
        )
        value_input(spec, "seed", 1, "For the rattle.")
        value_input(
            spec,
            "limits",
            {},
            "The `energy` (eV/atom), `force` (eV/A) and `stress` (GPa) above which a difference gets a warning.",
            settings_validator(precision.Limits),
        )
        spec.inputs.validator = _validate_inputs
        spec.outline(cls.plan, while_(cls.has_work)(cls.label), cls.compare)  # type: ignore[arg-type]
        spec.output("precision", valid_type=orm.Dict, help="The differences, and `warnings` that name the cure.")
        spec.exit_code(400, "ERROR_NO_LABEL", message="The test cell got no label. {message}")

    def plan(self) -> None:
        structures = dict(self.inputs.structures)
        self.ctx.settings = decided_node(self.inputs.settings, _frames_of(structures))
        self.ctx.update(plan_precision(self.ctx.settings, self.inputs.seed, **structures))
        self.ctx.waiting = sorted(self.ctx.changes.keys(), key=lambda name: (name != precision.BASE, name))

    def has_work(self) -> bool:
        base = called_by_label(self.node).get(precision.BASE)
        return bool(self.ctx.waiting) and (base is None or base.is_finished_ok)

    def label(self) -> None:
        for _ in range(min(self.inputs.max_concurrent.value, len(self.ctx.waiting))):
            name = self.ctx.waiting.pop(0)
            inputs = self.exposed_inputs(LabelWorkChain) | {
                "structures": self.ctx.cell,
                "settings": orm.Dict(merge(self.ctx.settings.get_dict(), self.ctx.changes[name])),
                "metadata": {"call_link_label": name},
            }
            self.to_context(**{name: self.submit(LabelWorkChain, inputs)})

    def compare(self) -> ExitCode | None:
        if not (base := self.ctx[precision.BASE]).is_finished_ok:
            return self.exit_codes.ERROR_NO_LABEL.format(message=failure_reason(base))
        ran = {name: self.ctx[name] for name in self.ctx.changes.get_dict()}
        labelled = {name: node.outputs.dataset for name, node in ran.items() if node.is_finished_ok}
        result = compare_precision(self.ctx.settings, self.ctx.changes, self.inputs.limits, **labelled)
        for warning in result["warnings"]:
            self.report(warning)
        self.out("precision", result)
        return None
