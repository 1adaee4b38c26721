"""Shows how a campaign is getting on: live bars in a terminal, one line for each finished step in a log."""

import math
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine.utils import get_process_state_change_timestamp
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from aiida_gnep.cli.plan import cost_line
from aiida_gnep.cli.wording import round_line
from aiida_gnep.operations.campaigns import state_of
from aiida_gnep.operations.status import problems_of
from aiida_gnep.queries import wording
from aiida_gnep.queries.campaigns import describe_labelling
from aiida_gnep.workflows.cost import spent_by
from aiida_gnep.workflows.processes import Entry, process_tree
from aiida_gnep.workflows.tree import failure_reason, history_of, round_of
from pygnep.training.job import STAGE_FILE
from pygnep.wording import as_text

_EPOCH = re.compile(r"epoch (\d+)/(\d+)")
# Walking the tree of processes takes many queries, and the jobs need the cores.
_CPU_SHARE = 0.03
# A pause is no change of state, so only a walk can find it.
_QUIET_SECONDS = 30
_COST_INTERVAL = 60
_TELLING = re.compile(r"\b(train|validation|reference cells)\b")
"""The jobs of these steps say what they are doing."""


@dataclass
class _Row:
    task: TaskID
    round: int | None
    ended: bool = False
    title: str = ""
    folder: Path | None = None
    """This is the folder of a job that runs on this machine."""
    stage: str = ""


class CampaignProgress(Progress):
    def __init__(self, plan: Mapping[str, Any] | None = None) -> None:
        super().__init__(
            SpinnerColumn(finished_text=" "),
            TextColumn("{task.description}", markup=False),
            BarColumn(12),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}", markup=False),
            console=(console := Console(stderr=True)),
            refresh_per_second=1,
            disable=not console.is_terminal,
        )
        self.campaign: orm.ProcessNode | None = None
        self.rows: dict[int, _Row] = {}
        self.last_round = -1
        self.problems: list[str] = []
        self.next_walk = -math.inf
        self.last_change: datetime | None = None
        self.plan = plan
        self.labelled_jobs, self.next_cost = 0, 0.0

    def watch(self, campaign: orm.ProcessNode) -> None:
        labelling = describe_labelling(campaign) if self.campaign is None else None
        if labelling and wording.is_dft(labelling["engine"]):
            self._print(f"Spin is {wording.spin(labelling['spin'])}.")
        self.campaign = campaign
        if self._is_due() or campaign.is_terminated:
            before = time.thread_time()
            self._walk(campaign)
            self.next_walk = time.monotonic() + min((time.thread_time() - before) / _CPU_SHARE, 5)
        for row in self.rows.values():
            if row.folder and (status := _status_in(row.folder)):
                self._show_status(row, status)

    def _is_due(self) -> bool:
        if time.monotonic() < self.next_walk:
            return False
        before, self.last_change = self.last_change, get_process_state_change_timestamp()
        return self.last_change != before or time.monotonic() > self.next_walk + _QUIET_SECONDS

    def _show_status(self, row: _Row, status: str) -> None:
        if epoch := _EPOCH.search(status):
            # One more than the epochs, or the row would count as finished while the job is still being parsed.
            self.update(row.task, total=int(epoch[2]) + 1, completed=int(epoch[1]))
        elif (stage := status.partition(";")[0]) != row.stage:
            row.stage = stage
            self._log(f"{row.title}: {stage}")
        self.update(row.task, status=as_text(status))

    def _walk(self, campaign: orm.ProcessNode) -> None:
        # In this order, every step of a round in the history has ended in the tree.
        history, tree = history_of(campaign), process_tree(campaign)
        unprinted = [entry for entry in (history["rounds"] if history else ()) if entry["round"] > self.last_round]
        for title, number, step in _steps(tree):
            while unprinted and number is not None and unprinted[0]["round"] < number:
                self._end_round(unprinted.pop(0))
            self._update_step(title, number, step, tree)
        for entry in unprinted:
            self._end_round(entry)
        self._tell_cost(campaign, tree)
        problems = [] if campaign.is_terminated else problems_of(campaign, state_of(campaign), tree)
        for problem in problems:
            if problem not in self.problems:
                self._print(f"Problem: {problem}")
        self.problems = problems

    def _tell_cost(self, campaign: orm.ProcessNode, tree: list[Entry]) -> None:
        done = sum(entry.is_reference_job and (entry.labeller or entry).is_ok for entry in tree)
        if self.plan and done > self.labelled_jobs and time.monotonic() >= self.next_cost and tree[0].is_active:
            self.labelled_jobs, self.next_cost = done, time.monotonic() + _COST_INTERVAL
            seconds = (datetime.now(UTC) - campaign.ctime).total_seconds()
            self._print(cost_line(self.plan, spent_by([campaign]), seconds))

    def _end_round(self, entry: dict[str, Any]) -> None:
        """Prints one line in place of the round's rows, or a long campaign would outgrow the screen."""
        self.last_round = entry["round"]
        for row in self.rows.values():
            if row.ended and row.round == self.last_round:
                self.update(row.task, visible=False)
        self._print(round_line(entry))

    def _update_step(self, title: str, number: int | None, step: Entry, tree: list[Entry]) -> None:
        if step.pk not in self.rows:
            self.rows[step.pk] = _Row(self.add_task(title, total=None, status=""), number, title=title)
            if step.is_active:
                self._log(f"{title}: started")
        row = self.rows[step.pk]
        if row.ended:
            return
        if not step.is_active:
            status = as_text(_outcome(step.node))
            row.ended, row.folder = True, None
            self.update(row.task, total=1, completed=1, status=status)
            self._log(f"{title}: {status}")
            for warning in step.node.outputs.precision["warnings"] if "precision" in step.node.outputs else ():
                self._print(f"Warning: {warning}")
        else:
            below = (entry for entry in tree if any(part is step for part in entry.lineage))
            self._update_jobs(row, [entry for entry in below if entry.is_job])

    def _update_jobs(self, row: _Row, jobs: list[Entry]) -> None:
        active = [job for job in jobs if job.is_active]
        row.folder = _local_folder(active[0].node) if active and _TELLING.search(row.title) else None
        if row.folder is None or not ("train" in row.title or _status_in(row.folder)):
            self.update(row.task, status=f"jobs: {len(jobs) - len(active)} done, {len(active)} under way")

    def _log(self, line: str) -> None:
        if self.disable:
            self._print(line)

    def _print(self, line: str) -> None:
        self.console.print(as_text(line), markup=False, emoji=False, highlight=False, soft_wrap=True)


