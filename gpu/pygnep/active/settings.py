"""The settings of active learning."""

from pydantic import Field

from pygnep.formats.settings import Settings
from pygnep.simulation.conditions import Pressures, Temperatures
from pygnep.training.tolerances import SMALL_FORCE_ERROR, default_force_tolerance


class LoopSettings(Settings):
    """The keys of a campaign's ``active_learning`` block that steer its MD, its selection and its end."""

    temperatures: Temperatures = Field(min_length=1, max_length=100)
    """The temperatures of the MD, in K."""
    pressures: Pressures = Field(default=(), max_length=100)
    """The pressures in GPa, for NPT in which the cell keeps its shape.

    Without any, it keeps its volume too. GPUMD scales a cell that is not diagonal along x, y and z separately.
    """
    atoms: int = Field(default=32, ge=1, le=2000)
    """Each structure is repeated up to this number of atoms. Whole cells are labelled."""
    time: float = Field(default=10.0, gt=0, le=1e5)
    """The length of each MD run, in ps."""
    time_step: float | None = Field(default=None, gt=0, le=20)
    """The time step in fs. By default it is 2, or 1 with an element lighter than Ne, or 0.5 with H or He."""
    frames: int = Field(default=100, ge=1, le=10_000)
    """The number of frames of each run that are considered for labelling."""
    min_distance: float | None = Field(default=None, gt=0, le=5)
    """A frame with two atoms closer than this, in Å, is dropped.

    By default it is 0.65 of the sum of two covalent radii, or less if the structures' bonds are that short.
    """

    force_tolerance: float | None = Field(default=None, gt=0, le=10)
    """The force RMSE to reach on the frames that the loop picks, in eV/Å.

    By default it follows the size of the forces.
    """
    iterations: int = Field(default=8, ge=1, le=1000)
    """The most rounds of exploration, including those of a continued campaign."""
    labels_per_iteration: int | None = Field(default=None, ge=1, le=10_000)
    """The most MD frames that a round labels. By default, 8 to 20 that add a quarter to the labelled atoms."""
    patience: int = Field(default=3, ge=1)
    """The number of rounds without a gain after which the loop counts as stalled."""
    warm_start: bool = True
    """Whether each member starts from its potential of the round before. `false` trains each committee afresh."""
    seed: int = Field(default=1, ge=0, lt=2**31)
    """The seed of the velocities, the sampling and the starting structures."""

    @property
    def force_aim(self) -> float:
        """Returns the force RMSE in eV/Å below which no more rounds are needed, whatever the size of the forces."""
        return self.force_tolerance or SMALL_FORCE_ERROR

    def batch_size(self, labelled_atoms: float, atoms_in_a_cell: int) -> int:
        """Returns the most frames to label in a round. A potential from few atoms picks poorly, and gains from few."""
        return self.labels_per_iteration or round(min(max(labelled_atoms / atoms_in_a_cell / 4, 8), 20))

    def tolerance_for(self, force_rms: float) -> float:
        """Returns the force RMSE to reach on frames whose forces have the RMS ``force_rms``, both in eV/Å."""
        return self.force_tolerance or default_force_tolerance(force_rms)
