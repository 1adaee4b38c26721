"""The runs of any number of checks and their analysis, in one job on the built-in engine."""

import json
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.base import PygnepCalculation
from aiida_gnep.calculations.cases import CASE_TYPES, write_case
from aiida_gnep.calculations.ports import value_input
from aiida_gnep.calculations.simulate import SimulateCalculation, potentials_of
from aiida_gnep.data.dataset import DatasetData
from pygnep.simulation.folder import RESULTS_FILE, potential_file
from pygnep.validation.folder import CHECKS_FILE, PREPARED_FOLDER, RUNNING_FILE, case_folder
from pygnep.validation.table import CASE_CHECKS


class ChecksCalculation(PygnepCalculation):
    """Runs ``pygnep check``. An unstable run is a result, and a case that cannot be run stops no other."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        engine: Any = SimulateCalculation.spec().inputs
        for name in ("potential", "committee", "previous"):
            spec.inputs[name] = engine[name]
        spec.input_namespace(
            "cases",
            dynamic=True,
            required=False,
            valid_type=CASE_TYPES,
            help="By kind and name: a `structure`, a `reference` and `settings`.",
        )
        spec.input("settings", valid_type=orm.Dict, required=False, help="With them, stability and dimers are run too.")
        spec.input("not_run", valid_type=orm.List, required=False, help="Cases to leave out, as in the `summary`.")
        value_input(spec, "prepare", False, "Give the `structures` to label for each reference, and no reports.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.checks"
        spec.output_namespace("reports", dynamic=True, required=False, valid_type=orm.Dict, help="By kind and name.")
        spec.output_namespace("structures", dynamic=True, required=False, valid_type=DatasetData)
        spec.output("results", valid_type=orm.SinglefileData, help="Every run, as `KIND NAME: RUN`.")
        spec.output("summary", valid_type=orm.Dict, help="How each run ended, and the cases that were `not_run`.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        inputs, top = self.inputs, Path(folder.abspath)
        given = inputs.get("cases", {})
        cases = [[kind, name] for kind in CASE_CHECKS for name in sorted(given.get(kind, {}))]
        settings = inputs.settings.get_dict() if "settings" in inputs else None
        request = {"format_version": 1, "cases": cases, "settings": settings, "prepare": inputs.prepare.value}
        not_run = inputs.not_run.get_list() if "not_run" in inputs else []
        (top / CHECKS_FILE).write_text(json.dumps(request | {"not_run": not_run}))

        previous = inputs.get("previous")
        arguments = ["check", ".", *self.device_arguments(), *self.walltime_arguments()]
        temporary = [RESULTS_FILE, RUNNING_FILE, *([PREPARED_FOLDER] if inputs.prepare.value else [])]
        calc_info = self.make_calc_info([*arguments, *(["--resume"] if previous else [])], temporary=temporary)
        calc_info.provenance_exclude_list = [
            copy
            for index, (kind, name) in enumerate(cases)
            for copy in write_case(top, case_folder(index), kind, given[kind][name])
        ]
        calc_info.local_copy_list = [
            (potential.uuid, potential.FILENAME, potential_file(index))
            for index, potential in enumerate(potentials_of(inputs))
        ]
        if previous:
            calc_info.local_copy_list.append((previous.uuid, previous.filename, RESULTS_FILE))
        return calc_info
