"""The inputs that `aiida-gnep run` makes of each campaign file below the working folder. Nothing is run."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from aiida import orm
from aiida.engine import Runner
from click.testing import CliRunner

from aiida_gnep.cli import main
from aiida_gnep.profile import load_or_create_profile


class Caught(BaseException):
    pass


def catch(runner, builder, **inputs):
    raise Caught(builder)


def plain(value):
    if isinstance(value, orm.Dict):
        return value.get_dict()
    if isinstance(value, orm.List):
        return value.get_list()
    if isinstance(value, orm.BaseType):
        return value.value
    if isinstance(value, orm.AbstractCode):
        return value.full_label
    if isinstance(value, orm.Data):
        return [[len(frame.numbers), round(float(frame.to_atoms().get_volume()), 2)] for frame in value.get_frames()]
    return {name: plain(item) for name, item in value.items()} if isinstance(value, Mapping) else value


def inputs_of(path):
    try:
        result = CliRunner().invoke(main, ["run", str(path), "--out", "out"], catch_exceptions=False)
    except Caught as caught:
        (builder,) = caught.args
        return {"process": builder.process_class.__name__, "inputs": plain(builder._inputs(prune=True))}
    raise AssertionError(result.output)


load_or_create_profile()
for label, name in (("emt", "dft"), ("pygnep", "trainer")):
    computer = orm.Computer(name, "localhost", "", "core.local", "core.slurm", str(Path.cwd() / name)).store()
    computer.set_default_mpiprocs_per_machine(2)
    computer.configure()
    orm.InstalledCode(computer=computer, filepath_executable="pygnep", label=label).store()
# The answers must not depend on whether CP2K is installed, nor on the number of cores.
Path("cp2k.psmp").touch(0o755)
os.environ["PATH"] = f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}"
os.sched_getaffinity = lambda _: {0, 1}
Runner.instantiate_process = catch
Path("inputs.json").write_text(json.dumps({str(p): inputs_of(p) for p in sorted(Path().rglob("*.yaml"))}))
