# One MD run of each structure. Times are in ps.
defaults:
  equilibration: 5
  time: 50
  frames: 500
  pressure: null            # in GPa, for NPT; without it the volume is kept
  time_step: null           # in fs; without it, the lightest element decides
  seed: 1

protocols:
  fast:
    description: 5 ps, for a first look.
    equilibration: 1
    time: 5
    frames: 100
  balanced:
    description: 50 ps after 5 ps of equilibration.
  paper:
    description: 20 ps at the GNEP paper's time step of 1 fs.
    time: 20
    frames: 1000
    time_step: 1
