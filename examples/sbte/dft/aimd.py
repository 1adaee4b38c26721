"""Ab initio dynamics of liquid Sb2Te3, as the reference of the RDF. Use `verdi run` in this folder."""

from aiida.plugins import WorkflowFactory

from aiida_gnep import dataset_from_files, run_locally
from aiida_gnep.labelling.campaign import local_cp2k_code
from pygnep import write_extxyz

TEMPERATURE = 1100
# A coarser grid and SCF than the labels have: an RDF does not need their precision.
OVERRIDES = {
    "cutoff": 100,
    "rel_cutoff": 20,
    "eps_default": 1e-6,
    "eps_scf": 5e-4,
    "kpoints_spacing": 0.06,
    "parameters": {"force_eval": {"dft": {"qs": {"extrapolation": "LINEAR_P"}}}},
    "md": {"steps": 220, "equilibration": 20, "interval": 1, "timestep": 10},
}

builder = WorkflowFactory("gnep.label.md").get_builder_from_protocol(
    local_cp2k_code(), dataset_from_files("melt.xyz"), TEMPERATURE, "cp2k", "fast", OVERRIDES
)
write_extxyz("aimd.xyz", run_locally(builder).outputs.trajectory.get_frames())
