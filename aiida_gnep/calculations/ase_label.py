"""Labels a batch of structures with an ASE calculator, or runs its MD, through ``pygnep label``."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder

from aiida_gnep.calculations.base import RESULT_FILE, PygnepCalculation
from aiida_gnep.calculations.placement import as_given
from aiida_gnep.calculations.ports import problem_of, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.data.reuse import frame_key, keys_of, sources_of
from aiida_gnep.engines import TEACHER
from pygnep.formats.extxyz.files import format_extxyz
from pygnep.frames import Frame
from pygnep.simulation.batch import Label, format_journal, journal_of, with_labels
from pygnep.simulation.labelling import CALCULATOR_NAME
from pygnep.simulation.reference import parse_md

OUTPUT_FILE = "labelled.xyz"
JOURNAL_FILE = journal_of(Path(OUTPUT_FILE)).name
STATE_FILE = "md_state.npz"
_EARLIER_FILE = "earlier.xyz"


def ase_level(
    calculator: str, parameters: dict[str, Any], potential: PotentialData | None, spin: bool = False
) -> dict[str, Any]:
    source = {"calculator": TEACHER, "potential": potential.content_hash} if potential else {"calculator": calculator}
    return {"format_version": 1, "engine": "ase", **source, "parameters": parameters} | ({"spin": True} if spin else {})


def _validate_calculator(name: orm.Str, _: Any) -> str | None:
    return None if CALCULATOR_NAME.fullmatch(name.value) else "calculator is one of ASE's names, or module:Class."


def _validate_md(md: orm.Dict, _: Any) -> str | None:
    return problem_of(parse_md, md.get_dict(), "md")


class AseLabelCalculation(PygnepCalculation):
    """Labels ``structures`` or, given ``md``, runs MD from the one structure."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("structures", valid_type=DatasetData, help="Labels that they already have are ignored.")
        value_input(spec, "calculator", "emt", "One of ASE's names, or `module:Class`.", _validate_calculator)
        spec.input("parameters", valid_type=orm.Dict, required=False, help="The calculator's keyword arguments.")
        spec.input("potential", valid_type=PotentialData, required=False, help="A teacher, in place of `calculator`.")
        spec.input("md", valid_type=orm.Dict, required=False, validator=_validate_md, help="NVT settings, or a Job.")
        spec.input("previous", valid_type=orm.SinglefileData, required=False, help="The `state` that MD goes on from.")
        spec.input_namespace(
            "earlier",
            valid_type=DatasetData,
            dynamic=True,
            required=False,
            help="Datasets of such jobs. Their labels are taken over if the calculator is still the same.",
        )
        spec.inputs["metadata"]["options"]["parser_name"].default = "gnep.ase"

        spec.output("dataset", valid_type=DatasetData, help="The labelled frames, or the trajectory.")
        spec.output("summary", valid_type=orm.Dict, help="The frames that `failed`, and the job's `environment`.")
        spec.output("state", valid_type=orm.SinglefileData, required=False, help="MD that the wall time stopped.")

    def __init__(self, inputs: Mapping[str, Any] | None = None, *args: Any, **kwargs: Any) -> None:
        """Names a teacher as the calculator, whose default would put a method on record that was never used."""
        named = {"calculator": orm.Str(TEACHER)} if (inputs or {}).get("potential") is not None else {}
        super().__init__({**named, **(inputs or {})}, *args, **kwargs)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        frames = [as_given(frame, frame.moments).placed for frame in self.inputs.structures.get_frames()]
        files = {"structures.xyz": format_extxyz(frames)}
        parameters = self.inputs.parameters.get_dict() if "parameters" in self.inputs else {}
        calculator = self.inputs.calculator.value
        if "potential" in self.inputs:
            calculator = PotentialData.FILENAME
            parameters = {"device": self.inputs.device.value, "threads": self.threads, **parameters}
        files["parameters.json"] = json.dumps(parameters)
        arguments = ["label", "structures.xyz", "-o", OUTPUT_FILE, "--calculator", calculator, "--keep-going"]
        arguments += ["--parameters", "parameters.json", "--result", RESULT_FILE, *self.walltime_arguments()]
        if "md" in self.inputs:
            files["md.json"] = json.dumps(self.inputs.md.get_dict())
            arguments += ["--md", "md.json", "--state", STATE_FILE]
        if earlier := self._earlier_labels(frames):
            files[_EARLIER_FILE] = format_journal(earlier)
            arguments += ["--earlier", _EARLIER_FILE]
        for name, text in files.items():
            with folder.open(name, "w") as handle:
                handle.write(text)

        calc_info = self.make_calc_info(arguments, temporary=[OUTPUT_FILE, JOURNAL_FILE, STATE_FILE])
        calc_info.provenance_exclude_list = [name for name in files if name.endswith(".xyz")]
        calc_info.local_copy_list = []
        if "potential" in self.inputs:
            calc_info.local_copy_list.append((self.inputs.potential.uuid, calculator, calculator))
        if previous := self.inputs.get("previous"):
            calc_info.local_copy_list.append((previous.uuid, previous.filename, STATE_FILE))
        return calc_info

    def _earlier_labels(self, frames: Sequence[Frame]) -> list[Label]:
        wanted = {frame_key(frame, moments=frame.moments): frame for frame in frames}
        return [
            (with_labels(wanted[key], labelled), sources)
            for dataset in sorted(self.inputs.get("earlier", {}).values(), key=lambda node: node.pk)
            if (sources := sources_of(dataset))
            for key, labelled in zip(keys_of(dataset), dataset.get_frames(), strict=True)
            if key in wanted
        ]
