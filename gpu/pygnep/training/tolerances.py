"""The force error that a good potential reaches, which depends on the size of the forces."""

SMALL_FORCE_ERROR = 0.1
"""In eV/A. An error this small is good at any temperature."""
FORCE_SHARE = 0.35
"""Of the RMS force. Good potentials of hot liquids and of disordered carbon err by a quarter to a third of it."""
_LARGEST_FORCE_ERROR = 1.0
"""In eV/A, so that the huge forces of a few close pairs excuse nothing."""


def default_force_tolerance(force_rms: float, least: float = SMALL_FORCE_ERROR) -> float:
    """The force RMSE to allow on frames whose force components have that RMS, in eV/A."""
    return min(max(FORCE_SHARE * force_rms, least), _LARGEST_FORCE_ERROR)
