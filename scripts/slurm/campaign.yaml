# As small as a loop can be: it tries the machinery, and its potential is of no use.
name: "a'; b $(touch injected) <script>"
protocol: fast
reference:
  calculator: emt
  code: emt@dft
  options: {queue_name: dft, resources: {num_machines: 1, num_mpiprocs_per_machine: 2}, max_wallclock_seconds: 900}
  overrides: {batch_size: 3}
  max_concurrent: 2
  crystals: [{structure: cu3au.xyz, atoms: 4, strained: 3, rattled: 8, vacancies: 0, surfaces: 0, dense: 0, dimers: 0}]
compute:
  code: pygnep@trainer
  threads: 2
  options: {queue_name: train, max_wallclock_seconds: 1200}
  clean_workdir: true
training: {seeds: 2, cutoff: [4.5, 3.5], n_max: [3, 2], basis_size: [4, 4], l_max: 2, neuron: 8, batch: 2, epoch: 20}
active_learning:
  structures: [cu3au.xyz]
  temperatures: [900]
  iterations: 1
  labels_per_iteration: 6
  force_tolerance: 0.001
  atoms: 8
  time: 0.3
  frames: 30
validation: {stability: false, dimers: false}
