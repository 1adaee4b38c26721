"""A campaign that finds its own training data: explore, select, label and train, until it can say why it stops."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, WorkChain, if_, while_

from aiida_gnep.calculations.md_engines import md_engine
from aiida_gnep.calculations.ports import problem_of, settings_validator, validate_cap, value_input
from aiida_gnep.calculations.resources import for_all_at_once
from aiida_gnep.calculations.select import SelectCalculation
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.labelling.merge import merge_datasets
from aiida_gnep.workflows import campaign_references as references
from aiida_gnep.workflows import round_steps as steps
from aiida_gnep.workflows.aiming import aim_of, planned_training, references_to_fit, selection_settings
from aiida_gnep.workflows.campaign import CampaignWorkChain
from aiida_gnep.workflows.checks_base import ChecksBaseWorkChain, outcome_of
from aiida_gnep.workflows.committee import CommitteeWorkChain
from aiida_gnep.workflows.given_data import problem_with_data
from aiida_gnep.workflows.history import cases_in, extended_history, record_failure, record_round, rounds_in
from aiida_gnep.workflows.restart import JOB_CODES
from aiida_gnep.workflows.simulate_base import SimulateBaseWorkChain
from aiida_gnep.workflows.state import LoopState, selection_outputs
from aiida_gnep.workflows.tree import failure_reason
from aiida_gnep.workflows.validate import ValidateWorkChain
from pygnep.active.progress import is_last_call
from pygnep.active.rounds import has_outgrown, same_conditions
from pygnep.active.settings import LoopSettings
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.validation.feedback import failed_cases
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.verdict import subject_of

_SELECTION_ATTEMPTS = 3


def _validate_inputs(inputs: Mapping[str, Any], _: Any) -> str | None:
    if not inputs.get("reference"):
        return "active learning needs the `reference` inputs, to label the frames that it picks."
    if "train_set" not in inputs and "structures" not in inputs and "train_set" not in inputs.get("previous", {}):
        return "give a `train_set`, or `structures` to label."
    if len(inputs["committee"]["seeds"]) < 2:
        return "active learning needs two seeds or more, since it goes by their disagreement."
    loop = inputs["active_learning"]
    settings = LoopSettings(**loop["settings"].get_dict())
    return problem_of(steps.cells_of, loop, settings) or problem_with_data(inputs)


class ActiveLearningWorkChain(CampaignWorkChain):
    """Train a committee, label the frames of its MD that it is least sure of, and repeat; then validate."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input_namespace("active_learning", help="The MD in which the loop looks for frames to label.")
        spec.input("active_learning.structures", valid_type=DatasetData, help="The MD starts from these.")
        spec.input(
            "active_learning.candidates",
            valid_type=DatasetData,
            required=False,
            help="Small cells that a potential was doubtful of. Each round may label them.",
        )
        spec.input(
            "active_learning.settings",
            valid_type=orm.Dict,
            validator=settings_validator(LoopSettings),
            help="Temperatures, tolerance, budget and the other keys of a campaign file's block.",
        )
        spec.input(
            "active_learning.code",
            valid_type=orm.AbstractCode,
            required=False,
            help="`pygnep` or `gpumd`, for the MD. By default the committee's.",
        )
        spec.input("active_learning.options", valid_type=orm.Dict, required=False, help="For the MD's jobs.")
        value_input(
            spec,
            "active_learning.max_concurrent",
            2,
            "The runs of a round are dealt out to this many jobs, if they have jobs of their own.",
            validate_cap,
        )
        spec.input_namespace("previous", required=False, help="What an earlier campaign left, to go on from.")
        for name, kind in {"train_set": DatasetData, "validation_set": DatasetData, "history": orm.Dict}.items():
            spec.input(f"previous.{name}", valid_type=kind, required=False, help="As its last round left it.")
        spec.input("previous.verdict", valid_type=orm.Dict, required=False, help="Its failures steer the rounds.")
        spec.input_namespace(
            "previous.references", dynamic=True, required=False, help="Those that it computed, by kind and name."
        )
        spec.input_namespace(
            "previous.members", valid_type=PotentialData, dynamic=True, required=False, help="For the warm start."
        )
        spec.input_namespace(
            "previous.selection", dynamic=True, required=False, help="The outputs of a selection not yet trained on."
        )
        spec.inputs.validator = _validate_inputs

        step: Any = cls
        spec.outline(
            step.setup,
            while_(step.has_unlabelled_data)(step.label, step.inspect_labels),
            step.take_in_data,
            while_(step.has_next_round)(
                if_(step.can_explore)(
                    step.explore, step.inspect_runs, while_(step.lacks_selection)(step.select, step.inspect_selection)
                ),
                if_(step.has_batch)(step.label_batch, step.score_batch),
                if_(step.has_aims)(step.aim, step.label_aimed_cells, step.take_in_aimed_cells),
                if_(step.has_references_to_fit)(step.take_in_references),
                if_(step.has_new_data)(step.train, step.inspect_training),
                if_(step.needs_verdict)(cls.reference_steps(), step.validate, step.inspect_validation),
                step.record,
            ),
            step.finish,
        )

        spec.output("history", valid_type=orm.Dict, help="The figures of each round, and why the loop stopped.")
        spec.exit_code(430, "ERROR_EXPLORATION_FAILED", message="Exploration failed. {message}")
        spec.exit_code(440, "ERROR_SELECTION_FAILED", message="Selection failed. {message}")

    @cached_property
    def progress(self) -> LoopState:
        return self._restored(LoopState)

    @cached_property
    def settings(self) -> LoopSettings:
        return LoopSettings(**self.inputs.active_learning.settings.get_dict())

    def setup(self) -> None:
        super().setup()
        state, loop, previous = self.progress, self.inputs.active_learning, self.inputs.get("previous", {})
        given = {name: loop[name] for name in ("structures", "candidates") if name in loop}
        state.cells = steps.make_cells(loop.settings, **given)
        state.history = previous.get("history")
        state.round = max((each["round"] + 1 for each in rounds_in(state.history)), default=0)
        state.members, state.selection = dict(previous.get("members", {})), dict(previous.get("selection", {}))
        if state.selection:
            picked_under = LoopSettings(**state.selection["summary"].creator.inputs.settings.get_dict())
            state.explored = int(same_conditions(picked_under, self.settings))

    def take_in_data(self) -> ExitCode | None:
        state = self.progress
        given, previous = state.sets, self.inputs.get("previous", {})
        state.sets = {name: previous[name] for name in ("train_set", "validation_set") if name in previous}
        if "test_set" in given:
            state.sets["test_set"] = given["test_set"]
        cases = self.inputs.get("validation", {})
        failed = failed_cases(previous["verdict"].get_dict(), cases) if "verdict" in previous else {}
        rounds = rounds_in(state.history)
        # The first round to aim its labels is past in a history of version 1, which does not record them.
        aimed = cases_in(rounds, "aimed") if all("aimed" in each for each in rounds) else self._teachable
        state.aims = [list(case) for case in self._teachable if case not in aimed or case in failed]
        state.to_fit = references_to_fit(previous.get("references", {}), cases, failed, state.history)
        state.is_spent = self._left_for_training().is_spent
        new = {"new": given.get("train_set"), "new_validation": given.get("validation_set")}
        return self._grow({name: node for name, node in new.items() if node is not None})

    def has_next_round(self) -> bool:
        """Until this campaign has a committee, the history and its stop are those of an earlier one."""
        return not self.has_committee() or self._stop() is None

    def has_committee(self) -> bool:
        return self.progress.committee is not None

    def can_explore(self) -> bool:
        """With no labelled data to go by, a prior knows best where the MD will go."""
        state, inputs = self.progress, self.inputs
        is_new = state.history is None and not state.selection and "train_set" not in inputs
        return self.has_committee() or (is_new and "prior" in inputs.committee)

    def explore(self) -> None:
        """The job that selects runs the MD too, unless that needs jobs of its own."""
        loop, committee = self.inputs.active_learning, self.inputs.committee
        if not committee.get("one_job") or not md_engine(loop.get("code", committee.code)).runs_pygnep:
            self._launch_runs()
        self.progress.explored += self.has_committee()

    def inspect_runs(self) -> ExitCode | None:
        for child in self.progress.runs.values():
            if not child.is_finished_ok:
                return self._fail(self.exit_codes.ERROR_EXPLORATION_FAILED, failure_reason(child))
        return None

    def lacks_selection(self) -> bool:
        return not self.progress.selection

    def select(self) -> ExitCode | None:
        state, committee = self.progress, self.inputs.committee
        if failure := self.inspect_runs():
            return failure
        code, options = committee.code, committee.options.get_dict() if "options" in committee else {}
        if not state.runs:
            code, options = self._engine()
            options = for_all_at_once(options, code.computer, self.inputs.active_learning.max_concurrent.value)
        inputs = {
            "code": code,
            "device": committee.device,
            "settings": selection_settings(self.inputs.active_learning.settings, state.validation, self._teachable),
            "round": orm.Int(state.round),
            "potential": self._driver(),
            "committee": dict(state.trained.members) if self.has_committee() else {},
            "structures": state.cells,
            "runs": {name: child.outputs.results for name, child in state.runs.items()},
            **(state.fitted_sets if self.has_committee() else {"train_set": state.sets["train_set"]}),
            **({} if state.pairs is None else {"pairs": state.pairs}),
            "metadata": {"call_link_label": self._label("select"), "options": options},
        }
        state.attempts += 1
        self.to_context(child=self.submit(SelectCalculation, inputs))
        return None

    def inspect_selection(self) -> ExitCode | None:
        state, job = self.progress, self.ctx.child
        if job.is_finished_ok:
            state.selection = selection_outputs(job)
            return None
        if job.exit_status == JOB_CODES.ERROR_OUTPUT_MISSING.status and state.attempts < _SELECTION_ATTEMPTS:
            return None
        if not state.runs:
            self.report(f"the MD gets jobs of its own, which can be resumed: {failure_reason(job)}")
            self._launch_runs()
            return None
        return self._fail(self.exit_codes.ERROR_SELECTION_FAILED, failure_reason(job))

    def has_batch(self) -> bool:
        return "batch" in self.progress.selection

    def label_batch(self) -> None:
        self._start_labelling(self._label("label"), self.progress.selection["batch"])

    def score_batch(self) -> ExitCode | None:
        state = self.progress
        child, selection = self.ctx.child, state.selection
        if "summary" not in child.outputs:
            return self._fail(self.exit_codes.ERROR_LABELLING_FAILED, failure_reason(child))
        state.results["labelling"] = child.outputs.summary
        state.is_spent = self._left_for_training().is_spent
        if "dataset" not in child.outputs:
            state.notices.append(f"No frame got a label. {failure_reason(child)}")
            return None
        labelled = child.outputs.dataset
        by_prior = not (selection["summary"].creator.inputs.potential.errors or self.has_committee())
        mark: dict[str, Any] = {"by_prior": orm.Bool(True)} if by_prior else {}
        state.results |= steps.score_labels(
            selection["summary"], selection["opinions"], child.outputs.summary, labelled, **mark, **self._named("score")
        )
        state.pairs = None if by_prior else state.results["pairs"]
        return self._grow({"new": labelled})

    def has_aims(self) -> bool:
        return bool(self.progress.aims) and self.has_committee() and not self.progress.is_spent

    def aim(self) -> None:
        """The potential relaxes or samples the cells that teach what the checks test."""
        state = self.progress
        inputs = references.preparation_inputs(self.inputs, state.aims)
        inputs |= {"potential": state.trained.potential, "aim": orm.Dict(aim_of(self.settings, state.round)._asdict())}
        self._start(ChecksBaseWorkChain, self._label("aim"), inputs)

    def label_aimed_cells(self) -> None:
        state, child = self.progress, self.ctx.child
        made = []
        for kind, name in state.aims:
            if isinstance(cells := outcome_of(child, "structures", kind, name), DatasetData):
                made.append(cells)
                state.aimed.append([kind, name])
            else:
                state.notices.append(f"No cells were made to train for {subject_of(kind, name)}: {cells}")
        state.aims = []
        if made:
            self._start_labelling(self._label("label_aimed"), merge_datasets(made))

    def take_in_aimed_cells(self) -> ExitCode | None:
        state, child = self.progress, self.ctx.child
        state.is_spent = self._left_for_training().is_spent
        if not state.aimed or "dataset" not in child.outputs:
            state.aimed = []
            return None
        state.results["aimed_labelling"] = child.outputs.summary
        return self._grow({"new": child.outputs.dataset}, holds_out=False)

    def has_references_to_fit(self) -> bool:
        return bool(self.progress.to_fit)

    def take_in_references(self) -> ExitCode | None:
        state = self.progress
        paid, state.to_fit = state.to_fit, []
        state.fitted = [[kind, name] for kind, name, _ in paid]
        return self._grow({f"more_{n}": reference for n, (*_, reference) in enumerate(paid)}, holds_out=False)

    def has_new_data(self) -> bool:
        state = self.progress
        if state.committee is None or "score" in state.results or state.aimed or state.fitted:
            return True
        return bool(self.inputs.committee.get("refit")) and "refit" not in state.committee.inputs and self._is_judged()

    def train(self) -> None:
        state = self.progress
        inputs = self.exposed_inputs(CommitteeWorkChain, "committee", agglomerate=False)
        # The split is ours, and never changes: a member's forerunner must not have seen what is now held out.
        inputs |= {**state.sets, "validation_fraction": orm.Float(0)}
        if not self._is_judged():
            # Only the potential that is handed over needs the refit.
            for switch in ("refit", "distil"):
                inputs.pop(switch, None)
        is_first_aimed = state.aimed and not cases_in(rounds_in(state.history), "aimed")
        atoms = state.sets["train_set"].base.attributes.get("atoms")
        if state.search and not is_first_aimed and not has_outgrown(state.search.get_dict(), atoms):
            inputs["search"] = state.search
        if state.members and self.settings.warm_start:
            inputs["initial_members"] = state.members
            if "search" not in inputs:
                inputs["drop_outgrown"] = orm.Bool(True)
            if not (self._is_automatic() or {"prior", "initial_potential"} & inputs.keys()):
                inputs["parameters"] = steps.at_full_rate(inputs["parameters"])
        self._start(CommitteeWorkChain, "committee", inputs)

    def inspect_training(self) -> ExitCode | None:
        state, child = self.progress, self.ctx.child
        if not child.is_finished_ok:
            return self._fail(self.exit_codes.ERROR_TRAINING_FAILED, failure_reason(child))
        state.committee, state.validation = child, None
        if "search" in child.outputs and "search" not in child.inputs:
            state.search, state.members = child.outputs.search, {}
        state.members = {**state.members, **child.outputs.members}
        return None

    def needs_verdict(self) -> bool:
        """Validation can cost reference MD, so it waits until the loop is at or near its end."""
        return bool(self.inputs.get("validation")) and self.progress.validation is None and self._is_judged()

    def inspect_validation(self) -> ExitCode | None:
        state = self.progress
        validation = state.validation = self.ctx.child
        if "verdict" not in validation.outputs:
            return None
        cases = self.inputs.validation
        failed = failed_cases(validation.outputs.verdict.get_dict(), cases)
        state.aims = [list(case) for case in self._teachable if case in failed]
        # A reference that the potential could not prepare is tried again with the next.
        state.missing += [[kind, name] for kind, name in state.blown_up if name not in state.references.get(kind, {})]
        state.blown_up, state.answers = [], {}
        state.to_fit = references_to_fit(state.references, cases, failed, state.history)
        for kind, computed in state.references.items():
            for name in list(computed):
                if CASE_CHECKS[kind].outdates_reference(failed.get((kind, name), ())):
                    state.missing.append([kind, name])
                    del computed[name]
        state.is_spent = self._left_for_training().is_spent
        return None

    def record(self) -> None:
        state, settings = self.progress, self.inputs.active_learning.settings
        history = record_round(settings, self._place(), **state.round_nodes(), **self._named("record"))
        if score := history["rounds"][-1]["score"]:
            self.report(f"round {state.round}: force RMSE {score['force_rmse']:.4f} eV/A on the new labels")
        state.end_round(history)

    def finish(self) -> ExitCode | None:
        state = self.progress
        if state.validation is not None and not state.validation.is_finished_ok:
            return self._fail(self.exit_codes.ERROR_VALIDATION_NOT_RUN, failure_reason(state.validation))
        stop = self._stop()
        self.report(stop["message"])
        self._hand_over()
        last = rounds_in(state.history)[-1]
        if stop["reason"] == "stalled" and last["labelling"] and not last["score"]:
            return self.exit_codes.ERROR_LABELLING_FAILED.format(message=" ".join(last["notices"]))
        return None

    @cached_property
    def _teachable(self) -> list[tuple[str, str]]:
        """These cases, each a kind and a name, have cells that teach what they test."""
        return list(planned_training(self.inputs.get("validation", {}), aim_of(self.settings, 0)))

    def _start_labelling(self, label: str, structures: DatasetData, share: float = 1.0, **changes: Any) -> None:
        # The cells of a round lie at the edge of what is physical and fail more often, and any label is of use.
        if not self.progress.unlabelled and self.inputs.reference.max_failed_fraction.value < 0.5:
            changes["max_failed_fraction"] = orm.Float(0.5)
        super()._start_labelling(label, structures, share, **changes)

    def _is_judged(self) -> bool:
        """Returns whether the loop stops here unless a new verdict speaks against that, or is near its last round."""
        history = self._history()
        return history["stop"] is not None or is_last_call(history["rounds"], history["explored"], self.settings)

    def _history(self) -> dict[str, Any]:
        """Returns the history with the round that is under way, but without its verdict."""
        nodes = {name: node for name, node in self.progress.round_nodes().items() if name != "verdict"}
        return extended_history(self.settings, self._place(), nodes)

    def _is_automatic(self) -> bool:
        return settings_from_mapping(self.inputs.committee.parameters.get_dict(), "parameters").is_automatic

    def _driver(self) -> PotentialData:
        return self.progress.best_member if self.has_committee() else self.inputs.committee.prior

    def _engine(self) -> tuple[orm.AbstractCode, dict[str, Any]]:
        """Returns the code that runs the MD, and its options."""
        loop, committee = self.inputs.active_learning, self.inputs.committee
        options = loop.get("options", None if "code" in loop else committee.get("options"))
        return loop.get("code", committee.code), options.get_dict() if options else {}

    def _launch_runs(self) -> None:
        state, loop = self.progress, self.inputs.active_learning
        assert state.cells is not None
        jobs: dict[str, Any] = steps.plan_exploration(
            state.cells, loop.settings, orm.Int(state.round), loop.max_concurrent
        )
        code, options = self._engine()
        inputs = {"code": code, "options": orm.Dict(options), "device": self.inputs.committee.device}
        inputs |= {"structures": state.cells, "potential": self._driver()}
        for name, job in sorted(jobs.items()):
            state.runs[name] = self.submit(SimulateBaseWorkChain, **inputs, job=job, **self._named(name))
        self.to_context(**state.runs)

    def _place(self) -> orm.Dict:
        place = {
            key: getattr(self.progress, key) for key in ("round", "explored", "notices", "aimed", "fitted", "is_spent")
        }
        return orm.Dict({**place, "campaign": self.node.uuid})

    def _structures_to_probe(self) -> dict[str, Any]:
        return {**super()._structures_to_probe(), "cells": self.progress.cells}

    def _stop(self) -> Any:
        assert self.progress.history is not None
        return self.progress.history["stop"]

    def _grow(self, new: dict[str, DatasetData], holds_out: bool = True) -> ExitCode | None:
        state, committee = self.progress, self.inputs.committee
        fraction = orm.Float(0) if "new_validation" in new or not holds_out else committee.validation_fraction
        seed = orm.Int(committee.split_seed.value + state.round)
        grouping: dict[str, Any] = {"trajectories": orm.Bool(True)} if self._is_automatic() else {}
        mixed = self.inputs.allow_mixed_levels
        grown, node = steps.grow_sets.run_get_node(fraction, seed, mixed, **{**grouping, **state.sets, **new})
        if not grown:
            return self._fail(self.exit_codes.ERROR_LABELLING_FAILED, failure_reason(node))
        if copies := grown.pop("test_copies").value:
            state.notices.append(f"Copies of test frames were kept out of training: {copies}.")
        state.sets = {name: node for name, node in state.sets.items() if name == "test_set"} | grown
        return None

    def _fail(self, exit_code: ExitCode, reason: str) -> ExitCode:
        """Returns the exit code, after handing over what the earlier rounds achieved."""
        state = self.progress
        failure = exit_code.format(message=reason)
        if state.committee is not None and state.history is not None:
            state.history = record_failure(state.history, orm.Str(failure.message))
            self._hand_over(failure.message)
        return failure

    def _hand_over(self, failure: str | None = None) -> None:
        state = self.progress
        assert state.committee is not None
        self.out("history", state.history)
        self.out_many(self.exposed_outputs(state.committee, CommitteeWorkChain, "committee"))
        if state.validation is not None and "verdict" in state.validation.outputs:
            self.out_many(self.exposed_outputs(state.validation, ValidateWorkChain, "validation", agglomerate=False))
        else:
            assert state.history is not None
            self._judge_without_checks(failure, state.history.get_dict())

    def _label(self, step: str) -> str:
        return f"round_{self.progress.round}_{step}"

    def _named(self, step: str) -> dict[str, Any]:
        return {"metadata": {"call_link_label": self._label(step)}}

    def _start(self, work_chain: type[WorkChain], label: str, inputs: Mapping[str, Any]) -> None:
        repeated = work_chain in (CommitteeWorkChain, ValidateWorkChain)
        super()._start(work_chain, self._label(label) if repeated else label, inputs)
