"""The figures of a check that GPUMD ran, if they take too long for a daemon worker, through ``pygnep analyse``."""

from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.base import PygnepCalculation
from aiida_gnep.calculations.cases import write_case
from aiida_gnep.data.dataset import DatasetData
from pygnep.simulation.folder import RESULTS_FILE
from pygnep.validation.folder import RELAXATION_FILE


class AnalyseCalculation(PygnepCalculation):
    """Compute the figures of one case from its runs. Only the WorkChains of the checks launch this."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        del spec.inputs["device"]
        spec.input("kind", valid_type=orm.Str, help="The check, such as `rdf`.")
        spec.input("settings", valid_type=orm.Dict)
        spec.input("structure", valid_type=(orm.StructureData, DatasetData), required=False)
        spec.input("reference", valid_type=(DatasetData, orm.Dict), required=False)
        spec.input("relaxation", valid_type=orm.SinglefileData, required=False, help="The runs before the simulation.")
        spec.input("results", valid_type=orm.SinglefileData, help="Those of the simulation.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.analyse"
        spec.output("result", valid_type=orm.Dict)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        calc_info = self.make_calc_info(["analyse", "."])
        calc_info.provenance_exclude_list = write_case(Path(folder.abspath), ".", self.inputs.kind.value, self.inputs)
        calc_info.local_copy_list = [
            (self.inputs[port].uuid, self.inputs[port].filename, name)
            for port, name in (("results", RESULTS_FILE), ("relaxation", RELAXATION_FILE))
            if port in self.inputs
        ]
        return calc_info
