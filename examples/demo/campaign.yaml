# A small Cu-Au study that needs no DFT code. Its labels come from ASE's EMT, an empirical model,
# so the potential shows the workflow and is not meant for research. make_data.py wrote the structures.
name: Cu-Au demo (labelled with EMT)
protocol: fast

data:                             # crystals and liquids without labels
  train: train.xyz.gz
  test: test.xyz.gz

reference:                        # labels them, and computes the points of the equation of state
  engine: ase
  calculator: emt

training:
  seeds: 2
  cutoff: [6, 4]
  zbl: 2
  epoch: 100

validation:
  eos:
    - structure: Cu3Au.xyz
  rdf:
    - name: liquid
      reference: liquid.xyz.gz    # 30 ps of EMT dynamics
      temperature: 1500
      time: 20
      frames: 400
      frame_interval: 40
      time_step: 4
