"""The choice of one round's frames, through ``pygnep select``."""

import json
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.base import PygnepCalculation
from aiida_gnep.calculations.ports import settings_validator
from aiida_gnep.calculations.simulate import potentials_of
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from pygnep.active import folder as files
from pygnep.active.settings import LoopSettings
from pygnep.formats.extxyz.files import format_extxyz
from pygnep.simulation.folder import RESULTS_FILE, potential_file

_FILE_OF_PORT = {"structures": files.CELLS_FILE, "train_set": files.TRAIN_FILE, "validation_set": files.HELD_OUT_FILE}


class SelectCalculation(PygnepCalculation):
    """Calibrate the committee, and pick frames from its MD. Only ActiveLearningWorkChain launches this."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "settings",
            valid_type=orm.Dict,
            validator=settings_validator(LoopSettings),
            help="The settings of the loop.",
        )
        spec.input("round", valid_type=orm.Int, help="The number of the round, which varies the seeds.")
        spec.input("potential", valid_type=PotentialData, help="The member that drove the MD, and whose errors count.")
        spec.input_namespace(
            "committee",
            valid_type=PotentialData,
            dynamic=True,
            required=False,
            help="The members, whose disagreement picks the frames.",
        )
        spec.input("structures", valid_type=DatasetData, help="The cells that the runs started from.")
        spec.input_namespace(
            "runs",
            valid_type=orm.SinglefileData,
            dynamic=True,
            required=False,
            help="Each job's `results`. With none, this job runs the MD itself.",
        )
        spec.input("train_set", valid_type=DatasetData, help="The frames that are labelled already.")
        spec.input("validation_set", valid_type=DatasetData, required=False, help="Calibrates the deviation.")
        spec.input("pairs", valid_type=orm.ArrayData, required=False, help="The last round's deviations and errors.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.select"

        spec.output("summary", valid_type=orm.Dict, help="The `exploration`, `calibration` and `selection`.")
        spec.output("batch", valid_type=DatasetData, required=False, help="The frames to label, if there are any.")
        spec.output("opinions", valid_type=orm.ArrayData, required=False, help="What the committee predicts for them.")
        spec.output("results", valid_type=orm.SinglefileData, required=False, help="The MD, if it ran here.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        inputs = self.inputs
        request = {
            "format_version": 1,
            "round": inputs["round"].value,
            "settings": inputs.settings.get_dict(),
            "pairs": [
                inputs.pairs.get_array(name).tolist() if "pairs" in inputs else [] for name in ("deviation", "error")
            ],
        }
        texts = {
            name: format_extxyz(inputs[port].get_frames()) for port, name in _FILE_OF_PORT.items() if port in inputs
        }
        texts[files.REQUEST_FILE] = json.dumps(request)
        for name, text in texts.items():
            with folder.open(name, "w") as handle:
                handle.write(text)

        calc_info = self.make_calc_info(
            ["select", ".", *self.device_arguments(), *self.walltime_arguments()],
            temporary=[files.BATCH_FILE, files.PREDICTIONS_FILE, RESULTS_FILE],
        )
        calc_info.provenance_exclude_list = list(texts)
        calc_info.local_copy_list = [
            *((node.uuid, node.FILENAME, potential_file(n)) for n, node in enumerate(potentials_of(inputs))),
            *(
                (node.uuid, node.filename, files.exploration_file(n))
                for n, node in enumerate(inputs.get("runs", {}).values())
            ),
        ]
        return calc_info
