"""Compiles the kernels with the real CuPy and NVRTC, which needs no driver.

``python -m tests.pygnep.backends.cuda.compilation`` prints the registers and shared memory of each kernel.
"""

import inspect
import io
import os
import re
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

from pygnep.backends.cuda.source import OPTIONS, Layout
from pygnep.training.defaults import architecture_of
from pygnep.training.settings import TrainSettings

TARGETS = ("70", "80", "90", "120")
DEFAULT_ARCHITECTURE = architecture_of(TrainSettings(), ("Cu", "Au"))


class Usage(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


def compile_with_cupy(source, target):
    """The log. These are the calls that RawModule makes, with all the options that CuPy adds, but nothing is loaded."""
    from cupy._core import core
    from cupy.cuda import compiler

    log, module = io.StringIO(), mock.Mock(spec=compiler.function.Module)
    with (
        mock.patch.dict(os.environ, CUPY_CACHE_IN_MEMORY="1"),
        mock.patch.object(compiler, "function", SimpleNamespace(Module=lambda: module)),
        # Its memo is kept for each device, and there is none.
        mock.patch.object(
            compiler, "_get_arch_for_options_for_nvrtc", compiler._get_arch_for_options_for_nvrtc.__wrapped__
        ),
    ):
        options = core.assemble_cupy_compiler_options((*OPTIONS, "--ptxas-options=-v"))
        # From CuPy 14.3 on, the folders of the headers are added on request and not with the other options.
        accepted = inspect.signature(compiler._compile_module_with_cache).parameters
        headers = {name: True for name in ("use_bundled_headers", "use_toolkit_headers") if name in accepted}
        compiler._compile_module_with_cache(source, options, arch=target, log_stream=log, **headers)
    (binary,), _ = module.load.call_args
    assert binary.startswith(b"\x7fELF")
    return log.getvalue()


def resources(layout, target):
    """The usage of each kernel."""
    usage = {}
    for source in (layout.model_source(), layout.optimizer_source()):
        log = compile_with_cupy(source, target)
        assert "warning #" not in log, log  # about the source; sm_70 draws one without a number
        for name, report in re.findall(rf"entry function '(\w+)' for 'sm_{target}'(.*?Used[^\n]*)", log, re.DOTALL):
            numbers = {what: int(number) for number, what in re.findall(r"(\d+) (?:bytes )?(\w+)", report)}
            usage[name] = Usage(numbers["registers"], numbers.get("smem", 0), numbers["stack"], numbers["spill"])
    return usage


if __name__ == "__main__":
    tables = [resources(Layout(DEFAULT_ARCHITECTURE, "float32"), target) for target in TARGETS]
    print("| kernel |", *(f"sm_{target} |" for target in TARGETS), "shared bytes |")
    print("|---|" + "---:|" * (len(TARGETS) + 1))
    for kernel in sorted(tables[0]):
        shared = max(table[kernel].shared_bytes for table in tables)
        print(f"| `{kernel}` |", *(f"{table[kernel].registers} |" for table in tables), f"{shared} |")
