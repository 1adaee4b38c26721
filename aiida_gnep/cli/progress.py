"""Shows how a campaign is getting on: live bars in a terminal, one line for each finished step in a log."""

from collections.abc import Iterator
from pathlib import Path

from aiida import orm
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from aiida_gnep.calculations.train import LOSS_FILE, resolved_settings
from aiida_gnep.workflows.tree import called_by_label, failure_reason


class CampaignProgress(Progress):
    def __init__(self) -> None:
        super().__init__(
            SpinnerColumn(finished_text=" "),
            TextColumn("{task.description}", markup=False),
            BarColumn(24),
            TimeElapsedColumn(),
            TextColumn("{task.fields[status]}", markup=False),
            console=(console := Console(stderr=True)),
            refresh_per_second=4,
            disable=not console.is_terminal,
        )
        self.epochs: dict[str, int] = {}
        self.rows: dict[str, TaskID] = {}
        self.ended: set[str] = set()

    def watch(self, campaign: orm.ProcessNode) -> None:
        for title, node in _steps(campaign):
            if title in self.ended:
                continue
            if title not in self.rows:
                self.rows[title] = self.add_task(title, total=None, status="")
                self._log(f"{title}: started")
            if node.is_terminated:
                status = _outcome(node)
                self.ended.add(title)
                self.update(self.rows[title], total=1, completed=1, status=status)
                self._log(f"{title}: {status}")
            else:
                self._show_running(self.rows[title], node)

    def _show_running(self, row: TaskID, node: orm.ProcessNode) -> None:
        jobs = [job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)]
        active = [job for job in jobs if not job.is_terminated]
        if paused := next((job for job in active if job.paused), None):
            self.update(row, status=f"job {paused.pk} is stuck: {paused.process_status}")
        elif active and (last := _last_epoch(active[0])):
            if active[0].uuid not in self.epochs:
                self.epochs[active[0].uuid] = resolved_settings(active[0]).epoch
            epochs = self.epochs[active[0].uuid]
            status = f"epoch {last[0]:.0f}/{epochs}, training force RMSE {1000 * last[3]:.0f} meV/A"
            # One more than the epochs, or the row would count as finished while the job is still being parsed.
            self.update(row, total=epochs + 1, completed=last[0], status=status)
        else:
            self.update(row, status=f"jobs: {len(jobs) - len(active)} done, {len(active)} under way")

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


def _last_epoch(job: orm.CalcJobNode) -> list[float] | None:
    """The last whole row of ``loss.out``, for a training job on this machine."""
    folder = job.get_remote_workdir()
    if not folder or job.computer is None or job.computer.transport_type != "core.local":
        return None
    try:
        return [float(word) for word in (Path(folder) / LOSS_FILE).read_text().split("\n")[-2].split()]
    except (OSError, IndexError, ValueError):
        return None