def _steps(tree: list[Entry]) -> Iterator[tuple[str, int | None, Entry]]:
    """Yields the title and round of each child of the campaign, with a committee's members in the committee's place."""
    for step in _children(tree[0], tree):
        number = round_of(step.label)
        if step.label.endswith("committee") and (number is not None or step.label == "committee"):
            for member in _children(step, tree):
                yield _spaced(f"{step.label.removesuffix('committee')}train_{member.label}"), number, member
        else:
            yield _spaced(step.label), number, step


def _children(parent: Entry, tree: list[Entry]) -> list[Entry]:
    return [entry for entry in tree if entry.parent is parent and not entry.is_function]


def _spaced(label: str) -> str:
    return label.replace("_", " ")


def _outcome(node: orm.ProcessNode) -> str:
    if not node.is_finished_ok:
        return f"failed: {failure_reason(node)}"
    if "potential" in node.outputs:
        errors = node.outputs.potential.errors
        split = "validation" if errors.get("validation") else "train"
        return f"done, {split} force RMSE {1000 * errors[split]['force_rmse']:.1f} meV/A"
    if "search" in node.outputs:
        return f"done, with {wording.choice(node.outputs.search.get_dict())}"
    if "precision" in node.outputs:
        return f"done, within {wording.precision(node.outputs.precision.get_dict())}"
    return "done"


def _local_folder(job: orm.CalcJobNode) -> Path | None:
    folder = job.get_remote_workdir()
    return Path(folder) if folder and job.computer and job.computer.transport_type == "core.local" else None


def _status_in(folder: Path) -> str:
    """Returns what a job says that it is doing, or else what the first of its running members says."""
    for path in (*sorted(folder.glob(f"seed_*/{STAGE_FILE}")), folder / STAGE_FILE):
        with suppress(OSError):
            if text := path.read_text(errors="replace").strip():
                return text if path.parent == folder else f"{_spaced(path.parent.name)}, {text}"
    return ""
