"""The back ends compute a model's energies, forces and gradients, on the CPU or a GPU."""
