reference: {engine: cp2k}
active_learning: {structures: [crystal.cif], temperatures: [600, 1500]}
validation: {eos: [crystal.cif]}
