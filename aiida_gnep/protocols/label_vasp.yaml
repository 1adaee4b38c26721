defaults:
  potential_family: PBE.54
  potential_mapping: {}
  lanthanides: auto
  kpoints_spacing: 0.03
  refine: [encut, kpoints_spacing]
  spin: auto
  moments: {}
  incar:
    gga: PE
    ivdw: 11  # D3 with zero damping
    encut: 520
    ediff: 1.0e-6
    prec: Accurate
    lreal: false
    lasph: true
    ismear: 0
    sigma: 0.05
    algo: Normal
    nelm: 120
    lwave: false
    lcharg: false

protocols:
  fast:
    description: For trials.
    kpoints_spacing: 0.05
    incar: {encut: 400, ediff: 1.0e-5, prec: Normal}
  balanced:
    description: A lower cutoff and a coarser k-mesh than paper.
  paper:
    description: PBE-D3, 600 eV, 1e-8 eV and a k-spacing of 2 pi x 0.02 /A, as in the GNEP paper.
    refine: []
    kpoints_spacing: 0.02
    incar: {encut: 600, ediff: 1.0e-8}
