"""Finds the finished steps that a continued campaign need not run again."""

from collections.abc import Iterator, Mapping
from typing import Any

from aiida import orm
from aiida.common.hashing import make_hash
from aiida.engine import Process

from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.labelling.references import md_identity
from aiida_gnep.workflows.processes import REFERENCE_MD, process_tree
from aiida_gnep.workflows.tree import CAMPAIGNS, called_by_label, campaign_chain
from aiida_gnep.workflows.upgrade import other_release

_WORTH_TAKING = ("CommitteeCalculation", "TrainBaseWorkChain", "SimulateBaseWorkChain", "ChecksBaseWorkChain")
_PLACEMENT = ("metadata", "options", "device", "max_concurrent", "max_iterations", "clean_workdir", "one_job")
"""Ports that say where and how a step runs, and not what it computes."""
_LAST_FIT = ("refit", "distil")
_SETS = ("train_set", "validation_set", "test_set")


def finished_twin(caller: orm.ProcessNode, process: type[Process], inputs: Mapping[str, Any]) -> orm.ProcessNode | None:
    """Returns a step of an earlier campaign in the caller's chain that had these inputs and did all its work."""
    if process.__name__ not in _WORTH_TAKING:
        return None
    for node in _earlier(caller, process.build_process_type()):
        is_whole = node.is_finished_ok and _did_everything(node)
        if is_whole and _identity(node.inputs) == _identity(process.spec().inputs.pre_process(_copy(inputs))):
            return node
    return None


def twin_committee(committee: orm.ProcessNode) -> orm.ProcessNode | None:
    """Returns an earlier committee of the same data and settings, all of whose members finished.

    The settings are compared as the campaigns got them, since a loop adds a warm start to them.
    """

    def identity(node: Any) -> Any:
        settings = {name: node.caller.inputs.committee[name] for name in node.caller.inputs.committee}
        sets = {name: node.inputs[name] for name in _SETS if name in node.inputs}
        return _identity({name: value for name, value in (settings | sets).items() if name not in _LAST_FIT})

    for node in _earlier(committee, committee.process_type):
        if "summary" in node.outputs and not node.outputs.summary["failed"] and identity(node) == identity(committee):
            return node
    return None


def part_of_interrupted_md(caller: orm.ProcessNode, label: str) -> orm.ProcessNode | None:
    """Returns the calculation with this call link label that an earlier run of the caller's reference MD finished.

    That run had the same first frame, method and Job. The caller judges each calculation as its own, and goes on
    from the last, so those of another release count too.
    """
    if caller.process_type != REFERENCE_MD or caller.caller is None:
        return None
    steps = (step for earlier in campaign_chain(caller.caller)[0][1:] for step in earlier.called)
    start = caller.inputs.structure.pk
    runs = (step for step in steps if step.process_type == REFERENCE_MD and step.inputs.structure.pk == start)
    jobs = (called_by_label(run).get(label) for run in runs if md_identity(run.inputs) == md_identity(caller.inputs))
    return next((job for job in jobs if job is not None and job.is_finished), None)


def _earlier(process: orm.ProcessNode, process_type: str | None) -> Iterator[orm.ProcessNode]:
    """Yields such steps of earlier campaigns, latest first. Another release's may compute something else."""
    campaign: orm.ProcessNode | None = process
    while campaign is not None and campaign.process_type not in CAMPAIGNS:
        campaign = campaign.caller
    for earlier in campaign_chain(campaign)[0][1:] if campaign else ():
        if not other_release(earlier):
            yield from (entry.node for entry in reversed(process_tree(earlier)) if entry.process_type == process_type)


def _did_everything(node: orm.ProcessNode) -> bool:
    """A job of several members or checks finishes even if some of them failed."""
    if "fit" in node.inputs and node.inputs.fit.value:
        return "members" in node.outputs and len(node.outputs.members) == len(node.inputs.seeds)
    return not ("summary" in node.outputs and node.outputs.summary.get("not_run"))


def _copy(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _copy(value) if isinstance(value, Mapping) else value for name, value in inputs.items()}


def _identity(inputs: Any) -> dict[str, Any]:
    found = {name: _content(inputs[name]) for name in inputs if name not in _PLACEMENT}
    return {name: content for name, content in found.items() if content}


def _content(value: Any) -> Any:
    if not isinstance(value, orm.Node):
        return {name: content for name in value if (content := _content(value[name]))}
    if isinstance(value, orm.AbstractCode):
        return "pygnep" if md_engine(value).runs_pygnep else value.uuid
    attributes = value.base.attributes
    return attributes.get("content_hash", None) or make_hash([attributes.all, value.base.repository.hash()])
