"""The result of an RDF check. Lengths are in angstrom, and times in ps."""

from pygnep.validation.check import Figures


class Measured(Figures):
    """A value with its standard error."""

    value: float
    error: float | None


class PairCurve(Figures):
    """One method's g(r) for one pair, with the figures of its first peak if it has one."""

    g: list[float]
    g_error: list[float] | None
    peak_position: Measured | None = None
    peak_height: Measured | None = None
    coordination: Measured | None = None


class Pair(Figures):
    """Both methods' curves for one pair of elements, or for the total."""

    name: str
    required: bool = True
    shell_radius: float | None
    model: PairCurve
    reference: PairCurve | None
    distance: float | None = None
    """The area between the curves, as a share of the area under them."""
    distance_noise: float | None = None
    """The mean distance that noise alone gives. Its spread and the potential's part of it follow."""
    distance_spread: float | None = None
    distance_model_noise: float | None = None


class Sampling(Figures):
    """The lengths of both trajectories. The times are None unless the potential's frames have theirs."""

    model_time: float | None
    reference_time: float | None
    reference_pieces: int
    reference_share: float
    """The reference's atoms times its length, over the same for the potential's run."""


class Comparison(Figures):
    """The curves of two trajectories."""

    pairs: list[Pair]
    radii: list[float] = []
    compared_up_to: float = 0.0
    frames: int = 0
    reference_frames: int = 0
    degrees_of_freedom: float = 0.0
    sampling: Sampling | None = None


class RdfResult(Comparison):
    """The conditions of the run and, unless there was a ``problem``, its comparison with the reference."""

    format_version: int
    formula: str
    temperature: float
    density: float
    atoms: int
    problem: str | None
    deviation: dict[str, float] | None
    notices: list[str]
    has_reference: bool
    mean_temperature: float | None = None
    melted: bool | None = None
