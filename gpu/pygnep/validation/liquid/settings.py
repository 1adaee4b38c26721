"""What the user may set for an RDF."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from pygnep.errors import InputError
from pygnep.formats.settings import OneOrMore, Settings
from pygnep.simulation.job import Dispersion

_SAMPLED_SHARE = 0.8


class RdfSettings(Settings):
    """Times are in ps, except for the two intervals, which are in fs."""

    temperature: float = Field(gt=0)
    """The temperature, in K."""
    melt_temperature: float | None = Field(default=None, gt=0)
    """The temperature of the melt, in K. By default it is the higher of 2000 and 1.5 times ``temperature``."""
    melt_time: float = Field(default=5.0, ge=0)
    """The length of the melt, in ps. Use 0 for a solid."""
    time: float = Field(default=40.0, gt=0)
    """The time at ``temperature``, in ps."""
    frames: int | None = Field(default=None, ge=2)
    """The number of frames, taken from the end. By default they fill four fifths of ``time``."""
    frame_interval: float = Field(default=20.0, gt=0)
    """The time between frames, in fs."""
    time_step: float | None = Field(default=None, gt=0)
    """The time step in fs. By default it suits the lightest element."""
    atoms: int = Field(default=150, ge=2)
    """The least number of atoms."""
    density: float | None = Field(default=None, gt=0, lt=50)
    """The density in g/cm³. By default it is the reference's, or else the structure's."""
    cutoff: float = Field(default=8.0, ge=2, le=15)
    """The range in Å, which is shortened to half the thickness of the smaller cell."""
    bin_width: float = Field(default=0.05, ge=0.005, le=0.2)
    """The width of a bin, in Å."""
    must_settle: Annotated[tuple[str, ...], Field(min_length=1), OneOrMore] | None = None
    """The curves whose noise holds the verdict back, as in ``[total, Sb-Te]``. By default all do."""
    blocks: int = Field(default=5, ge=2)
    """The reference's error is at least what this many blocks of its own show."""
    reference_skip: int = Field(default=0, ge=0)
    """The number of frames to drop from the start of each piece of the reference."""
    seed: int = Field(default=1, ge=1, lt=2**30)
    """The seed of the MD."""
    d3: Dispersion | None = None
    """A D3 correction to add, as in ``{functional: pbe}``."""

    @property
    def frame_count(self) -> int:
        return self.frames or max(2, round(_SAMPLED_SHARE * 1000 * self.time / self.frame_interval))

    @property
    def hottest(self) -> float:
        if not self.melt_time:
            return self.temperature
        return self.melt_temperature or max(2000.0, 1.5 * self.temperature)

    def required_curves(self, curves: Sequence[str]) -> set[str]:
        """Returns the ``curves`` that ``must_settle`` names. The total comes first, and a pair may be turned round."""
        required = set()
        for name in self.must_settle or curves:
            found = {name, "-".join(reversed(name.split("-")))}.intersection(curves)
            if not found:
                raise InputError(f"must_settle: there is no curve '{name}'. Choose from {', '.join(curves)}.")
            required |= found
        # For one element the partial is the total.
        return required if len(curves) > 2 else set(curves)


class RdfTolerances(Settings):
    """In percent, but for the position, which is in angstrom."""

    peak_position: float = Field(default=0.1, gt=0)
    """The error in the position of each RDF's first peak, in Å."""
    peak_height: float = Field(default=15.0, gt=0)
    """The error in the height of that peak, in %."""
    coordination: float = Field(default=10.0, gt=0)
    """The error in the number of first neighbours, in %."""
    curve_distance: float = Field(default=10.0, gt=0)
    """The area between two RDFs, in % of the mean area under them."""
