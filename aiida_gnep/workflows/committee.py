"""Makes one potential of labelled frames: it chooses the model, trains a member for each seed, and refits the best."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from aiida_gnep.calculations.committee import CommitteeCalculation, CommitteeSettings
from aiida_gnep.calculations.ports import builder_with, key_validator, validate_cap, value_input
from aiida_gnep.calculations.resources import for_all_at_once
from aiida_gnep.calculations.train import SPLITS, check_parameters
from aiida_gnep.data.dataset import DatasetData, has_one_known_level
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.protocols import load_protocol, merge
from aiida_gnep.workflows.builders import Code, ProtocolMixin, code_from, mapping_from
from aiida_gnep.workflows.drafts import Drafts, sources_in
from aiida_gnep.workflows.given_data import require_sound_sets
from aiida_gnep.workflows.restart import JOB_CODES
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.takeover import twin_committee
from aiida_gnep.workflows.train_base import TrainBaseWorkChain
from aiida_gnep.workflows.tree import CAMPAIGNS, failure_reason
from pygnep.active.rounds import best_first
from pygnep.errors import InputError
from pygnep.model import ELEMENTS
from pygnep.training.committee import member_start
from pygnep.training.gnep_in import settings_from_mapping
from pygnep.training.settings import ARCHITECTURE_KEYWORDS, TrainSettings
from pygnep.training.splitting import choose_held_out, frames_to_fit

SETS = ("train_set", "validation_set", "test_set")
_JOB_ATTEMPTS = 3
_SWITCHES = {
    "one_job": "Train all seeds in one job. Any that it does not finish get a job of their own.",
    "refit": "Fit the best member once more, to the training and validation frames together.",
    "distil": "With `refit`: fit the members' mean on many made structures too, if that measures better.",
}


def seed_list(seeds: int | list[int], first: int = 1) -> list[int]:
    """Returns the seeds as a list. A count stands for that many in a row, from ``first`` on."""
    return list(range(first, first + seeds)) if isinstance(seeds, int) else list(seeds)


@calcfunction
def split_dataset(
    dataset: DatasetData, fraction: orm.Float, seed: orm.Int, trajectories: orm.Bool | None = None
) -> dict[str, DatasetData]:
    """Splits the frames into ``train_set`` and, unless no frame can be spared, ``validation_set``."""
    frames = dataset.get_frames()
    held_out = set(choose_held_out(frames, fraction.value, seed.value, bool(trajectories)))
    parts = {
        "train_set": [frame for index, frame in enumerate(frames) if index not in held_out],
        "validation_set": [frames[index] for index in sorted(held_out)],
    }
    return {name: DatasetData.from_frames(part, dataset.level_of_theory) for name, part in parts.items() if part}


@calcfunction
def leave_out(**sets: DatasetData) -> dict[str, orm.Data]:
    """Returns each set that loses frames, such as copies of held-out ones, and the ``notices`` that say so."""
    kept, notices = frames_to_fit({name.removesuffix("_set"): node.get_frames() for name, node in sets.items()})
    smaller = {f"{split}_set": part for split, part in kept.items() if len(part) < sets[f"{split}_set"].num_frames}
    nodes = {name: DatasetData.from_frames(part, sets[name].level_of_theory) for name, part in smaller.items()}
    return {**nodes, "notices": orm.List(notices)}


@calcfunction
def rank_members(failures: orm.List, notices: orm.List | None = None, **results: orm.Dict) -> orm.Dict:
    """Lists the members from best to worst."""
    by_seed = {int(label.removeprefix("seed_")): result.get_dict() for label, result in results.items()}
    kept = ("validation_score", "errors", "epochs", "best_epoch", "seconds")
    members = [{"seed": seed} | {key: by_seed[seed][key] for key in kept} for seed in best_first(by_seed)]
    validated = all(member["validation_score"] is not None for member in members)
    return orm.Dict(
        {
            "format_version": 1,
            "best_seed": members[0]["seed"],
            "chosen_on": "validation" if validated else "train",
            "members": members,
            "failed": failures.get_list(),
            "notices": notices.get_list() if notices else [],
        }
    )


class CommitteeWorkChain(ProtocolMixin, ResumableWorkChain):
    """Train one potential for each seed on a shared split of the data, and make the best of them."""

    protocol_file = "committee"

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(TrainBaseWorkChain, exclude=("seed", "checkpoint", "refit", "teachers"))
        spec.expose_inputs(
            CommitteeCalculation, include=("seeds", "initial_members", "prior", "search", "drop_outgrown")
        )
        value_input(spec, "max_concurrent", 2, "The most members that train at once.", validate_cap)
        value_input(
            spec,
            "validation_fraction",
            0.1,
            "The share of `train_set` that is held out when there is no `validation_set`.",
            key_validator(CommitteeSettings),
        )
        value_input(spec, "split_seed", 1, "The seed of that split.")
        for name, text in _SWITCHES.items():
            spec.input(name, valid_type=orm.Bool, required=False, help=text)

        step: Any = cls
        spec.outline(
            step.split, while_(step.has_unfinished_members)(step.launch_members), step.choose_best, step.inspect_refit
        )

        spec.output("potential", valid_type=PotentialData, help="The result of the refit, or else the best member.")
        spec.output("search", valid_type=orm.Dict, required=False, help="The models that were tried, and the choice.")
        spec.output_namespace("members", valid_type=PotentialData, help="Each member that finished, as `seed_<N>`.")
        spec.output("summary", valid_type=orm.Dict, help="The members from best to worst, and those that failed.")
        spec.output("train_set", valid_type=DatasetData, help="The frames that were fitted.")
        spec.output("validation_set", valid_type=DatasetData, required=False, help="The frames that were held out.")
        spec.exit_code(200, "ERROR_BAD_INPUT", message="{message}")
        spec.exit_code(400, "ERROR_ALL_MEMBERS_FAILED", message="No member of the committee finished. {message}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Code,
        train_set: Any,
        test_set: Any = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """Returns a builder with the protocol's defaults. The sets are nodes or paths.

        ``overrides`` has the keys of ``get_protocol_inputs``, and ``options`` are the scheduler's.
        """
        overrides = merge(mapping_from(overrides, "overrides"), {"options": mapping_from(options, "options")})
        inputs, drafts = committee_inputs(code_from(code), protocol, overrides), Drafts(Path())
        for port, given in {"train_set": train_set, **({} if test_set is None else {"test_set": test_set})}.items():
            drafts.require_readable_labels(sources := sources_in(given, port))
            inputs[port] = drafts.dataset(sources, allow_mixed_levels=False)
        return builder_with(cls, drafts.stored(inputs))

    @cached_property
    def settings(self) -> TrainSettings:
        return settings_from_mapping(self.inputs.parameters.get_dict(), "parameters")

    def split(self) -> ExitCode | None:
        inputs, self.ctx.members = self.inputs, []
        if twin := twin_committee(self.node):
            self.report(f"committee {twin.pk} has the same data and settings: taking its members over")
            self.ctx.twin, self.ctx.sets = twin, {name: twin.outputs[name] for name in SETS if name in twin.outputs}
            self.out_many(self.ctx.sets)
            return None
        try:
            sets = self._sets_to_fit()
        except InputError as error:
            return self.exit_codes.ERROR_BAD_INPUT.format(message=error)
        if "validation_set" not in sets:
            grouping = {"trajectories": orm.Bool(True)} if self.settings.is_automatic else {}
            sets = split_dataset(sets["train_set"], inputs.validation_fraction, inputs.split_seed, **grouping)
        self.ctx.sets = sets
        self.out_many(sets)
        return None

    def has_unfinished_members(self) -> bool:
        return "twin" not in self.ctx and (self._needs_job() or bool(self._waiting_seeds() or self._running()))

    def launch_members(self) -> None:
        """Fills the free places, then waits for the oldest member only, so that the next can take its place."""
        if self._needs_job():
            self._launch_job()
            return
        for seed in self._waiting_seeds()[: self.inputs.max_concurrent.value - len(self._running())]:
            member = {**self._fit_inputs(seed, f"seed_{seed}"), **self._start_of(seed)}
            self.ctx.members.append(self.submit(TrainBaseWorkChain, **member))
        if running := self._running():
            self.to_context(awaited=running[0])

    def choose_best(self) -> ExitCode | None:
        if twin := self.ctx.get("twin"):
            self._output_members(twin.outputs.summary, dict(twin.outputs.members))
            return None
        finished, failures = self._members_of_joint_jobs(), []
        for node in self.ctx.members:
            seed = node.inputs.seed.value
            if node.is_finished_ok:
                finished[f"seed_{seed}"] = node.outputs.potential, node.outputs.result
            else:
                failures.append({"seed": seed, "exit_status": node.exit_status, "message": failure_reason(node)})
                self.report(f"seed {seed} failed: {failure_reason(node)}")
        if not finished:
            reason = failures[0]["message"] if failures else failure_reason(self._jobs[-1])
            return self.exit_codes.ERROR_ALL_MEMBERS_FAILED.format(message=reason)

        results = {label: result for label, (_, result) in finished.items()}
        summary = rank_members(orm.List(failures), self.ctx.get("notices"), **results)
        self._output_members(summary, {label: potential for label, (potential, _) in finished.items()})
        return None

    def inspect_refit(self) -> None:
        """Outputs the refitted potential or, if there is none, the best member."""
        refit = self.ctx.get("refit")
        if refit is not None and not refit.is_finished_ok:
            self.report(f"the refit failed, so the best member is the result: {failure_reason(refit)}")
        self.out("potential", refit.outputs.potential if refit and refit.is_finished_ok else self.ctx.best)

    def _sets_to_fit(self) -> dict[str, Any]:
        """Returns the given sets, less the frames that must not be fitted. Raises InputError for wrong labels."""
        given = {split: self.inputs[f"{split}_set"] for split in SPLITS if f"{split}_set" in self.inputs}
        # A campaign has checked what it was given, and what it has labelled at the same level needs no check.
        in_campaign = self.node.caller is not None and self.node.caller.process_type in CAMPAIGNS
        if not (in_campaign and has_one_known_level(given.values())):
            require_sound_sets(given, self.settings.lambda_v > 0)
        sets: dict[str, Any] = {f"{split}_set": node for split, node in given.items()}
        if frames_to_fit({split: node.get_frames() for split, node in given.items()})[1]:
            sets |= leave_out(**sets)
            self.ctx.notices = sets["notices"]
            self.report(" ".join(self.ctx.notices))
        return {name: sets[name] for name in ("train_set", "validation_set") if name in sets}

    def _output_members(self, summary: orm.Dict, members: dict[str, PotentialData]) -> None:
        self.out_many({"summary": summary, "members": members, **({"search": self._search} if self._search else {})})
        self.ctx.best = members[f"seed_{summary['best_seed']}"]
        if self.inputs.get("refit") and "validation_set" in self.ctx.sets:
            self._launch_refit(members)

    @property
    def _jobs(self) -> list[orm.CalcJobNode]:
        return self.ctx.get("jobs", [])

    @property
    def _search(self) -> orm.Dict | None:
        steps = [self.ctx.twin] if "twin" in self.ctx else self._jobs
        found = (step.outputs.search for step in steps if "search" in step.outputs)
        return self.inputs["search"] if "search" in self.inputs else next(found, None)

    def _lacks_search(self) -> bool:
        wanted = self.settings.is_automatic or "prior" in self.inputs
        return wanted and "initial_potential" not in self.inputs and self._search is None

    def _needs_job(self) -> bool:
        if not self._jobs:
            return self._lacks_search() or bool(self.inputs.get("one_job"))
        killed = self._jobs[-1].exit_status == JOB_CODES.ERROR_OUTPUT_MISSING.status
        return killed and self._lacks_search() and len(self._jobs) < _JOB_ATTEMPTS

    def _launch_job(self) -> None:
        inputs = {name: node for name, node in self.inputs.items() if name in CommitteeCalculation.spec().inputs}
        metadata = {
            "call_link_label": "members" if self.inputs.get("one_job") else "search",
            "options": self._options(),
        }
        inputs |= {**self.ctx.sets, "fit": orm.Bool(bool(self.inputs.get("one_job"))), "metadata": metadata}
        self.ctx.jobs = [*self._jobs, self.submit(CommitteeCalculation, inputs)]
        self.to_context(awaited=self.ctx.jobs[-1])

    def _launch_refit(self, members: Mapping[str, PotentialData]) -> None:
        best, search = self.ctx.best, self._search
        inputs = self._fit_inputs(best.seed, "refit") | {"initial_potential": best, "refit": orm.Bool(True)}
        parameters = (self.ctx.get("twin") or self.node).inputs.parameters
        keywords = parameters.get_dict() | (search["keywords"] if search else {})
        inputs["parameters"] = orm.Dict(
            {key: value for key, value in keywords.items() if key not in ARCHITECTURE_KEYWORDS}
        )
        if self.inputs.get("distil") and len(members) > 1:
            inputs["teachers"] = dict(members)
        self.to_context(refit=self.submit(TrainBaseWorkChain, inputs | {"options": orm.Dict(self._options())}))

    def _options(self) -> dict[str, Any]:
        """Returns the options of a job that runs alone, and so may take the cores of all members."""
        options = self.inputs.options.get_dict() if "options" in self.inputs else {}
        return for_all_at_once(options, self.inputs.code.computer, self.inputs.max_concurrent.value)

    def _fit_inputs(self, seed: int, label: str) -> dict[str, Any]:
        own = {"seed": orm.Int(seed), "metadata": {"call_link_label": label}}
        return {**self.exposed_inputs(TrainBaseWorkChain), **self.ctx.sets, **own}

    def _start_of(self, seed: int) -> dict[str, orm.Data]:
        """Returns the potential that a member with a job of its own starts from, and its keywords after a search."""
        inputs, search, train_set = self.inputs, self._search, self.ctx.sets["train_set"]
        request = {"seeds": inputs.seeds.get_list(), "search": search, "drop_outgrown": inputs.get("drop_outgrown")}
        previous = inputs.get("initial_members", {}).get(f"seed_{seed}")
        model, train = (previous.get_model(), train_set.get_frames()) if previous else (None, [])
        start, keywords = member_start(seed, request, self.settings, model, train)
        own = {} if start == "scratch" else {"initial_potential": previous if start == "previous" else inputs.prior}
        if start == "prior":
            keywords["type"] = list(self.settings.type or sorted(train_set.elements, key=ELEMENTS.index))
        if search is not None:
            own["parameters"] = orm.Dict(inputs.parameters.get_dict() | keywords | {"search_effort": 0})
        return own

    def _members_of_joint_jobs(self) -> dict[str, tuple[PotentialData, orm.Dict]]:
        done = (job.outputs for job in self._jobs if "members" in job.outputs)
        return {label: (each.members[label], each.results[label]) for each in done for label in each.members}

    def _waiting_seeds(self) -> list[int]:
        # Bad input or an unusable device would only fail again.
        fatal = (JOB_CODES.ERROR_BAD_INPUT.status, JOB_CODES.ERROR_DEVICE.status)
        if self._lacks_search() or any(job.exit_status in fatal for job in self._jobs):
            return []
        begun = {*self._members_of_joint_jobs(), *(f"seed_{node.inputs.seed.value}" for node in self.ctx.members)}
        return [seed for seed in self.inputs.seeds.get_list() if f"seed_{seed}" not in begun]

    def _running(self) -> list[orm.WorkChainNode]:
        return [node for node in self.ctx.members if not node.is_terminated]


def committee_inputs(
    code: orm.AbstractCode, protocol: str | None, overrides: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Returns the inputs of CommitteeWorkChain, but for the data."""
    settings = load_protocol("committee", protocol, overrides, free=("parameters", "options"))
    asked = check_parameters((overrides or {}).get("parameters", {}))
    if asked.get("recipe") == "paper" and "architecture" not in asked:
        # The paper's recipe comes with the paper's model.
        settings["parameters"].pop("architecture", None)
    return {
        "code": code,
        "parameters": orm.Dict(check_parameters(settings["parameters"])),
        **{name: orm.Bool(True) for name in _SWITCHES if settings[name]},
        "device": orm.Str(settings["device"]),
        "options": orm.Dict(settings["options"]),
        "seeds": orm.List(seed_list(settings["seeds"])),
        "max_concurrent": orm.Int(settings["max_concurrent"]),
        "validation_fraction": orm.Float(settings["validation_fraction"]),
        "split_seed": orm.Int(settings["split_seed"]),
    }
