"""A campaign without training: it judges a potential that the user has, and computes the references for that."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from aiida.engine import ExitCode, while_

from aiida_gnep.data.potential import PotentialData
from aiida_gnep.workflows.campaign import CampaignWorkChain
from aiida_gnep.workflows.committee import SETS
from aiida_gnep.workflows.state import CampaignState
from pygnep.validation.table import CASE_CHECKS


@dataclass
class _State(CampaignState):
    potential: PotentialData | None = None

    @property
    def trained(self) -> Any:
        return SimpleNamespace(potential=self.potential, members={})


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    has_case = any(inputs.get("validation", {}).get(kind) for kind in CASE_CHECKS)
    return None if has_case else "give `validation` at least one case to judge the potential by."


class JudgeWorkChain(CampaignWorkChain):
    """Compute the missing references of the checks, and give a verdict on a given potential."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        for port in (*SETS, "structures"):
            del spec.inputs[port]
        for port in ("members", "committee"):
            del spec.outputs[port]
        spec.input("potential", valid_type=PotentialData, help="The potential to judge.")
        spec.inputs["committee"].help = "Where pygnep runs, and how a campaign that continues this one fine-tunes."
        spec.inputs.validator = _validate_inputs
        spec.output("potential", valid_type=PotentialData, help="The potential that was judged.")
        step: Any = cls
        spec.outline(
            step.setup,
            while_(step.has_unlabelled_data)(step.label, step.inspect_labels),
            cls.reference_steps(),
            step.validate,
            step.inspect_validation,
        )

    @cached_property
    def progress(self) -> _State:
        state = self._restored(_State)
        state.potential = self.inputs.potential
        return state

    def inspect_validation(self) -> ExitCode | None:
        if "verdict" in self.ctx.child.outputs:
            self.out("potential", self.inputs.potential)
        return super().inspect_validation()
