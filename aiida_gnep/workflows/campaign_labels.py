"""Works out from a campaign's input nodes what it will label, and with which settings."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_gnep.labelling.automatic import decide, is_decided
from aiida_gnep.labelling.merge import Level
from aiida_gnep.labelling.precision import Limits
from aiida_gnep.labelling.references import Structure
from aiida_gnep.workflows.campaign_references import missing_references
from aiida_gnep.workflows.committee import SETS
from aiida_gnep.workflows.tree import called_by_label
from pygnep.active.exploration import starting_cells
from pygnep.active.settings import LoopSettings
from pygnep.frames import Frame
from pygnep.structures.cells import scaled
from pygnep.validation.table import ValidationSettings
from pygnep.validation.tasks import Task

PRECISION = "precision"
"""Among the names of what is to be labelled, it stands for the test of the settings."""

_HOT_VOLUME = 1.3
"""A cell is expected to swell by this factor at constant pressure."""


def unlabelled_ports(inputs: Mapping[str, Any]) -> list[str]:
    sets = [name for name in SETS if name in inputs and not inputs[name].is_labelled]
    return [*sets, "structures"] if "structures" in inputs else sets


def frames_to_label(inputs: Mapping[str, Any]) -> list[Frame]:
    """Returns all that the reference method will be given or, for MD, what that starts from."""
    frames = [frame for name in unlabelled_ports(inputs) for frame in inputs[name].get_frames()]
    if loop := _loop_settings(inputs):
        cells = starting_cells(inputs["active_learning"]["structures"].get_frames(), loop)
        frames += [*cells, *(scaled(cell, _HOT_VOLUME) for cell in cells if loop.pressures)]
    return frames + [frame for task in _missing(inputs).values() for frame in task.structures]


def known_labels(inputs: Mapping[str, Any]) -> tuple[list[Frame], list[Level]]:
    """Returns the frames that come with their labels, and the levels of theory of those."""
    given = [each[name] for each in (inputs, inputs.get("previous", {})) for name in SETS if name in each]
    labelled = [dataset for dataset in given if dataset.is_labelled]
    stated = filter(None, (dataset.level_of_theory for dataset in labelled))
    levels = [part for level in stated for part in level.get("levels", [level])]
    return [frame for dataset in labelled for frame in dataset.get_frames()], levels


def decided_settings(inputs: Mapping[str, Any]) -> orm.Dict:
    """Returns the settings of ``reference`` without ``auto``, and with nothing to refine unless precision is tested."""
    node = inputs["reference"]["settings"]
    settings = node.get_dict()
    if not is_decided(settings) or settings.get("refine"):
        settings = decide(settings, frames_to_label(inputs), *known_labels(inputs))
    if settings.get("refine") and not inputs.get("check_precision"):
        settings["refine"] = []
    return node if settings == node.get_dict() else orm.Dict(settings)


def structures_to_probe(inputs: Mapping[str, Any]) -> dict[str, Structure]:
    """Returns the nodes that the test cell may come from, apart from a loop's cells."""
    cases = {f"{kind}_{name}": inputs["validation"][kind][name]["structure"] for kind, name in _missing(inputs)}
    return {name: inputs[name] for name in unlabelled_ports(inputs)} or ({} if _loop_settings(inputs) else cases)


def precision_limits(inputs: Mapping[str, Any]) -> Limits:
    """Returns the labels' share of each tolerance, since two cells can err in opposite ways and a fit errs too."""
    validation = inputs.get("validation", {})
    tolerances = ValidationSettings(**validation["settings"].get_dict() if "settings" in validation else {}).tolerances
    limits = {"energy": tolerances.delta / 2000, "stress": Limits().stress * tolerances.v0}
    loop = _loop_settings(inputs)
    return Limits(**limits, **({"force": loop.force_aim / 4} if loop else {}))


def labelling_settings(campaign: orm.ProcessNode) -> dict[str, Any] | None:
    """Returns the settings with which a campaign labelled, which have nothing left to decide."""
    if "reference" not in campaign.inputs:
        return None
    children = (node for node in called_by_label(campaign).values() if node.process_label == "LabelWorkChain")
    first = next(children, None)
    settings: dict[str, Any] = (first.inputs if first else campaign.inputs.reference).settings.get_dict()
    return settings


def _loop_settings(inputs: Mapping[str, Any]) -> LoopSettings | None:
    return LoopSettings(**inputs["active_learning"]["settings"].get_dict()) if "active_learning" in inputs else None


def _missing(inputs: Mapping[str, Any]) -> dict[tuple[str, str], Task]:
    return missing_references(inputs.get("validation", {}), inputs["reference"]["settings"]["engine"])
