"""A training run that outlives the wall time, a kill, a lack of memory or a divergence."""

from typing import Any

from aiida import orm
from aiida.engine import ProcessHandlerReport, process_handler

from aiida_gnep.calculations.train import LOSS_FILE, TrainCalculation, resolved_settings
from aiida_gnep.workflows.restart import JOB_CODES, JobRestartWorkChain, abort

_RATE_FACTOR = 0.25
_MAX_DIVERGENCES = 2


class TrainBaseWorkChain(JobRestartWorkChain):
    """Run TrainCalculation until it finishes, or until no remedy is left."""

    _process_class = TrainCalculation
    retries_after_kill = 2

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(TrainCalculation, exclude=("metadata", "remote_folder"))
        spec.inputs["max_iterations"].default = lambda: orm.Int(20)
        spec.outline(cls.setup, cls.attempts(), cls.results)
        spec.expose_outputs(TrainCalculation, exclude=("checkpoint",))
        spec.exit_code(410, "ERROR_OUT_OF_MEMORY", message="Out of memory whatever the batch. {message}")
        spec.exit_code(420, "ERROR_DIVERGED", message="Training diverged at each learning rate tried. {message}")
        spec.exit_code(
            430,
            "ERROR_WALLTIME_TOO_SHORT",
            message="The wall time ran out before an epoch was finished. Raise `max_wallclock_seconds`.",
        )

    def setup(self) -> None:
        super().setup()
        self.ctx.divergences = 0
        self.ctx.epochs = 0

    @process_handler(priority=400, exit_codes=JOB_CODES.ERROR_OUT_OF_WALLTIME)
    def continue_after_walltime(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        before, self.ctx.epochs = self.ctx.epochs, _epochs_done(node)
        # A fit that failed may have started again inside the job, at a lower rate and with a new count of epochs.
        rate = node.outputs.result.get("settings", {}).get("start_lr") if "result" in node.outputs else None
        if rate is not None and rate != self.ctx.get("rate"):
            before, self.ctx.rate = 0, rate
        if "checkpoint" not in node.outputs or self.ctx.epochs <= before:
            return ProcessHandlerReport(True, self.exit_codes.ERROR_WALLTIME_TOO_SHORT)
        self.ctx.inputs["checkpoint"] = node.outputs.checkpoint
        self.report("out of wall time: continuing from the checkpoint")
        return ProcessHandlerReport(True)

    @process_handler(priority=300, exit_codes=JOB_CODES.ERROR_OUT_OF_MEMORY)
    def shrink_batch(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        batch = min(resolved_settings(node).batch, self.inputs.train_set.num_frames)
        environment = node.outputs.result.get("environment", {}) if "result" in node.outputs else {}
        # On a GPU the trainer cuts a batch into pieces that fit, so a smaller one would not help.
        if batch == 1 or "cuda" in (environment.get("device"), self.inputs.device.value):
            return abort(self.exit_codes.ERROR_OUT_OF_MEMORY, node)
        self._start_again_with(batch=batch // 2)
        return ProcessHandlerReport(True)

    @process_handler(priority=200, exit_codes=JOB_CODES.ERROR_DIVERGED)
    def lower_learning_rate(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.ctx.divergences += 1
        if self.ctx.divergences > _MAX_DIVERGENCES:
            return abort(self.exit_codes.ERROR_DIVERGED, node)
        settings = resolved_settings(node)
        self._start_again_with(start_lr=_RATE_FACTOR * settings.start_lr, stop_lr=_RATE_FACTOR * settings.stop_lr)
        return ProcessHandlerReport(True)

    def _start_again_with(self, **changes: float) -> None:
        """Changes the keywords, and drops the checkpoint, which belongs to the settings that wrote it."""
        self.ctx.inputs["parameters"] = orm.Dict(self.ctx.inputs["parameters"].get_dict() | changes)
        self.ctx.inputs.pop("checkpoint", None)
        self.ctx.epochs = 0
        self.report("starting again with " + ", ".join(f"{key} {value:g}" for key, value in changes.items()))


def _epochs_done(node: orm.CalcJobNode) -> int:
    """Counts the lines of ``loss.out``, which a resumed job writes whole again."""
    repository = node.outputs.retrieved.base.repository
    if LOSS_FILE not in repository.list_object_names():
        return 0
    return repository.get_object_content(LOSS_FILE, "rb").count(b"\n")
