"""The main job: from structures or labelled data to a validated potential."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, WorkChain, while_

from aiida_gnep.calculations.ports import settings_validator, value_input
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.engines import DFT_CODES
from aiida_gnep.labelling.merge import merge_datasets
from aiida_gnep.labelling.references import md_inputs
from aiida_gnep.protocols import merge
from aiida_gnep.workflows import campaign_labels as labels
from aiida_gnep.workflows import campaign_references as references
from aiida_gnep.workflows.budget import FIRST_SHARE, Allowance, Budget
from aiida_gnep.workflows.builders import Code, ProtocolMixin, campaign_from, code_from, mapping_from
from aiida_gnep.workflows.checks_base import ChecksBaseWorkChain, with_answer
from aiida_gnep.workflows.cleaning import CleaningWorkChain
from aiida_gnep.workflows.committee import SETS, CommitteeWorkChain
from aiida_gnep.workflows.cost import Spent, spent_by
from aiida_gnep.workflows.drafts import sources_in
from aiida_gnep.workflows.evidence import campaign_findings
from aiida_gnep.workflows.given_data import problem_with_data
from aiida_gnep.workflows.label import LabelWorkChain, settled
from aiida_gnep.workflows.label_md import ReferenceMdWorkChain
from aiida_gnep.workflows.label_precision import PrecisionWorkChain
from aiida_gnep.workflows.revival import revive_after_restart
from aiida_gnep.workflows.state import CampaignState
from aiida_gnep.workflows.tree import campaign_chain, failure_reason
from aiida_gnep.workflows.validate import ValidateWorkChain, give_verdict
from pygnep.errors import InputError
from pygnep.formats.settings import as_list

_State = TypeVar("_State", bound=CampaignState)


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    if "train_set" not in inputs and "structures" not in inputs:
        return "give a `train_set`, or `structures` to label."
    if (names := labels.unlabelled_ports(inputs)) and not inputs.get("reference"):
        return f"`{names[0]}` has to be labelled, which needs the `reference` inputs."
    return problem_with_data(inputs)


class CampaignWorkChain(ProtocolMixin, CleaningWorkChain):
    """Label what has no labels, train a committee, and validate its best member."""

    protocol_file = "committee"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        dataset = {"valid_type": DatasetData, "required": False}
        spec.input("train_set", **dataset, help="Like the other sets, labelled first if any frame lacks a label.")
        spec.input("validation_set", **dataset, help="By default a part of the training data.")
        spec.input("test_set", **dataset, help="Only measured: it influences no choice.")
        spec.input("structures", **dataset, help="Labelled, and added to the training data.")
        value_input(
            spec,
            "allow_mixed_levels",
            False,
            "Join `train_set` and the labelled `structures` even if their levels of theory differ.",
        )
        value_input(spec, "check_precision", True, "Test the mesh and cutoff of DFT first, and refine the unset.")
        spec.input(
            "budget",
            valid_type=orm.Dict,
            required=False,
            validator=settings_validator(Budget),
            help="The most `labels` and `core_hours` of the reference method, with those of earlier campaigns.",
        )
        spec.input("not_checked", valid_type=orm.Dict, required=False, help="Why each default check was left out.")
        spec.input(
            "continues", valid_type=orm.Str, required=False, help="The UUID of the campaign that it goes on from."
        )
        spec.input("protocol", valid_type=orm.Str, required=False, help="It gives a continuation its defaults.")
        spec.input_namespace(
            "interrupted",
            valid_type=DatasetData,
            required=False,
            help="The first frame of each reference MD that the earlier campaign left unfinished, by its label.",
        )
        spec.expose_inputs(CommitteeWorkChain, namespace="committee", exclude=SETS)
        for work_chain, namespace, supplied in (
            (ValidateWorkChain, "validation", ("potential", "committee", "findings")),
            (LabelWorkChain, "reference", ("structures", "allowance")),
        ):
            optional = {"required": False, "populate_defaults": False}
            spec.expose_inputs(work_chain, namespace=namespace, exclude=supplied, namespace_options=optional)
        spec.inputs["committee"].help = "The code, model, seeds and resources of training."
        spec.inputs["validation"].help = "The checks, with their cases and tolerances."
        spec.inputs["reference"].help = "The method that labels structures and computes missing references."
        spec.inputs.validator = _validate_inputs

        spec.outline(
            cls.setup,
            while_(cls.has_unlabelled_data)(cls.label, cls.inspect_labels),  # type: ignore[arg-type]
            cls.train,
            cls.inspect_training,
            cls.reference_steps(),
            cls.validate,
            cls.inspect_validation,
        )

        spec.expose_outputs(CommitteeWorkChain, include=("potential", "members"))
        spec.expose_outputs(
            CommitteeWorkChain, namespace="committee", include=("summary", "train_set", "validation_set")
        )
        spec.expose_outputs(ValidateWorkChain, namespace="validation", namespace_options={"required": False})
        spec.outputs["committee"].help = "The ranking of the members, and the frames that they were fitted to."
        spec.outputs["validation"].help = "The verdict, and the result of each check."
        spec.exit_code(400, "ERROR_LABELLING_FAILED", message="Labelling failed. {message}")
        spec.exit_code(410, "ERROR_TRAINING_FAILED", message="Training failed. {message}")
        spec.exit_code(420, "ERROR_VALIDATION_NOT_RUN", message="Validation could not be completed. {message}")

    @classmethod
    def get_protocol_inputs(
        cls, protocol: str | None = None, overrides: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Returns the keys of a campaign file that the protocol sets, with the ``overrides``."""
        committee = CommitteeWorkChain.get_protocol_inputs(protocol)
        training = {key: committee[key] for key in ("seeds", "refit", "distil", "validation_fraction", "split_seed")}
        content = {
            "protocol": protocol or cls.get_default_protocol(),
            "training": training | committee["parameters"],
            "validation": ValidateWorkChain.get_protocol_inputs(protocol),
            "compute": {"one_job": committee["one_job"]},
        }
        return merge(content, overrides or {})

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Code | None = None,
        train_set: Any = None,
        test_set: Any = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        folder: str | Path = ".",
        continues: orm.ProcessNode | int | str | None = None,
        structure: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """``overrides`` has the keys of a campaign file, with a node or a group wherever that has a path.

        Paths start from ``folder``. ``structure`` is the crystal to start from, and ``options`` are the scheduler's.
        ``continues`` is a terminated campaign, which gives every setting that the other arguments do not change.
        With an ``active_learning`` block the builder is that of the loop, and with a ``potential`` that of gnep.judge.
        """
        # The one import from a layer above: it is AiiDA's custom that a WorkChain offers its builder.
        from aiida_gnep.campaign.builder import builder_from_overrides

        content = mapping_from(overrides, "overrides") | ({"protocol": protocol} if protocol else {})
        for split, given in (("train", train_set), ("test", test_set)):
            if given is not None:
                data = mapping_from(content.get("data"), "data")
                content["data"] = {**data, split: [*as_list(data.get(split)), *sources_in(given, f"{split}_set")]}
        if options is not None:
            content = merge(content, {"compute": {"options": mapping_from(options, "options")}})
        earlier = None if continues is None else campaign_from(continues)
        return builder_from_overrides(
            content, Path(folder), structure, None if code is None else code_from(code), earlier, cls
        )

    @classmethod
    def reference_steps(cls) -> Any:
        """Returns the part of the outline that computes the missing references."""
        step: Any = cls
        return while_(step.lacks_references)(
            step.prepare_references,
            step.inspect_preparation,
            while_(step.has_reference_tasks)(step.compute_reference, step.inspect_reference),
        )

    @cached_property
    def progress(self) -> CampaignState:
        return self._restored(CampaignState)

    def save_instance_state(self, out_state: Any, save_context: Any) -> None:
        self.ctx.update(vars(self.progress))
        super().save_instance_state(out_state, save_context)

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        super().load_instance_state(saved_state, load_context)
        revive_after_restart(self)

    def setup(self) -> None:
        state = self.progress
        state.unlabelled = labels.unlabelled_ports(self.inputs)
        state.sets = {name: self.inputs[name] for name in SETS if name in self.inputs}
        if self.inputs.get("reference") and self.inputs.get("validation"):
            engine = self.inputs.reference.settings["engine"]
            state.missing = [list(case) for case in references.missing_references(self.inputs.validation, engine)]
        if reference := self.inputs.get("reference"):
            state.labelling = labels.decided_settings(self.inputs)
            uses_dft = reference.settings["engine"] in DFT_CODES and (
                state.unlabelled or state.missing or "active_learning" in self.inputs
            )
            if uses_dft and self.inputs.get("check_precision"):
                state.unlabelled.insert(0, labels.PRECISION)

    def has_unlabelled_data(self) -> bool:
        return bool(self.progress.unlabelled)

    def label(self) -> None:
        """The sets go one at a time, so that the cap on concurrent jobs holds."""
        name = self.progress.unlabelled[0]
        if name == labels.PRECISION:
            limits = orm.Dict(labels.precision_limits(self.inputs).model_dump())
            inputs = {"structures": self._structures_to_probe(), "limits": limits}
            self._start(PrecisionWorkChain, f"label_{name}", {**self._labelling(), **inputs})
        else:
            share = (FIRST_SHARE if "active_learning" in self.inputs else 1) / len(self.progress.unlabelled)
            self._start_labelling(f"label_{name}", self.inputs[name], share)

    def inspect_labels(self) -> ExitCode | None:
        state = self.progress
        if state.unlabelled[0] == labels.PRECISION:
            try:
                state.labelling = settled(self._labelling()["settings"], self.ctx.child)
            except InputError as error:
                return self.exit_codes.ERROR_LABELLING_FAILED.format(message=error)
            state.unlabelled.pop(0)
            return None
        if not self.ctx.child.is_finished_ok:
            return self.exit_codes.ERROR_LABELLING_FAILED.format(message=failure_reason(self.ctx.child))
        name, dataset = state.unlabelled.pop(0), self.ctx.child.outputs.dataset
        if name == "structures" and "train_set" in state.sets:
            try:
                dataset = merge_datasets([state.sets["train_set"], dataset], self.inputs.allow_mixed_levels.value)
            except InputError as error:
                return self.exit_codes.ERROR_LABELLING_FAILED.format(message=error)
        state.sets["train_set" if name == "structures" else name] = dataset
        return None

    def train(self) -> None:
        inputs = self.exposed_inputs(CommitteeWorkChain, "committee", agglomerate=False)
        self._start(CommitteeWorkChain, "committee", {**inputs, **self.progress.sets})

    def inspect_training(self) -> ExitCode | None:
        committee = self.progress.committee = self.ctx.child
        if not committee.is_finished_ok:
            return self.exit_codes.ERROR_TRAINING_FAILED.format(message=failure_reason(committee))
        self.out_many(self.exposed_outputs(committee, CommitteeWorkChain, "committee"))
        return None

    def lacks_references(self) -> bool:
        return bool(self.progress.missing)

    def prepare_references(self) -> None:
        """The potential does what it can for a reference, such as to relax a crystal or to melt a liquid's cell."""
        state = self.progress
        inputs = {**references.preparation_inputs(self.inputs, state.missing), "potential": state.trained.potential}
        if state.answers and state.preparation:
            inputs |= {"answers": state.answers, "previous": state.preparation.outputs.results}
        self._start(ChecksBaseWorkChain, references.PREPARATION, inputs)

    def inspect_preparation(self) -> None:
        state, child = self.progress, self.ctx.child
        state.preparation = child
        state.blown_up += [[each.kind, each.case] for each in references.blow_ups(child)]
        for kind, name in state.missing:
            if task := references.interrupted(self.inputs, kind, name) or references.handed_out(child, kind, name):
                state.tasks.append(task)
            else:
                self.report(f"{kind} {name} has no reference: see {child.process_label}<{child.pk}>")
        state.missing = []

    def has_reference_tasks(self) -> bool:
        return bool(self.progress.tasks)

    def compute_reference(self) -> None:
        """The tasks go one at a time, so that the cap on concurrent jobs holds."""
        task, labelling = self.progress.tasks[0], self._labelling()
        label = references.task_label(task["kind"], task["name"], task["is_last"])
        self.ctx.child = None
        if not self._can_afford(task):
            self.progress.over_budget.append([task["kind"], task["name"]])
        elif task["job"] is None:
            inputs = {**labelling, "structures": task["structures"], "common_mesh": orm.Bool(True)}
            self._start(LabelWorkChain, label, inputs)
        else:
            self._start(ReferenceMdWorkChain, label, md_inputs(labelling, task["structures"], task["job"]))

    def inspect_reference(self) -> None:
        """Without its reference a curve is still computed, and the verdict says that it was not judged."""
        state, child = self.progress, self.ctx.child
        task = state.tasks.pop(0)
        kind, name, output = task["kind"], task["name"], "dataset" if task["job"] is None else "trajectory"
        if child is None:
            self.report(f"{kind} {name} has no reference, since the budget is spent")
        elif not (child.is_finished_ok and output in child.outputs):
            self.report(f"{kind} {name} has no reference: see {child.process_label}<{child.pk}>")
        elif task["is_last"]:
            state.references.setdefault(kind, {})[name] = child.outputs[output]
        else:
            state.answers = with_answer(state.answers, kind, name, child.outputs[output])
            state.missing.append([kind, name])

    def validate(self) -> None:
        if not self.inputs.get("validation"):
            return
        inputs = self.exposed_inputs(ValidateWorkChain, "validation", agglomerate=False)
        for kind, found in self.progress.references.items():
            completed = {name: {**inputs[kind][name], "reference": node} for name, node in found.items()}
            inputs[kind] = {**inputs[kind], **completed}
        trained = self.progress.trained
        inputs.update(
            potential=trained.potential, committee=dict(trained.members), findings=self._findings(self._history())
        )
        self._start(ValidateWorkChain, "validation", inputs)

    def inspect_validation(self) -> ExitCode | None:
        if not self.inputs.get("validation"):
            self._judge_without_checks()
            return None
        child = self.ctx.child
        self.out_many(self.exposed_outputs(child, ValidateWorkChain, "validation", agglomerate=False))
        if not child.is_finished_ok:
            return self.exit_codes.ERROR_VALIDATION_NOT_RUN.format(message=failure_reason(child))
        return None

    def _judge_without_checks(self, why: str | None = None, history: Mapping[str, Any] | None = None) -> None:
        """``why`` says what kept the checks from running, if any were asked for."""
        settings = self.inputs.get("validation", {}).get("settings", orm.Dict())
        not_run, potential = orm.Dict({"Validation": why} if why else {}), self.progress.trained.potential
        self.out("validation.verdict", give_verdict(settings, potential, not_run, self._findings(history)))

    def _findings(self, history: Mapping[str, Any] | None) -> orm.List:
        findings = campaign_findings(self.node, self.progress.trained.potential, history)
        findings += [references.over_budget(kind, name) for kind, name in self.progress.over_budget]
        return orm.List([asdict(each) for each in findings])

    def _history(self) -> dict[str, Any] | None:
        """Returns the rounds of active learning so far."""
        return None

    def _restored(self, state_class: type[_State]) -> _State:
        return state_class(**{each.name: self.ctx[each.name] for each in fields(state_class) if each.name in self.ctx})

    def _labelling(self) -> dict[str, Any]:
        inputs, decided = self.exposed_inputs(LabelWorkChain, "reference", agglomerate=False), self.progress.labelling
        return inputs if decided is None else {**inputs, "settings": decided}

    def _start_labelling(self, label: str, structures: DatasetData, share: float = 1.0, **changes: Any) -> None:
        """Labels structures for training, with at most that share of what the budget has left for it."""
        inputs = {**self._labelling(), "structures": structures, **changes}
        if "budget" in self.inputs:
            inputs["allowance"] = orm.Dict(self._left_for_training(share).model_dump())
        self._start(LabelWorkChain, label, inputs)

    def _left_for_training(self, share: float = 1.0) -> Allowance:
        """Returns what the budget has left once the checks' missing references are set aside."""
        if "budget" not in self.inputs:
            return Allowance()
        cases = self.inputs.get("validation", {})
        planned = {
            (kind, name): references.planned_reference(kind, cases[kind][name]) for kind, name in self.progress.missing
        }
        reserved = references.single_points({case: task for case, task in planned.items() if task})
        budget, spent = Budget(**self.inputs.budget.get_dict()), self._spent()
        left = budget.after(spent, reserved, share)
        # Without a potential, nothing could be checked.
        return budget.after(spent, (), FIRST_SHARE * share) if left.is_spent and self.progress.unlabelled else left

    def _can_afford(self, task: Mapping[str, Any]) -> bool:
        """A part of a reference would be of no use, so it is computed whole or not at all."""
        if "budget" not in self.inputs:
            return True
        spent, structures = self._spent(), [] if task["job"] else task["structures"].get_frames()
        return Budget(**self.inputs.budget.get_dict()).after(spent).covers(structures, spent)

    def _spent(self) -> Spent:
        return spent_by(campaign_chain(self.node)[0])

    def _structures_to_probe(self) -> dict[str, Any]:
        return labels.structures_to_probe(self.inputs)

    def _start(self, work_chain: type[WorkChain], label: str, inputs: Mapping[str, Any]) -> None:
        self.to_context(child=self.submit(work_chain, {**inputs, "metadata": {"call_link_label": label}}))
