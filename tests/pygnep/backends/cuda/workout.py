"""Runs every kernel on the emulator and checks the results, in processes that a test can afford to lose.

python -m tests.pygnep.backends.cuda.workout FOLDER FLAGS < JOBS

JOBS is a JSON list of {"precision": ..., "skip": "file:line", "edit": [old, new]}, whose last two keys are optional.
Prints each job's exit status, which is 0 only if all results were right.
"""

import json
import os
import signal
import sys
import traceback

from pygnep.backends.cuda.agreement import TOLERANCES, differences_from_cpu
from pygnep.backends.cuda.backend import CudaEngine
from pygnep.backends.cuda.discovery import import_cupy, visible_cards
from pygnep.backends.cuda.locks import CardLock
from pygnep.backends.cuda.source import Layout
from tests.builders import random_frame
from tests.pygnep.backends.cuda import stand_in, support

_SECONDS_UNTIL_HUNG = 20


def work_out(gpu, model, frames, precision):
    shape = model.architecture
    for gpu.descending in (False, True):
        engine = CudaEngine(import_cupy(), CardLock(visible_cards()[0], None, False), shape, precision, "")
        if gpu.descending:  # also streamed, a frame at a time
            engine.xp.piece_bytes, engine.xp.free_bytes = 1, lambda: 0
        assert all(value < TOLERANCES[precision] for value in differences_from_cpu(engine, shape, frames).values())
        support.load(engine, model, support.with_random_labels(frames)).describe(support.weights_on(engine, model))
        for optimizer in ("adam", "soap"):
            support.compare_with_array_form(engine, shape, optimizer, rounds=1 + gpu.descending)


def main(folder, *flags):
    model = support.model_named("rich")
    frames = [random_frame(("Cu", "Au", "H"), 5, atoms=3, volume_per_atom=6.0), support.lone_atom()]
    gpu, statuses = stand_in.install(folder), []
    gpu.reset()
    import_cupy().cuda.set_allocator(None)  # in CuPy's pool an overrun would land in the next array
    for job in json.load(sys.stdin):
        old, new = job.get("edit", ("", ""))
        gpu.flags, gpu.edit = flags, lambda code, old=old, new=new: code.replace(old, new)
        layout = Layout(model.architecture, job["precision"])
        for source in (layout.model_source(), layout.optimizer_source()):
            gpu.compile(source)  # here, so that a mutant that does not compile is an error
        if child := os.fork():
            statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            continue
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS_UNTIL_HUNG)
            gpu.scheduler.skip_barrier(job.get("skip", "").encode())
            work_out(gpu, model, frames, job["precision"])
        except Exception:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    print(json.dumps(statuses))


if __name__ == "__main__":
    main(*sys.argv[1:])
