# Grew ../train.xyz from its first 89 frames, with CP2K 2023.1. See the README there.
name: Sb-Te, more labels by active learning

data: {train: ../train.xyz, test: ../test.xyz, allow_mixed_levels: true}

reference:                   # the level of theory of the labels in the files
  engine: cp2k
  protocol: fast
  overrides: {eps_default: 1.0e-7, kpoints_spacing: 0.06}

active_learning:
  structures: [Sb2Te3.xyz, Sb2Te.xyz, Sb8Te12.xyz, Sb12Te6.xyz]
  atoms: 20
  temperatures: [700, 1100, 1400]
  iterations: 8

validation:
  eos:
    - {name: Sb2Te, reference: ../eos_Sb2Te.xyz}
    - {name: Sb2Te3, reference: ../eos_Sb2Te3.xyz}
  stability: {temperature: 1100, time_step: 5}
