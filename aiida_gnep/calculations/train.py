"""One training run of ``pygnep train``."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.base import PygnepCalculation
from aiida_gnep.calculations.ports import problem_of, value_input
from aiida_gnep.data.dataset import DatasetData, has_one_known_level
from aiida_gnep.data.potential import PotentialData
from pygnep.errors import InputError
from pygnep.formats.extxyz.files import format_extxyz
from pygnep.training.defaults import with_defaults
from pygnep.training.gnep_in import format_gnep_in, settings_from_mapping
from pygnep.training.inputs import CHECKED_FILE
from pygnep.training.settings import TrainSettings

SPLITS = ("train", "validation", "test")
QUANTITIES = ("energy", "force", "virial")
LOSS_FILE = "loss.out"
CHECKPOINT_FILE = "checkpoint.npz"
INITIAL_FILE = "initial.txt"

_RESERVED_KEYWORDS = {
    "seed": "Give the seed as an input of its own.",
    "initial_model": "Give the potential as the input `initial_potential`.",
    **{keyword: f"Give it as the input `{keyword}`." for keyword in ("prior", "refit", "teachers")},
    "prediction": "This job trains; `pygnep predict` evaluates a potential.",
}


def check_parameters(parameters: Mapping[str, Any], source: str = "parameters") -> dict[str, Any]:
    """Returns the keywords in one spelling. Raises InputError for any that the trainer refuses or the job sets."""
    for keyword in parameters:
        if fix := _RESERVED_KEYWORDS.get(keyword):
            raise InputError(f"{source}: '{keyword}' cannot be set here. {fix}")
    settings = settings_from_mapping(parameters, source)
    if settings.epoch == 0:
        raise InputError(f"{source}: epoch 0 would train nothing. Give 1 or more.")
    return settings.model_dump(mode="json", exclude_unset=True)


def resolved_settings(job: orm.CalcJobNode) -> TrainSettings:
    """Returns the job's settings, with the defaults that the trainer takes for its data."""
    settings = settings_from_mapping(job.inputs.parameters.get_dict(), "parameters")
    return with_defaults(settings, job.inputs.train_set.get_frames())


def _validate_parameters(parameters: orm.Dict, _: Any) -> str | None:
    return problem_of(check_parameters, parameters.get_dict())


def _validate_labelled(dataset: DatasetData, _: Any) -> str | None:
    return None if dataset.is_labelled else "every frame needs an energy and forces; label the dataset first."


class FitCalculation(PygnepCalculation):
    """This is the base of the job of one potential and of the job of a committee."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        dataset = {"valid_type": DatasetData, "validator": _validate_labelled}
        spec.input("train_set", **dataset, help="The frames that are fitted.")
        spec.input("validation_set", **dataset, required=False, help="Picks the best epoch, and stops training early.")
        spec.input("test_set", **dataset, required=False, help="Only measured: it never influences the potential.")
        value_input(
            spec,
            "parameters",
            {},
            "Keywords of `gnep.in`, such as `{'cutoff': [6, 5], 'epoch': 50}`.",
            _validate_parameters,
        )
        spec.input("initial_potential", valid_type=PotentialData, required=False, help="A potential to fine-tune.")

    @property
    def splits(self) -> list[str]:
        return [split for split in SPLITS if f"{split}_set" in self.inputs]

    @property
    def result_files(self) -> list[str]:
        return [
            PotentialData.FILENAME,
            *(f"{quantity}_{split}.out" for quantity in QUANTITIES for split in self.splits),
        ]

    def write_inputs(
        self, folder: Folder, calc_info: CalcInfo, keywords: Mapping[str, Any], potentials: Mapping[str, PotentialData]
    ) -> None:
        """Writes the job's files. ``keywords`` and ``potentials``, by file name, add to those of the shared ports."""
        keywords, potentials = {**self.inputs.parameters.get_dict(), **keywords}, dict(potentials)
        if "initial_potential" in self.inputs:
            keywords["initial_model"], potentials[INITIAL_FILE] = INITIAL_FILE, self.inputs.initial_potential
        calc_info.local_copy_list = [(node.uuid, node.FILENAME, name) for name, node in potentials.items()]
        with folder.open("gnep.in", "w") as handle:
            handle.write(format_gnep_in(keywords))
        for split in self.splits:
            with folder.open(f"{split}.xyz", "w") as handle:
                handle.write(format_extxyz(self.inputs[f"{split}_set"].get_frames()))
        if has_one_known_level(self.inputs[f"{split}_set"] for split in self.splits):
            with folder.open(CHECKED_FILE, "w"):
                pass
        # The datasets are nodes already; a copy for every seed would only fill the repository.
        calc_info.provenance_exclude_list = [f"{split}.xyz" for split in self.splits]


class TrainCalculation(FitCalculation):
    """Train one potential."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        value_input(spec, "seed", 1, "Seeds the weights and the batches.")
        spec.input(
            "refit",
            valid_type=orm.Bool,
            required=False,
            help="Fit `validation_set` too, going on from `initial_potential`, which must not have seen it.",
        )
        spec.input_namespace(
            "teachers",
            valid_type=PotentialData,
            dynamic=True,
            required=False,
            help="With `refit`: their mean on structures that the job makes is fitted too, if that measures better.",
        )
        spec.input(
            "checkpoint",
            valid_type=orm.SinglefileData,
            required=False,
            help="Go on from the `checkpoint` output of a job with the same inputs.",
        )
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.train"

        spec.output("potential", valid_type=PotentialData, help="The trained potential.")
        spec.output(
            "result",
            valid_type=orm.Dict,
            help="Errors, resolved settings, and the `environment`: device, driver and library versions.",
        )
        spec.output("loss", valid_type=orm.ArrayData, help="One array for each column of `loss.out`.")
        spec.output(
            "predictions",
            valid_type=orm.ArrayData,
            help="Arrays such as `force_test`: predicted columns, then reference columns. A missing virial is NaN.",
        )
        spec.output("checkpoint", valid_type=orm.SinglefileData, required=False, help="The state of a job cut short.")
        spec.default_output_node = "result"

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        resume = ["--resume"] if "checkpoint" in self.inputs else []
        calc_info = self.make_calc_info(
            ["train", ".", "--quiet", *self.device_arguments(), *self.walltime_arguments(), *resume],
            retrieve=[LOSS_FILE],
            temporary=[CHECKPOINT_FILE, *self.result_files],
        )
        keywords: dict[str, Any] = {"seed": self.inputs.seed.value}
        given = self.inputs.get("teachers", {})
        teachers = {f"teacher_{index}.txt": given[label] for index, label in enumerate(sorted(given))}
        if self.inputs.get("refit"):
            keywords["refit"] = 1
        self.write_inputs(folder, calc_info, keywords | ({"teachers": list(teachers)} if teachers else {}), teachers)
        if resume:
            checkpoint = self.inputs.checkpoint
            copy = (checkpoint.uuid, checkpoint.filename, CHECKPOINT_FILE)
            calc_info.local_copy_list = [*(calc_info.local_copy_list or ()), copy]
        return calc_info
