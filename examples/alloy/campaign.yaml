# The whole loop from one crystal, with no DFT code. The labels come from ASE's EMT, an empirical model,
# so the potential shows the workflow and is not meant for research.
name: Cu3Au by active learning (labelled with EMT)
protocol: fast

reference: {engine: ase, calculator: emt}

active_learning:
  structures: [Cu3Au.xyz]
  temperatures: [500, 1000, 1500, 2500]   # from the crystal to the hot liquid
  pressures: [0]
  force_tolerance: 0.04                   # eV/A
  time: 6
  time_step: 4

training: {seeds: 4, cutoff: [6, 4], zbl: 2, epoch: 80}

validation:
  eos: [Cu3Au.xyz]
  stability: {temperature: 1500}
