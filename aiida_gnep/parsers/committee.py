"""The outputs of ``pygnep committee``. A job that fails still gives its search, and the members that finished."""

from pathlib import Path
from typing import Any

from aiida import orm

from aiida_gnep.calculations.base import RESULT_FILE
from aiida_gnep.calculations.committee import PRIOR_FILE
from aiida_gnep.calculations.train import INITIAL_FILE, LOSS_FILE
from aiida_gnep.parsers.base import parse_json
from aiida_gnep.parsers.train import FitParser
from pygnep.training.committee import initial_file, member_folder
from pygnep.training.search.record import SEARCH_FILE

_NAMESPACES = {"potential": "members", "result": "results", "loss": "losses", "predictions": "predictions"}


class CommitteeParser(FitParser):
    def parse_finished(self, result: dict[str, Any], temporary: Path) -> None:
        self.parse_failed(result, temporary)

    def parse_failed(self, result: dict[str, Any] | None, temporary: Path) -> None:
        if (temporary / SEARCH_FILE).is_file():
            self.out("search", orm.Dict(parse_json((temporary / SEARCH_FILE).read_text(encoding="utf-8"))))
        for seed in self.node.inputs.seeds.get_list():
            folder = temporary / (label := member_folder(seed))
            if not (folder / RESULT_FILE).is_file():
                continue
            own = parse_json((folder / RESULT_FILE).read_text(encoding="utf-8"))
            if own["status"] != "finished":
                self.logger.warning(f"seed {seed}: {own['message']}")
                continue
            ports = {
                PRIOR_FILE: "prior",
                INITIAL_FILE: "initial_potential",
                initial_file(seed): f"initial_members__{label}",
            }
            nodes = self.read_fit(own, folder, (folder / LOSS_FILE).read_text(encoding="utf-8"), seed)
            # The job's inputs do not say which of them this member started from.
            nodes["potential"].base.attributes.set("start", ports.get(own["settings"]["initial_model"]))
            for name, node in nodes.items():
                self.out(f"{_NAMESPACES[name]}.{label}", node)
