"""Describes a campaign's progress, as the plain data that ``aiida-gnep status --json`` prints."""

from datetime import timedelta
from typing import Any

from aiida import orm
from aiida.common import timezone
from aiida.manage import get_manager

from aiida_gnep.operations.campaigns import State, state_of, successors_of
from aiida_gnep.operations.foreground import lock_holder
from aiida_gnep.profile import command_line
from aiida_gnep.workflows.processes import Entry, process_tree
from aiida_gnep.workflows.revival import without_task
from aiida_gnep.workflows.tree import earlier_campaign, failure_reason, history_of
from aiida_gnep.workflows.upgrade import other_release
from aiida_gnep.workflows.verdicts import verdict_of
from pygnep.wording import listed

FORMAT_VERSION = 1

# A worker takes a new process up within seconds, or within a minute when it has only just been started.
_STUCK_AFTER = timedelta(minutes=2)
_MOST_NAMED = 5


def overview(node: orm.ProcessNode) -> dict[str, Any]:
    return {
        "id": node.pk,
        "uuid": node.uuid,
        "name": node.label,
        "started": node.ctime.astimezone().isoformat(timespec="seconds"),
        "state": state_of(node),
    }


def status_of(node: orm.ProcessNode) -> dict[str, Any]:
    head, tree = overview(node), process_tree(node)
    jobs = [entry for entry in tree if entry.is_job]
    steps = [entry for entry in tree if entry.parent is tree[0] and entry.is_active and not entry.is_function]
    verdict = verdict_of(node.outputs.potential) if node.is_terminated and "potential" in node.outputs else None
    return {
        "format_version": FORMAT_VERSION,
        **head,
        "message": failure_reason(node) if head["state"] == "failed" else None,
        "verdict": verdict["verdict"] if verdict else None,
        "reasons": verdict["reasons"] if verdict else [],
        "continues": earlier_campaign(node),
        "steps": [entry.label for entry in steps],
        "jobs": {
            "done": sum(entry.is_ok for entry in jobs),
            "failed": sum(entry.state in ("finished", "excepted") and not entry.is_ok for entry in jobs),
            "cancelled": sum(entry.state == "killed" for entry in jobs),
            "active": [_job(entry) for entry in jobs if entry.is_active],
        },
        "problems": problems_of(node, head["state"], tree),
        "history": history_of(node),
    }


def problems_of(node: orm.ProcessNode, state: State, tree: list[Entry]) -> list[str]:
    """Returns what keeps the campaign from getting on, each with its fix."""
    cancel = f"`{command_line('aiida-gnep', 'cancel', node.pk)}`"
    go_on = f"add `--continue {node.pk}` to its `aiida-gnep run` command"
    if state == "outdated" and not successors_of(node):
        problem = f"Release {other_release(node)} left it unfinished, and no other can resume it. To go on, {go_on}."
        is_over = not any(entry.is_active for entry in tree)
        return [problem if is_over else f"{problem} Its jobs may still run. To end them: {cancel}"]
    if stuck := [entry for entry in tree if entry.is_stuck and not entry.is_function]:
        return [
            f"AiiDA has sealed {_numbers(stuck)} before the end, as happens when two workers run one process. "
            f"`{command_line('aiida-gnep', 'doctor')}` checks the broker. "
            f"The labels are safe: run {cancel}, then {go_on}."
        ]
    if state == "waiting":
        return [f"The daemon is stopped. The campaign goes on after `{command_line('verdi', 'daemon', 'start')}`."]
    if state == "abandoned":
        return [f"The process that ran it has died, and its jobs may still run. To go on, {go_on}. To end it: {cancel}"]
    if state == "unknown":
        return [f"Neither the daemon nor `aiida-gnep run` has it. Unless a script is running it, end it with {cancel}."]
    active = [entry for entry in tree if entry.is_active and not entry.is_function]
    if state != "running":
        return [f"It has left processes behind: {_numbers(active)}. End them with {cancel}."] if active else []

    in_daemon, problems = not lock_holder(node), []
    if paused := [entry for entry in active if entry.node.paused]:
        play = f"run `{command_line('verdi', 'process', 'play', *(entry.pk for entry in paused))}`"
        problems.append(
            f"Paused: {_numbers(paused)} ({paused[0].node.process_status or 'no reason given'}). "
            f"`{command_line('verdi', 'process', 'report', paused[0].pk)}` shows the cause. "
            f"Fix that, then {play if in_daemon else f'press Ctrl-C and {go_on}'}."
        )
    if in_daemon:
        problems += _stuck([entry for entry in active if timezone.now() - entry.created > _STUCK_AFTER])
    return problems


def _stuck(entries: list[Entry]) -> list[str]:
    if lost := without_task(entries):
        restart = command_line("verdi", "daemon", "restart")
        return [f"The daemon has lost {_numbers(lost)}. After `{restart}` the campaign submits them again."]
    if created := [entry for entry in entries if entry.state == "created"]:
        slots = get_manager().get_option("daemon.worker_process_slots")
        return [
            f"No worker has taken up {_numbers(created)}. A worker holds {slots} processes, and "
            f"`{command_line('verdi', 'daemon', 'incr')}` adds one. If that does not help, see "
            f"`{command_line('verdi', 'daemon', 'logshow')}`."
        ]
    return []


def _job(entry: Entry) -> dict[str, Any]:
    node = entry.node
    state, job_id = node.get_scheduler_state(), node.get_job_id()
    return {
        "id": entry.pk,
        "step": "/".join(part.label for part in entry.lineage[1:3] if not part.label.startswith("iteration_")),
        "computer": node.computer.label if node.computer else None,
        "job_id": job_id,
        "state": "paused" if node.paused else state.value if state else "submitted" if job_id else "submitting",
    }


def _numbers(entries: list[Entry]) -> str:
    return listed([entry.pk for entry in entries], _MOST_NAMED)
