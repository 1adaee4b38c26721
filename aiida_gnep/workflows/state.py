"""What a campaign knows between two steps. AiiDA's checkpoints hold each field under its name."""

from dataclasses import dataclass, field
from typing import Any

from aiida import orm

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData


@dataclass
class CampaignState:
    unlabelled: list[str] = field(default_factory=list)
    """These input ports are still to be labelled, after the test of precision."""
    labelling: orm.Dict | None = None
    """The settings of ``reference``, if they had to be decided."""
    sets: dict[str, DatasetData] = field(default_factory=dict)
    committee: orm.ProcessNode | None = None
    missing: list[list[str]] = field(default_factory=list)
    """These cases, each a kind and a name, are to be asked for their reference's next task."""
    tasks: list[dict[str, Any]] = field(default_factory=list)
    """These tasks wait for the reference method."""
    answers: dict[str, Any] = field(default_factory=dict)
    """The reference method's answers to the tasks that lead up to a reference."""
    blown_up: list[list[str]] = field(default_factory=list)
    """The potential blew up while it prepared the references of these cases."""
    over_budget: list[list[str]] = field(default_factory=list)
    """The budget did not reach for the references of these cases."""
    preparation: orm.ProcessNode | None = None
    """The latest job in which a potential prepared references."""
    references: dict[str, dict[str, DatasetData]] = field(default_factory=dict)

    @property
    def trained(self) -> Any:
        assert self.committee is not None
        return self.committee.outputs


@dataclass
class LoopState(CampaignState):
    cells: DatasetData | None = None
    history: orm.Dict | None = None
    round: int = 0
    explored: int = 0
    """How many of the last rounds were explored under this campaign's conditions."""
    members: dict[str, PotentialData] = field(default_factory=dict)
    """The latest potential of each seed, for the warm start."""
    pairs: orm.ArrayData | None = None
    """Deviations and errors on the last batch, for the next calibration."""
    validation: orm.ProcessNode | None = None
    """The validation of the present committee."""
    search: orm.Dict | None = None
    """The latest choice of the model."""
    aims: list[list[str]] = field(default_factory=list)
    """The next round labels cells that teach what these cases test."""
    to_fit: list[list[Any]] = field(default_factory=list)
    """The next round trains on these references, each with the kind and name of its case."""
    is_spent: bool = False
    """The budget has nothing left for another round."""

    # The rest belongs to the round that is under way.
    runs: dict[str, orm.ProcessNode] = field(default_factory=dict)
    attempts: int = 0
    selection: dict[str, Any] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    aimed: list[list[str]] = field(default_factory=list)
    fitted: list[list[str]] = field(default_factory=list)

    @property
    def best_member(self) -> PotentialData:
        """Unlike the result of a refit, it has not seen the held-out frames, on which the selection is calibrated."""
        return self.trained.members[f"seed_{self.trained.summary['best_seed']}"]

    @property
    def fitted_sets(self) -> dict[str, DatasetData]:
        return {name: node for name, node in self.sets.items() if name != "test_set"}

    def round_nodes(self) -> dict[str, orm.Data]:
        """Returns the nodes that the history's entry for this round is made of."""
        validated = self.validation.outputs if self.validation else {}
        nodes = {
            "potential": self.trained.potential if self.committee else None,
            "history": self.history,
            "selection": self.selection.get("summary"),
            "verdict": validated["verdict"] if "verdict" in validated else None,  # noqa: SIM401 - outputs have no get()
        }
        return self.results | self.fitted_sets | {name: node for name, node in nodes.items() if node is not None}

    def end_round(self, history: orm.Dict) -> None:
        self.history, self.round = history, self.round + 1
        self.runs, self.attempts, self.selection, self.results, self.notices = {}, 0, {}, {}, []
        self.aimed, self.fitted = [], []


def selection_outputs(job: orm.ProcessNode) -> dict[str, orm.Data]:
    return {name: job.outputs[name] for name in ("summary", "batch", "opinions") if name in job.outputs}
