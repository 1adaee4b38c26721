"""Several potentials that differ only in their seed."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from aiida_gnep.calculations.ports import builder_with, validate_cap, value_input
from aiida_gnep.calculations.train import check_parameters
from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.data.potential import PotentialData
from aiida_gnep.protocols import load_protocol
from aiida_gnep.workflows.resumable import ResumableWorkChain
from aiida_gnep.workflows.train_base import TrainBaseWorkChain
from aiida_gnep.workflows.tree import failure_reason
from pygnep.active.rounds import best_first
from pygnep.training.splitting import choose_held_out

SETS = ("train_set", "validation_set", "test_set")


def seed_list(seeds: int | list[int], first: int = 1) -> list[int]:
    """A count stands for that many seeds in a row."""
    return list(range(first, first + seeds)) if isinstance(seeds, int) else list(seeds)


@calcfunction
def split_dataset(dataset: DatasetData, fraction: orm.Float, seed: orm.Int) -> dict[str, DatasetData]:
    """``train_set`` and, unless no frame can be spared, ``validation_set``."""
    frames = dataset.get_frames()
    held_out = set(choose_held_out(frames, fraction.value, seed.value))
    parts = {
        "train_set": [frame for index, frame in enumerate(frames) if index not in held_out],
        "validation_set": [frames[index] for index in sorted(held_out)],
    }
    return {name: DatasetData.from_frames(part, dataset.level_of_theory) for name, part in parts.items() if part}


@calcfunction
def rank_members(failures: orm.List, **results: orm.Dict) -> orm.Dict:
    """Members from best to worst."""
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
        }
    )


def _validate_seeds(node: orm.List, _: Any) -> str | None:
    seeds = node.get_list()
    if seeds and all(type(seed) is int and seed >= 0 for seed in seeds) and len(set(seeds)) == len(seeds):
        return None
    return "seeds must be one or more different whole numbers, none negative."


def _validate_fraction(fraction: orm.Float, _: Any) -> str | None:
    return None if 0 <= fraction.value <= 0.5 else "validation_fraction must be from 0 to 0.5."


class CommitteeWorkChain(ResumableWorkChain):
    """Train one potential for each seed on a shared split of the data, and choose the best on the validation part."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(TrainBaseWorkChain, exclude=("seed", "checkpoint"))
        spec.input("seeds", valid_type=orm.List, validator=_validate_seeds, help="One member is trained for each.")
        value_input(spec, "max_concurrent", 2, "The most members that train at once.", validate_cap)
        value_input(
            spec,
            "validation_fraction",
            0.1,
            "The share of `train_set` that is held out when there is no `validation_set`.",
            _validate_fraction,
        )
        value_input(spec, "split_seed", 1, "Seeds that split.")
        spec.input_namespace(
            "initial_members",
            valid_type=PotentialData,
            dynamic=True,
            required=False,
            help="As `seed_<N>`, a potential for that member alone to start from, in place of `initial_potential`.",
        )

        spec.outline(cls.split, while_(cls.has_unfinished_members)(cls.launch_members), cls.choose_best)  # type: ignore[arg-type]

        spec.output("potential", valid_type=PotentialData, help="The best member.")
        spec.output_namespace("members", valid_type=PotentialData, help="Each member that finished, as `seed_<N>`.")
        spec.output("summary", valid_type=orm.Dict, help="The members from best to worst, and those that failed.")
        spec.output("train_set", valid_type=DatasetData, help="The frames that were fitted.")
        spec.output("validation_set", valid_type=DatasetData, required=False, help="The frames that were held out.")
        spec.exit_code(400, "ERROR_ALL_MEMBERS_FAILED", message="No member of the committee finished. {message}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode,
        train_set: DatasetData,
        test_set: DatasetData | None = None,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """``overrides`` has the keys of ``protocols/committee.yaml``."""
        return builder_with(cls, committee_inputs(code, protocol, overrides), train_set=train_set, test_set=test_set)

    def split(self) -> None:
        if "validation_set" in self.inputs:
            self.ctx.sets = {name: self.inputs[name] for name in ("train_set", "validation_set")}
        else:
            self.ctx.sets = split_dataset(
                self.inputs.train_set, self.inputs.validation_fraction, self.inputs.split_seed
            )
        self.out_many(self.ctx.sets)
        self.ctx.members = []

    def has_unfinished_members(self) -> bool:
        return len(self.ctx.members) < len(self.inputs.seeds) or bool(self._running())

    def launch_members(self) -> None:
        """Fill the free places, then wait for the oldest member only, so that the next can take its place."""
        free = self.inputs.max_concurrent.value - len(self._running())
        inputs = {**self.exposed_inputs(TrainBaseWorkChain), **self.ctx.sets}
        for seed in self.inputs.seeds.get_list()[len(self.ctx.members) :][:free]:
            member = {**inputs, "seed": orm.Int(seed), "metadata": {"call_link_label": f"seed_{seed}"}}
            if f"seed_{seed}" in self.inputs.get("initial_members", {}):
                member["initial_potential"] = self.inputs.initial_members[f"seed_{seed}"]
            self.ctx.members.append(self.submit(TrainBaseWorkChain, **member))
        if running := self._running():
            self.to_context(awaited=running[0])

    def choose_best(self) -> ExitCode | None:
        finished, failures = {}, []
        for node in self.ctx.members:
            seed = node.inputs.seed.value
            if node.is_finished_ok:
                finished[f"seed_{seed}"] = node.outputs
            else:
                failures.append({"seed": seed, "exit_status": node.exit_status, "message": failure_reason(node)})
                self.report(f"seed {seed} failed: {failure_reason(node)}")
        if not finished:
            return self.exit_codes.ERROR_ALL_MEMBERS_FAILED.format(message=failures[0]["message"])

        summary = rank_members(orm.List(failures), **{label: outputs.result for label, outputs in finished.items()})
        self.out("summary", summary)
        self.out("members", {label: outputs.potential for label, outputs in finished.items()})
        self.out("potential", finished[f"seed_{summary['best_seed']}"].potential)
        return None

    def _running(self) -> list[orm.WorkChainNode]:
        return [node for node in self.ctx.members if not node.is_terminated]


def committee_inputs(
    code: orm.AbstractCode, protocol: str | None, overrides: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The inputs of CommitteeWorkChain, but for the data."""
    settings = load_protocol("committee", protocol, overrides, free=("parameters", "options"))
    return {
        "code": code,
        "parameters": orm.Dict(check_parameters(settings["parameters"])),
        "device": orm.Str(settings["device"]),
        "options": orm.Dict(settings["options"]),
        "seeds": orm.List(seed_list(settings["seeds"])),
        "max_concurrent": orm.Int(settings["max_concurrent"]),
        "validation_fraction": orm.Float(settings["validation_fraction"]),
        "split_seed": orm.Int(settings["split_seed"]),
    }
