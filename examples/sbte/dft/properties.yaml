# Made ../train_crystal.xyz, and the references for the crystal of Sb2Te3. See ../README.md.
name: Elastic constants and phonons of Sb2Te3

data: {train: ../train.xyz, test: ../test.xyz, allow_mixed_levels: true}

reference:                   # with twice the k-mesh of the other labels, which is too coarse for these properties
  engine: cp2k
  protocol: fast
  overrides: {eps_default: 1.0e-7, kpoints_spacing: 0.03}
  budget: {core_hours: 2}

active_learning: {structures: [Sb2Te3.xyz], atoms: 20, temperatures: [300, 700], labels_per_iteration: 2}

validation:
  elastic: [{structure: Sb2Te3.xyz, strain: 0.015}]
  phonons: [{structure: Sb2Te3.xyz, displacement: 0.03, size: 4}]   # the primitive cell, which gives the modes at Gamma
  eos: []
  vacancies: []
  surfaces: []
  md_frames: []
  stability: false
