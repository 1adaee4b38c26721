# A small Cu-Au study that needs no DFT code. Its labels come from ASE's EMT, an empirical model,
# so the potential shows the workflow and is not meant for research.
name: Cu-Au demo (labelled with EMT)
protocol: fast

data:                       # structures without labels: the reference method labels them
  train: alloys.xyz
  test: test.xyz

reference:
  engine: ase
  calculator: emt
  crystals:                 # adds strained, rattled and defective cells, surfaces and dimers
    - {structure: Cu3Au.xyz, rattled: 6}
    - {structure: CuAu.xyz, rattled: 6}

training:
  seeds: 2
  cutoff: [6, 4]
  zbl: 2
  epoch: 100

validation:                 # with no reference file, EMT computes the reference too
  eos:
    - {structure: Cu3Au.xyz}
  rdf:
    - {structure: CuAu.xyz, temperature: 1500, density: 12.2}
