"""Shows how a campaign is getting on: live bars in a terminal, one line for each finished step in a log."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from aiida import orm
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from aiida_gnep.calculations.train import LOSS_FILE, resolved_settings
from aiida_gnep.workflows.tree import called_by_label, failure_reason

# Walking the tree of processes takes many queries, and the jobs need the cores.
_CPU_SHARE = 0.03


@dataclass
class _Row:
    task: TaskID
    ended: bool = False
    loss_file: Path | None = None
    """Of a training job that runs on this machine."""
    epochs: int = 0


class CampaignProgress(Progress):
    def __init__(self) -> None:
        super().__init__(
            SpinnerColumn(finished_text=" "),
            TextColumn("{task.description}", markup=False),
            BarColumn(12),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}", markup=False),
            console=(console := Console(stderr=True)),
            refresh_per_second=4,
            disable=not console.is_terminal,
        )
        self.rows: dict[str, _Row] = {}
        self.next_walk = 0.0

    def watch(self, campaign: orm.ProcessNode) -> None:
        if time.monotonic() >= self.next_walk or campaign.is_terminated:
            before = time.thread_time()
            for title, node in _steps(campaign):
                self._update_step(title, node)
            self.next_walk = time.monotonic() + min((time.thread_time() - before) / _CPU_SHARE, 5)
        for row in self.rows.values():
            if row.loss_file and (last := _last_row(row.loss_file)):
                status = f"epoch {last[0]:.0f}/{row.epochs}, force RMSE {1000 * last[3]:.0f} meV/A"
                # One more than the epochs, or the row would count as finished while the job is still being parsed.
                self.update(row.task, total=row.epochs + 1, completed=last[0], status=status)

    def _update_step(self, title: str, node: orm.ProcessNode) -> None:
        if title not in self.rows:
            self.rows[title] = _Row(self.add_task(title, total=None, status=""))
            self._log(f"{title}: started")
        row = self.rows[title]
        if row.ended:
            return
        if node.is_terminated:
            status = _outcome(node)
            row.ended, row.loss_file = True, None
            self.update(row.task, total=1, completed=1, status=status)
            self._log(f"{title}: {status}")
        elif not self.disable:
            self._update_jobs(row, [job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)])

    def _update_jobs(self, row: _Row, jobs: list[orm.CalcJobNode]) -> None:
        active = [job for job in jobs if not job.is_terminated]
        if paused := next((job for job in active if job.paused), None):
            self.update(row.task, status=f"job {paused.pk} is stuck: {paused.process_status}")
        elif active and (path := _local_loss_file(active[0])):
            if path != row.loss_file:
                row.loss_file, row.epochs = path, resolved_settings(active[0]).epoch
        else:
            self.update(row.task, status=f"jobs: {len(jobs) - len(active)} done, {len(active)} under way")

    def _log(self, line: str) -> None:
        if self.disable:
            self.console.print(line, markup=False, highlight=False, soft_wrap=True)


def _steps(campaign: orm.ProcessNode) -> Iterator[tuple[str, orm.ProcessNode]]:
    for label, step in called_by_label(campaign).items():
        if label == "committee":
            yield from ((f"train {_spaced(seed)}", node) for seed, node in _work_chains(step))
        elif isinstance(step, orm.WorkChainNode):
            yield _spaced(label), step


def _work_chains(parent: orm.ProcessNode) -> list[tuple[str, orm.ProcessNode]]:
    return [(label, node) for label, node in called_by_label(parent).items() if isinstance(node, orm.WorkChainNode)]


def _spaced(label: str) -> str:
    return label.replace("_", " ")


def _outcome(node: orm.ProcessNode) -> str:
    if not node.is_finished_ok:
        return f"failed: {failure_reason(node)}"
    if "potential" in node.outputs:
        errors = node.outputs.potential.errors
        split = "validation" if errors.get("validation") else "train"
        return f"done, {split} force RMSE {1000 * errors[split]['force_rmse']:.1f} meV/A"
    return "done"


def _local_loss_file(job: orm.CalcJobNode) -> Path | None:
    folder = job.get_remote_workdir()
    local = job.computer is not None and job.computer.transport_type == "core.local"
    return Path(folder) / LOSS_FILE if folder and local and job.process_label == "TrainCalculation" else None


def _last_row(path: Path) -> list[float] | None:
    """The last one that has been written in full."""
    try:
        return [float(word) for word in path.read_text().split("\n")[-2].split()]
    except (OSError, IndexError, ValueError):
        return None
