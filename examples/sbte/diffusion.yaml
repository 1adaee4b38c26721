# Trains on the liquids and coarse crystals, and compares the diffusion in both liquids with the CP2K runs, in their own cells.
name: Diffusion in liquid Sb-Te

data: {train: train.xyz, test: test.xyz}

validation:
  diffusion:
    - name: liquid Sb2Te
      reference: [aimd/Sb2Te_1.xyz, aimd/Sb2Te_2.xyz, aimd/Sb2Te_3.xyz, aimd/Sb2Te_4.xyz]
      <<: &shared {temperatures: 1100, time: 150, time_step: 5, reference_interval: 10}
    - name: liquid Sb2Te3
      reference: [aimd.xyz, aimd/Sb2Te3_1.xyz, aimd/Sb2Te3_2.xyz, aimd/Sb2Te3_3.xyz]
      <<: *shared
  stability: {time: 5, time_step: 5}
