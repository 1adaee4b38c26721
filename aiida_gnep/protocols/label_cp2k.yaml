# The cheaper protocols save on the grid and keep the basis: a smaller one shifts pressures by gigapascals.
defaults:
  functional: PBE
  dispersion: d3
  basis: DZVP-MOLOPT-SR-GTH
  pseudopotential: auto
  method: auto
  cutoff: 250
  rel_cutoff: 40
  eps_default: 1.0e-10
  eps_scf: 1.0e-6
  max_scf: 100
  electronic_temperature: 1000
  kpoints_spacing: 0.05
  gamma_above: auto
  refine: [cutoff, rel_cutoff, kpoints_spacing, gamma_above]
  spin: auto
  moments: {}
  version: null
  kinds: {}
  parameters: {}
  md: {steps: 5000, equilibration: 1000, interval: 10, timestep: null, max_timestep: 2.0, thermostat_time: 100.0}

protocols:
  fast:
    description: For trials. The test of precision starts from a coarser grid and k-mesh.
    cutoff: 150
    rel_cutoff: 30
    eps_scf: 1.0e-5
    kpoints_spacing: 0.08
    md: {steps: 1500, equilibration: 500, interval: 5}
  balanced:
    description: A coarser grid and k-mesh than paper.
  paper:
    description: GTH, 350 Ry, Gamma in large cells and CSVR at 1 fs, as in the GNEP paper.
    method: gpw
    refine: []
    cutoff: 350
    eps_default: 1.0e-12
    kpoints_spacing: 0.04
    gamma_above: 12
    md: {steps: 20000, equilibration: 5000, max_timestep: 1.0}
