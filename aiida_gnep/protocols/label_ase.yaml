# Any ASE calculator. The protocols differ only in the length of the reference MD.
defaults:
  calculator: emt
  parameters: {}
  batch_size: 500
  device: auto
  spin: auto
  moments: {}
  md: {steps: 6000, equilibration: 1500, interval: 10, timestep: null, max_timestep: 2.0, thermostat_time: 100.0}

protocols:
  fast:
    description: 4 ps of reference MD.
    md: {steps: 2000, equilibration: 500}
  balanced:
    description: 12 ps of reference MD.
  paper:
    description: 20 ps of reference MD at the paper's time step.
    md: {steps: 20000, equilibration: 5000, max_timestep: 1.0}
