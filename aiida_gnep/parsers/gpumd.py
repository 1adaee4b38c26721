"""Reads the folders that GPUMD ran in into the outputs of a simulation."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_gnep.calculations.gpumd import VERSION_FILE, gpumd_job
from aiida_gnep.parsers.simulate import attach_results
from pygnep.simulation.gpumd.inputs import Version
from pygnep.simulation.gpumd.job import RUNS_FOLDER
from pygnep.simulation.gpumd.reader import STDOUT_FILE


class GpumdParser(Parser):
    def parse(self, **kwargs: Any) -> ExitCode:
        codes = self.exit_codes
        with TemporaryDirectory() as name:
            folder = Path(name)
            self.retrieved.base.repository.copy_tree(folder)
            if not (folder / VERSION_FILE).is_file() or not any(folder.glob(f"{RUNS_FOLDER}/*/{STDOUT_FILE}")):
                return codes.ERROR_OUTPUT_MISSING.format(message="GPUMD never started. See the scheduler's output.")
            try:
                version = Version.parse((folder / VERSION_FILE).read_text(encoding="utf-8"))
                job = gpumd_job(self.node.inputs, version)
                results, version = job.read(folder), job.version_that_ran(folder)
            except (ValueError, KeyError, IndexError) as error:
                return codes.ERROR_OUTPUT_UNREADABLE.format(message=f"GPUMD's output cannot be read: {error}")
        outcome = attach_results(self, results, f"GPUMD {version.name}")
        causes = codes.ERROR_VERSION_MISMATCH, codes.ERROR_RESULTS_MISMATCH, codes.ERROR_CELL_EXPLODED
        is_explained = outcome.status in (cause.status for cause in causes)
        if self.node.exit_status == codes.ERROR_SCHEDULER_OUT_OF_MEMORY.status and not is_explained:
            return codes.ERROR_OUT_OF_MEMORY.format(message="The scheduler killed the job for using too much memory.")
        return outcome
