"""Builds ``pair_style nep`` for a user's LAMMPS, from the C++ in ``backends/kernels/lammps``."""
