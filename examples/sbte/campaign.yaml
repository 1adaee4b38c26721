# Trains and validates on CP2K data that the campaigns in dft/ made. It needs no DFT code.
name: Sb-Te on CP2K labels (PBE-D3)

data: {train: [train.xyz, train_liquid.xyz, train_crystal.xyz], test: test.xyz}

validation:
  eos:
    - {name: Sb2Te, reference: eos_Sb2Te.xyz}
    - {name: Sb2Te3, reference: eos_Sb2Te3.xyz}
  elastic: [{name: Sb2Te3, reference: elastic_Sb2Te3.xyz}]
  phonons:
    - structure: dft/Sb2Te3.xyz
      reference:
        gamma_frequencies: [0, 0, 0, 1.470, 1.470, 2.009, 2.009, 2.096, 2.947, 2.947, 3.168, 3.424, 3.424, 4.336, 4.897]
  rdf:
    # In the references' own cells, since so small a liquid need not be like the bulk.
    - name: liquid Sb2Te
      reference: &sb2te [aimd/Sb2Te_1.xyz, aimd/Sb2Te_2.xyz, aimd/Sb2Te_3.xyz, aimd/Sb2Te_4.xyz]
      atoms: 18
      <<: &small {temperature: 1100, time: 150, time_step: 5, must_settle: total}
    - name: liquid Sb2Te3
      reference: &sb2te3 [aimd.xyz, aimd/Sb2Te3_1.xyz, aimd/Sb2Te3_2.xyz, aimd/Sb2Te3_3.xyz]
      atoms: 20
      <<: *small
    # With the size and protocol of the GNEP paper.
    - name: bulk Sb2Te
      structure: dft/Sb120Te60.xyz
      reference: *sb2te
      <<: &paper
        {atoms: 180, melt_temperature: 2000, melt_time: 10, temperature: 1100, time: 20, frames: 1000,
         frame_interval: 10, must_settle: total}
    - name: bulk Sb2Te3
      structure: dft/Sb72Te108.xyz
      reference: *sb2te3
      <<: *paper
  stability: {time: 5, time_step: 5}
