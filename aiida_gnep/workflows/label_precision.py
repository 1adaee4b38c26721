"""Settles a DFT code's cutoff and k-mesh before any structure is labelled with them."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, calcfunction, while_

from aiida_gnep.calculations.ports import settings_validator, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.engines import DFT_CODES, DFT_TITLES
from aiida_gnep.labelling.automatic import decided_node
from aiida_gnep.labelling.precision import Limits, MissingLabels, PrecisionTest, Trial, refinements
from aiida_gnep.labelling.probes import probe_cells, thicknesses_of
from aiida_gnep.labelling.references import Structure, single_frame
from aiida_gnep.workflows.label import LabelWorkChain
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.tree import called_by_label, failure_reason
from pygnep.errors import InputError
from pygnep.frames import Frame

_TRIAL = "cell_"


def _frames_of(structures: Mapping[str, Structure]) -> list[Frame]:
    nodes = [structures[name] for name in sorted(structures)]
    return [
        frame
        for node in nodes
        for frame in (node.get_frames() if isinstance(node, DatasetData) else [single_frame(node)])
    ]


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    if inputs["settings"].get("engine") not in DFT_CODES:
        return f"Only {DFT_TITLES} has a mesh and a cutoff to test."
    return None if inputs["structures"] else "Give at least one structure."


@calcfunction
def plan_precision(settings: orm.Dict, seed: orm.Int, **structures: Structure) -> dict[str, orm.Data]:
    frames = _frames_of(structures)
    cells = {f"probe_{n}": DatasetData.from_frames([cell]) for n, cell in enumerate(probe_cells(frames, seed.value))}
    return {**cells, "thicknesses": orm.List(thicknesses_of(settings.get_dict(), frames))}


def _test(settings: orm.Dict, limits: orm.Dict, failed: list[str], nodes: Mapping[str, Any]) -> PrecisionTest:
    """Returns the test so far. ``nodes`` are the outputs of ``plan_precision`` and the labelled trials."""
    return PrecisionTest(
        settings.get_dict(),
        [single_frame(nodes[name]) for name in sorted(nodes) if name.startswith("probe_")],
        nodes["thicknesses"].get_list(),
        Limits(**limits.get_dict()),
        {name: single_frame(node) for name, node in nodes.items() if name.startswith(_TRIAL)} | dict.fromkeys(failed),
    )


@calcfunction
def compare_precision(settings: orm.Dict, limits: orm.Dict, failed: orm.List, **nodes: orm.Data) -> dict[str, orm.Dict]:
    settled, report = _test(settings, limits, failed.get_list(), nodes).run()
    return {"settings": orm.Dict(settled), "precision": orm.Dict(report)}


class PrecisionWorkChain(ResumableWorkChain):
    """Label small rattled cells on ever finer grids and k-meshes, until the settings left to refine are converged."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(LabelWorkChain, exclude=("structures", "allowance"))
        spec.input_namespace(
            "structures",
            valid_type=(orm.StructureData, DatasetData),
            dynamic=True,
            help="What is going to be labelled. The cells are made from them.",
        )
        value_input(spec, "seed", 1, "For the rattle.")
        value_input(
            spec,
            "limits",
            {},
            "The largest differences in `energy` (eV/atom), `force` (eV/A) and `stress` (GPa) that count as converged.",
            settings_validator(Limits),
        )
        spec.inputs.validator = _validate_inputs
        spec.outline(cls.plan, while_(cls.has_work)(cls.label), cls.compare)  # type: ignore[arg-type]
        spec.output("settings", valid_type=orm.Dict, help="The settings to label with.")
        spec.output(
            "precision",
            valid_type=orm.Dict,
            help="The differences, what was `refined`, and `warnings` about settings that were not free to refine.",
        )
        spec.exit_code(400, "ERROR_NO_LABEL", message="The test cell got no label. {message}")
        spec.exit_code(401, "ERROR_NOT_CONVERGED", message="{message}")

    def plan(self) -> None:
        structures = dict(self.inputs.structures)
        self.ctx.settings = decided_node(self.inputs.settings, _frames_of(structures))
        self.ctx.plan = plan_precision(self.ctx.settings, self.inputs.seed, **structures)

    def has_work(self) -> bool:
        return bool(self._missing_trials())

    def label(self) -> None:
        for name, trial in list(self._missing_trials().items())[: self.inputs.max_concurrent.value]:
            inputs = self.exposed_inputs(LabelWorkChain) | {
                "structures": self.ctx.plan[f"probe_{trial.cell}"],
                "settings": orm.Dict(trial.settings),
                "metadata": {"call_link_label": name},
            }
            self.to_context(**{name: self.submit(LabelWorkChain, inputs)})

    def compare(self) -> ExitCode | None:
        failed, nodes = self._so_far()
        if failed and len(nodes) == len(self.ctx.plan):
            return self.exit_codes.ERROR_NO_LABEL.format(message=failure_reason(self.ctx[failed[0]]))
        try:
            _test(self.ctx.settings, self.inputs.limits, failed, nodes).run()
        except InputError as error:
            return self.exit_codes.ERROR_NOT_CONVERGED.format(message=error)
        outputs = compare_precision(self.ctx.settings, self.inputs.limits, orm.List(failed), **nodes)
        if refined := outputs["precision"]["refined"]:
            self.report(f"refined to {refinements(refined)}")
        for warning in outputs["precision"]["warnings"]:
            self.report(warning)
        self.out_many(outputs)
        return None

    def _so_far(self) -> tuple[list[str], dict[str, orm.Data]]:
        """Returns the names of the trials that failed, and the nodes of the plan and of the other trials.

        They come from the context, since a step that is repeated after a crash must ask for the same trials again.
        """
        trials = {name: self.ctx[name] for name in called_by_label(self.node) if name in self.ctx}
        labelled = {name: node.outputs.dataset for name, node in trials.items() if node.is_finished_ok}
        return [name for name in trials if name not in labelled], {**self.ctx.plan, **labelled}

    def _missing_trials(self) -> dict[str, Trial]:
        failed, nodes = self._so_far()
        # If the first trials gave no label, the others would fail in the same way.
        if failed and len(nodes) == len(self.ctx.plan):
            return {}
        try:
            _test(self.ctx.settings, self.inputs.limits, failed, nodes).run()
        except MissingLabels as missing:
            return missing.trials
        except InputError:
            pass
        return {}
