"""The search for the model and the training of every seed, in one job of ``pygnep committee``."""

import json
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from pydantic import ValidationError, field_validator

from aiida_gnep.calculations.ports import key_validator, value_input
from aiida_gnep.calculations.train import LOSS_FILE, FitCalculation
from aiida_gnep.data.potential import PotentialData
from pygnep.formats.settings import Seed, Settings
from pygnep.training.committee import REQUEST_FILE, initial_file, member_folder
from pygnep.training.search.record import SEARCH_FILE
from pygnep.training.settings import TrainSettings

PRIOR_FILE = "prior.txt"
MAX_SEEDS = 256
# The limits are the trainer's own.
_TrainingSeed: Any = TrainSettings.model_fields["seed"].rebuild_annotation()
_Fraction: Any = TrainSettings.model_fields["validation_fraction"].rebuild_annotation()


class CommitteeSettings(Settings):
    """These are a committee's seeds and split, as a campaign file and the ports take them."""

    seeds: list[_TrainingSeed] | int | None = None
    """The number of members of the committee, or a list of their seeds."""
    validation_fraction: _Fraction | None = None
    """The share of the training frames that is held out."""
    split_seed: Seed | None = None
    """The seed of that split."""

    @field_validator("seeds", mode="wrap")
    @classmethod
    def _count_or_list(cls, value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            seeds = 0 if isinstance(value, bool) else handler(value)
        except ValidationError:
            seeds = 0
        count = len(seeds) if isinstance(seeds, list) else seeds
        if seeds is not None and not 1 <= count <= MAX_SEEDS:
            raise ValueError(f"give a count from 1 to {MAX_SEEDS}, or a list of whole numbers such as [3, 7]")
        if isinstance(seeds, list) and len(set(seeds)) < count:
            raise ValueError("a seed is repeated, which would train the same potential twice")
        return seeds


class CommitteeCalculation(FitCalculation):
    """Choose the model, and train one potential for each seed. Only CommitteeWorkChain launches this."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "seeds",
            valid_type=orm.List,
            validator=key_validator(CommitteeSettings),
            help="One member is trained for each.",
        )
        spec.input_namespace(
            "initial_members",
            valid_type=PotentialData,
            dynamic=True,
            required=False,
            help="As `seed_<N>`, a potential for that member alone to start from, in place of `initial_potential`.",
        )
        spec.input(
            "prior", valid_type=PotentialData, required=False, help="Members start from it if that measures better."
        )
        spec.input(
            "search", valid_type=orm.Dict, required=False, help="An earlier committee's `search`, whose choice is kept."
        )
        spec.input(
            "drop_outgrown",
            valid_type=orm.Bool,
            required=False,
            help="Train afresh in place of those `initial_members` that are not of the model which is now chosen.",
        )
        value_input(spec, "fit", True, "If false, the job only searches.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.committee"

        spec.output("search", valid_type=orm.Dict, required=False, help="What was tried, and what was chosen.")
        kinds = {"members": PotentialData, "results": orm.Dict, "losses": orm.ArrayData, "predictions": orm.ArrayData}
        for name, kind in kinds.items():
            spec.output_namespace(name, valid_type=kind, required=False, help="One for each `seed_<N>` that finished.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        inputs, seeds = self.inputs, self.inputs.seeds.get_list()
        own = [
            (f"{member_folder(seed)}/{name}", ".", 2)
            for seed in (seeds if inputs.fit.value else ())
            for name in ("result.json", LOSS_FILE, *self.result_files)
        ]
        arguments = ["committee", ".", *self.device_arguments(), *self.walltime_arguments()]
        calc_info = self.make_calc_info(arguments, temporary=[SEARCH_FILE, *own])  # type: ignore[list-item]
        potentials = {
            initial_file(seed): inputs.initial_members[member_folder(seed)]
            for seed in seeds
            if member_folder(seed) in inputs.get("initial_members", {})
        }
        keywords = {"seed": seeds[0]}
        if "prior" in inputs:
            keywords["prior"], potentials[PRIOR_FILE] = PRIOR_FILE, inputs.prior
        self.write_inputs(folder, calc_info, keywords, potentials)
        search = inputs.search.get_dict() if "search" in inputs else None
        switches = {name: bool(inputs.get(name)) for name in ("fit", "drop_outgrown")}
        with folder.open(REQUEST_FILE, "w") as handle:
            json.dump({"format_version": 1, "seeds": seeds, "search": search, **switches}, handle)
        return calc_info
