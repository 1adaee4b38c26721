# Trains and validates on CP2K data that the campaign in dft/ made. It needs no DFT code.
name: Sb-Te on CP2K labels (PBE-D3)

data: {train: train.xyz, test: test.xyz}

validation:
  eos:
    - {name: Sb2Te, reference: eos_Sb2Te.xyz}
    - {name: Sb2Te3, reference: eos_Sb2Te3.xyz}
  rdf:                       # in the references' cells, since so small a liquid is not the bulk
    - name: liquid Sb2Te
      reference: [aimd/Sb2Te_1.xyz, aimd/Sb2Te_2.xyz, aimd/Sb2Te_3.xyz, aimd/Sb2Te_4.xyz]
      temperature: 1100
      atoms: 18
      time: 150
      time_step: 5
      must_settle: total
    - name: liquid Sb2Te3
      reference: [aimd.xyz, aimd/Sb2Te3_1.xyz, aimd/Sb2Te3_2.xyz, aimd/Sb2Te3_3.xyz]
      temperature: 1100
      atoms: 20
      time: 150
      time_step: 5
      must_settle: total
  stability: {time: 5, time_step: 5}
