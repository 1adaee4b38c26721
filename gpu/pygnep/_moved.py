"""Keeps the import paths of earlier releases working, since users' scripts and stored nodes name them."""

import sys
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# For each module that has moved or lost names, the modules that have them now.
MOVED = {
    "active.selection": "active.distances",
    "analysis": "",
    "analysis.eos": "validation.eos structures.cells",
    "analysis.liquid": "validation.rdf simulation.job simulation.results",
    "analysis.rdf": "simulation.pair_distribution",
    "analysis.stability": "validation.stability validation.check",
    "analysis.verdict": "validation.verdict validation.check validation.table",
    "analysis.verdict:Check": "validation.check:Finding",
    "cli.select": "",
    "cli.select:command": "cli.jobs:select",
    "cpu": "backends.cpu",
    "cuda": "",
    "cuda.agreement": "backends.cuda.agreement",
    "cuda.backend": "backends.cuda.backend",
    "cuda.data": "backends.cuda.data",
    "cuda.device": "backends.cuda.device",
    "cuda.discovery": "backends.cuda.discovery",
    "cuda.selftest": "training.selftest",
    "cuda.source": "backends.cuda.source",
    "cuda.update": "backends.cuda.update",
    "engine": "backends.choice backends.interface",
    "formats.cp2k": "formats.cp2k.folder formats.cp2k.companions formats.cp2k.runs",
    "formats.cp2k_input": "formats.cp2k.input formats.cp2k.level",
    "formats.cp2k_output": "formats.cp2k.output",
    "formats.cp2k_trajectory": "formats.cp2k.trajectory",
    "formats.extxyz": "formats.extxyz.files",
    "formats.extxyz_atoms": "formats.extxyz.atoms",
    "formats.extxyz_header": "formats.extxyz.header",
    "formats.gnep_in": "training.gnep_in",
    "formats.gpumd_inputs": "simulation.gpumd.inputs",
    "formats.gpumd_outputs": "simulation.gpumd.outputs",
    "formats.outputs": "training.outputs",
    "formats.readers": "formats.table",
    "formats.vasp": "formats.vasp.outcar formats.vasp.vasprun formats.vasp.run",
    "inspection.summary": "inspection.conventions",
    "kernels": "backends.kernels",
    "labelling": "simulation.labelling errors",
    "many_body": "backends.many_body",
    "neighbors": "backends.neighbors",
    "predict": "backends.predict",
    "settings": "training.settings formats.settings",
    "simulation.cells": "structures.cells",
    "simulation.gpumd": "simulation.gpumd.job simulation.gpumd.reader",
    "simulation.gpumd_checks": "simulation.gpumd.checks",
    "simulation.integrators": "simulation.motion",
    "simulation.job": "formats.settings",
    "splitting": "training.splitting",
    "structures": "structures.starting",
    "structures:heights": "structures.cells:thicknesses",
    "zbl": "backends.zbl backends.predict",
}


class Redirect:
    """The finder and loader for a package's table. A key ``module:name`` is a single name that has been replaced."""

    def __init__(self, package: str, table: Mapping[str, str]) -> None:
        self.homes = {f"{package}.{old}": [f"{package}.{home}" for home in new.split()] for old, new in table.items()}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self.homes:
            return None
        others = (finder.find_spec(name, path) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, others), None) or ModuleSpec(name, None, is_package=not self.homes[name])
        spec.loader_state, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        name, own_loader = module.__name__, module.__spec__.loader_state
        module.__getattr__ = partial(self._look_up, module)
        if own_loader is not None:
            module.__loader__ = module.__spec__.loader = own_loader
            own_loader.exec_module(module)
        elif len(self.homes[name]) == 1 and not any(key.startswith(f"{name}:") for key in self.homes):
            sys.modules[name] = import_module(self.homes[name][0])

    def _look_up(self, module: ModuleType, name: str) -> Any:
        old = module.__name__
        if name == "__all__":
            replaced = [key.partition(":")[2] for key in self.homes if key.startswith(f"{old}:")]
            held = (each for home in (module, *map(import_module, self.homes[old])) for each in vars(home))
            return [each for each in (*held, *replaced) if not each.startswith("_")]
        for home, _, new_name in (entry.partition(":") for entry in self.homes.get(f"{old}:{name}", ())):
            return getattr(import_module(home), new_name)
        # Python asks a package for a submodule as an attribute first.
        if not name.startswith("__") and not ("__path__" in vars(module) and find_spec(f"{old}.{name}")):
            for names in (vars(import_module(home)) for home in self.homes[old]):
                if name in names:
                    return names[name]
        raise AttributeError(f"module {old!r} has no attribute {name!r}")


sys.meta_path.insert(0, Redirect("pygnep", MOVED))
