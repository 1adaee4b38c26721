# Trains and validates on CP2K data that the campaign in dft/ made. It needs no DFT code.
name: Sb-Te on CP2K labels (PBE-D3)
protocol: fast

data: {train: train.xyz, test: test.xyz}

training:                    # chosen by cross-validation within train.xyz
  seeds: 4
  cutoff: [7, 6]
  basis_size: [8, 6]
  zbl: 3.5
  lambda_v: 2
  epoch: 100

validation:
  eos:
    - {name: Sb2Te, reference: eos_Sb2Te.xyz}
    - {name: Sb2Te3, reference: eos_Sb2Te3.xyz}
  rdf:
    - name: liquid Sb2Te3
      reference: aimd.xyz
      temperature: 1100
      atoms: 20              # the reference's cell, since so small a liquid is not the bulk
      time: 60
      frames: 1000
      frame_interval: 50
      time_step: 5
  stability: {time: 5, time_step: 5}
