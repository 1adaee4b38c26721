"""Structures and checks that the labelling tests share."""

from dataclasses import replace

import numpy as np
from aiida import orm
from aiida.engine import run_get_node
from ase import Atoms
from ase.build import bulk

from aiida_gnep.data.dataset import DatasetData
from aiida_gnep.labelling.automatic import decide
from aiida_gnep.labelling.engine import get_engine
from aiida_gnep.labelling.settings import resolve_settings
from aiida_gnep.workflows.label import LabelWorkChain
from pygnep.frames import Frame


def alloy(seed):
    """Four rattled atoms whose elements alternate."""
    atoms = bulk("Cu", a=3.85, cubic=True)
    atoms.symbols = "AuCuAuCu"
    atoms.rattle(0.1, seed=seed)
    return Frame.from_atoms(atoms)


def nickel_oxide(moments=None):
    """The cell of the antiferromagnet, with its elements interleaved."""
    atoms = bulk("NiO", "rocksalt", 4.17).repeat((2, 1, 1))
    return replace(Frame.from_atoms(atoms), moments=None if moments is None else np.array(moments, dtype=float))


def molecule(formula, distance=1.2, box=12.0, moments=None):
    atoms = Atoms(formula, cell=[box] * 3, pbc=True, magmoms=moments)
    atoms.positions[:, 0] = distance * np.arange(len(atoms))
    return Frame.from_atoms(atoms)


def engine(name, protocol="balanced", frames=(), **overrides):
    """With what is auto decided for the frames."""
    return get_engine(decide(resolve_settings(name, protocol, overrides).model_dump(), frames))


def first_settings(name):
    """The default settings as the first release stored them."""
    later = {"spin", "spin_reason", "spin_in_molecules", "moments", "version", "refine", "method"}
    stored = resolve_settings(name).model_dump(exclude={*later, "lanthanides"})
    return stored | ({"gamma_above": 12.0, "pseudopotential": "GTH-PBE"} if name == "cp2k" else {})


def cp2k_inputs(code, frame, protocol="balanced", **overrides):
    cp2k = engine("cp2k", protocol, [frame], **overrides)
    placed = cp2k.place(frame).placed
    return cp2k.job_inputs(code, cp2k.structure_node([placed]), cp2k.mesh(placed), {"max_wallclock_seconds": 1000})


def label(code, frames, engine="ase", protocol="fast", overrides=None, potential=None, options=None, **ports):
    builder = LabelWorkChain.get_builder_from_protocol(
        code, DatasetData.from_frames(frames), engine, protocol, overrides, options, potential
    )
    builder._update(ports)
    return run_get_node(builder).node


def jobs_of(node):
    return sorted((job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)), key=lambda job: job.pk)


def strained(frame, strain):
    deformation = np.eye(3) + strain
    return replace(frame, positions=frame.positions @ deformation, cell=frame.cell @ deformation)
