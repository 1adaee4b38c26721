# Made the labels in the folder above, with CP2K 2023.1. See the README there.
name: Sb-Te with CP2K
protocol: fast

reference:
  engine: cp2k
  overrides: {eps_default: 1.0e-7, kpoints_spacing: 0.06}
  crystals:
    - {structure: Sb2Te3.xyz, atoms: 5, strained: 6, rattled: 6, max_strain: 0.08, vacancies: 0, surfaces: 0, dense: 0, dimers: 0}
    - {structure: Sb2Te3.xyz, atoms: 10, strained: 0, rattled: 4, seed: 2, vacancies: 0, surfaces: 0, dense: 0, dimers: 0}
    - {structure: Sb2Te.xyz, atoms: 9, strained: 6, rattled: 6, max_strain: 0.08, vacancies: 0, surfaces: 0, dense: 0, dimers: 0}
    - {structure: Sb8Te12.xyz, atoms: 20, strained: 0, rattled: 1, max_rattle: 0.5, vacancies: 0, surfaces: 0, dense: 3, dimers: 0, min_distance: 2.45}
    - {structure: Sb12Te6.xyz, atoms: 18, strained: 0, rattled: 1, max_rattle: 0.5, vacancies: 0, surfaces: 0, dense: 3, dimers: 0, min_distance: 2.45}

active_learning:
  structures: [Sb8Te12.xyz, Sb12Te6.xyz]
  atoms: 20
  temperatures: [900, 1500]
  time: 8
  time_step: 5
  iterations: 4
  labels_per_iteration: 12
  force_tolerance: 0.15

training: {seeds: 3, cutoff: [7, 5], zbl: 2.5, epoch: 100}

validation:
  stability: {temperature: 1100, time_step: 5}
  eos:
    - {structure: Sb2Te3.xyz, points: 7, volume_range: 0.09}
    - {structure: Sb2Te.xyz, points: 7, volume_range: 0.09}
