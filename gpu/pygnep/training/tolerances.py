"""The force error that a good potential reaches depends on the size of the forces."""

SMALL_FORCE_ERROR = 0.1
"""A force error this small, in eV/A, is good at any temperature."""
FORCE_SHARE = 0.35
"""This share of the RMS force is allowed. Good potentials of hot liquids err by a quarter to a third of it."""
_LARGEST_FORCE_ERROR = 1.0
"""No more than this is allowed, in eV/A, so that the huge forces of a few close pairs excuse nothing."""


def default_force_tolerance(force_rms: float, least: float = SMALL_FORCE_ERROR) -> float:
    """Returns the force RMSE to allow on frames whose force components have the RMS ``force_rms``, in eV/A."""
    return min(max(FORCE_SHARE * force_rms, least), _LARGEST_FORCE_ERROR)
