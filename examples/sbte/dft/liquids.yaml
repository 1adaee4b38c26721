# Made ../train_liquid.xyz, with CP2K 2023.1. See the README there.
name: Sb-Te, more labels of the liquids

data: {train: [../train.xyz, ../train_crystal.xyz], allow_mixed_levels: true}

reference:                   # the level of theory of train.xyz
  engine: cp2k
  protocol: fast
  overrides: {eps_default: 1.0e-7, kpoints_spacing: 0.06, refine: []}

active_learning:
  structures: [Sb8Te12.xyz, Sb12Te6.xyz]
  atoms: 20
  temperatures: [900, 1200]
  labels_per_iteration: 40
  iterations: 2
  seed: 2

validation: {eos: [], elastic: [], phonons: [], vacancies: [], surfaces: [], md_frames: []}
