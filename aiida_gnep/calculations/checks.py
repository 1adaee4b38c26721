"""The jobs that take any number of checks through their tasks, and analyse the runs."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.base import PygnepCalculation
from aiida_gnep.calculations.ports import value_input
from aiida_gnep.calculations.simulate import SimulateCalculation, potentials_of
from aiida_gnep.data.dataset import DatasetData
from pygnep.frames import Frame
from pygnep.simulation.folder import RESULTS_FILE, potential_file
from pygnep.validation.folder import CHECKS_FILE, FORMAT_VERSION, RUNNING_FILE, TASKS_FOLDER, subject_folder
from pygnep.validation.table import CASE_CHECKS, STABILITY

CASE_TYPES = (orm.StructureData, DatasetData, orm.Dict)
CORE_OUTPUTS = {
    "relaxed_structure": (orm.StructureData, "The primitive cell as the potential relaxed it"),
    "bands": (orm.BandsData, "The potential's phonon bands in THz"),
}
"""These parts of a check's result are also given in AiiDA's own types. Each port has its type and its meaning."""


def label_of(kind: str, name: str, separator: str = "_") -> str:
    """Returns a subject's link label. A subject is a case, or the stability test, which has no name."""
    return f"{kind}{separator}{name}" if name else kind


class ChecksCalculation(PygnepCalculation):
    """Run the checks' tasks on the built-in engine, and hand out those for the reference method.

    An unstable run is a result, and a case that cannot be run stops no other.
    """

    command: ClassVar[tuple[str, ...]] = ("check", ".")

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        engine: Any = SimulateCalculation.spec().inputs
        for name in ("potential", "committee", "previous"):
            spec.inputs[name] = engine[name]
        optional = {"dynamic": True, "required": False}
        spec.input_namespace(
            "cases",
            **optional,
            valid_type=CASE_TYPES,
            help="By kind and name: a `structure`, a `reference` and `settings`.",
        )
        spec.input_namespace(
            "answers",
            **optional,
            valid_type=(orm.SinglefileData, DatasetData),
            help="By kind and name: the `answer_<N>` to each task that earlier jobs handed out.",
        )
        spec.input("settings", valid_type=orm.Dict, required=False, help="With them, stability and dimers are run too.")
        spec.input("only", valid_type=orm.List, required=False, help="The kind and name of each subject to work on.")
        spec.input("not_run", valid_type=orm.List, required=False, help="Cases to leave out, as in the `summary`.")
        value_input(spec, "prepare", False, "Follow the tasks of each case's reference, and give no reports.")
        spec.input("aim", valid_type=orm.Dict, required=False, help="With it, the cells prepared are for training.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.checks"
        spec.output_namespace("reports", **optional, valid_type=orm.Dict, help="The results, by kind and name.")
        spec.output_namespace("structures", **optional, valid_type=DatasetData, help="Those of each task handed out.")
        spec.output_namespace("jobs", **optional, valid_type=orm.Dict, help="The job of each such task that has one.")
        for port, (node_type, text) in CORE_OUTPUTS.items():
            spec.output_namespace(port, **optional, valid_type=node_type, help=f"{text}, by kind and name.")
        spec.output("results", valid_type=orm.SinglefileData, help="Every run, as `KIND NAME: RUN`.")
        spec.output("summary", valid_type=orm.Dict, help="The `runs`, the `tasks` handed out, and what was `not_run`.")

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        inputs, top, previous = self.inputs, Path(folder.abspath), self.inputs.get("previous")
        cases, answers = inputs.get("cases", {}), inputs.get("answers", {})
        nodes = {(kind, name): case for kind in CASE_CHECKS for name, case in sorted(cases.get(kind, {}).items())}
        if "settings" in inputs:
            nodes[STABILITY, ""] = {"settings": inputs.settings}
        subjects = []
        for index, ((kind, name), case) in enumerate(nodes.items()):
            given = answers.get(kind, {}).get(name, {}) if name else answers.get(kind, {})
            is_wanted = "only" not in inputs or [kind, name] in inputs.only.get_list()
            values = _write_subject(top / subject_folder(index), {**case, **given})
            subjects.append({"kind": kind, "name": name, "wanted": is_wanted, **values})
        copies = [str(path.relative_to(top)) for path in top.glob("*/**/*") if path.is_file()]
        request = {"format_version": FORMAT_VERSION, "subjects": subjects, "prepare": inputs.prepare.value}
        request |= {"aim": inputs.aim.get_dict()} if "aim" in inputs else {}
        (top / CHECKS_FILE).write_text(json.dumps(request | {"not_run": list(inputs.get("not_run", ()))}))

        arguments = [*self.command, *self.device_arguments(), *self.walltime_arguments()]
        temporary = [RESULTS_FILE, RUNNING_FILE, TASKS_FOLDER]
        calc_info = self.make_calc_info([*arguments, *(["--resume"] if previous else [])], temporary=temporary)
        calc_info.provenance_exclude_list = copies
        calc_info.local_copy_list = [
            (potential.uuid, potential.FILENAME, potential_file(index))
            for index, potential in enumerate(potentials_of(inputs))
        ]
        if previous:
            calc_info.local_copy_list.append((previous.uuid, previous.filename, RESULTS_FILE))
        return calc_info


class AnalyseCalculation(ChecksCalculation):
    """Hand out the checks' tasks for another MD engine, and analyse the cases that have all their answers."""

    command = ("check", ".", "--hand-out")


def _write_subject(folder: Path, nodes: Mapping[str, orm.Data]) -> dict[str, Any]:
    """Writes a subject's frames and runs under the names of their ports, and returns its settings and values."""
    folder.mkdir()
    values: dict[str, Any] = {"settings": {}}
    for port, node in nodes.items():
        if isinstance(node, orm.Dict):
            values["values" if port == "reference" else port] = node.get_dict()
        elif isinstance(node, orm.SinglefileData):
            (folder / port).write_bytes(node.get_content("rb"))
        elif isinstance(node, orm.StructureData):
            DatasetData.from_frames([Frame.from_atoms(node.get_ase())]).base.repository.copy_tree(folder / port)
        else:
            node.base.repository.copy_tree(folder / port)
    return values
