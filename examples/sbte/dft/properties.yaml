# Trains as the demo does, and compares the crystal of Sb2Te3 with CP2K. See ../README.md.
name: Elastic constants and phonons of Sb2Te3

data: {train: ../train.xyz, test: ../test.xyz, allow_mixed_levels: true}

reference:
  engine: cp2k
  protocol: fast
  overrides: {eps_default: 1.0e-7, kpoints_spacing: 0.06}

validation:                  # with larger steps than usual, since this level of theory is noisy
  elastic: [{structure: Sb2Te3.xyz, strain: 0.015}]
  phonons: [{structure: Sb2Te3.xyz, displacement: 0.03, size: 8}]
  stability: false
