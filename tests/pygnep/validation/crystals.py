"""Crystals of copper and gold, and the steps of a crystal's check without AiiDA."""

from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from scipy.spatial.transform import Rotation

from aiida_gnep.report.page import check_section
from pygnep.frames import Frame
from pygnep.simulation.builtin import run_job
from pygnep.validation.check import Case
from pygnep.validation.table import CASE_CHECKS, Tolerances
from pygnep.validation.tasks import carry_out
from pygnep.validation.verdict import verdict_on
from tests.builders import label_with


def copper(**options):
    return Frame.from_atoms(bulk("Cu", a=3.6, **options))


def cubic():
    atoms = bulk("Cu", a=3.75, cubic=True)
    atoms[0].symbol = "Au"
    return Frame.from_atoms(atoms)


def hexagonal():
    return Frame.from_atoms(bulk("Cu", "hcp", a=2.54, c=4.15))


def orthorhombic():
    """B19, whose atoms have free coordinates. It is turned, so that no constant of its tensor is zero."""
    places = [[0.25, 0.5, 0.82], [0.75, 0.5, 0.18], [0.25, 0, 0.33], [0.75, 0, 0.67]]
    cell = Rotation.from_rotvec([0.3, -0.5, 0.4]).apply(np.diag([4.4, 2.8, 4.6]))
    return Frame.from_atoms(Atoms("Au2Cu2", scaled_positions=places, cell=cell, pbc=True))


def on_builtin(*calculators):
    return lambda job, frames: dict(run_job(job, frames, calculators))


def carried_out(tasks, engine):
    return carry_out(tasks, lambda task: engine(task.job, task.structures))


def report_of(kind, structure, engine, reference=(), potentials=1, **settings):
    check = CASE_CHECKS[kind]
    case = Case(structure, reference or [], check.settings(**settings))
    check.require(case)
    return check.analyse(case, carried_out(check.tasks(case, potentials), engine)[0]).as_dict()


def planned_cells(kind, structure, **settings):
    check = CASE_CHECKS[kind]
    return check.planned_reference(Case(structure, [], check.settings(**settings))).structures


def emt_reference(kind, structure, engine, **settings):
    """EMT's labels of the cells that the engine's potential relaxed."""
    check = CASE_CHECKS[kind]
    _, task = carried_out(check.reference_tasks(Case(structure, [], check.settings(**settings))), engine)
    return [replace(label_with(EMT(), cell.to_atoms()), info=cell.info) for cell in task.structures]


def verdict_of(kind, report, **tolerances):
    return verdict_on({kind: {"x": report}}, Tolerances(**tolerances), {})


def predicted(frames, calculator, factor=1.0):
    """The frames with the calculator's labels, as if all its energies were multiplied by ``factor``."""
    labelled = [label_with(calculator, frame.to_atoms()) for frame in frames]
    return [
        replace(each, info=frame.info, **{key: factor * getattr(each, key) for key in ("energy", "forces", "virial")})
        for frame, each in zip(frames, labelled, strict=True)
    ]


def reference_cells(kind, structure, engine, **settings):
    check = CASE_CHECKS[kind]
    return carried_out(check.reference_tasks(Case(structure, [], check.settings(**settings))), engine)[1].structures


def remembering(engine):
    """The engine, which does each run of one name only once."""
    known = {}

    def run(job, frames):
        if any(each.name not in known for each in job.runs):
            known.update(engine(job, frames))
        return {each.name: known[each.name] for each in job.runs}

    return run


def section_of(kind, report):
    return check_section(kind, {kind: {"x": report}, "tolerances": Tolerances().model_dump()})
