"""What the elements of a potential share: their start, and ``element_decay``."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from pygnep import NEPCalculator, train
from pygnep.backends.choice import create_engine
from pygnep.model import Model
from pygnep.training.defaults import architecture_of
from pygnep.training.elements import draw_together
from pygnep.training.labelled import LabelledSet
from pygnep.training.settings import TrainSettings
from pygnep.training.start import starting_weights
from tests.builders import label_with
from tests.pygnep.training.support import write_folder
from tests.pygnep.training.test_precise_loss import HOT


@pytest.mark.parametrize(
    ("elements", "keywords", "alike"),
    [
        ("Cu Ag Au", {"architecture": "auto"}, True),
        ("Cu Ag Au", {}, False),
        ("Cu Au", {"architecture": "auto"}, False),
        ("Cu Au", {"architecture": "auto", "weight_by_force": 1}, True),
    ],
)
def test_elements_start_alike_if_there_are_many_or_the_fit_is_precise(elements, keywords, alike):
    architecture = architecture_of(settings := TrainSettings(**keywords), elements.split())
    engine = create_engine(architecture, "cpu", 1)
    data = LabelledSet(architecture, HOT, engine.precision)
    parameters, scale, _ = starting_weights(settings, architecture, engine, data, None)
    model = Model(architecture, parameters, scale, np.zeros(len(architecture.elements)), (100, 100))
    copper, mixed = HOT[0].to_atoms(), HOT[0].to_atoms()
    mixed.symbols[0] = "Au"
    forces = [NEPCalculator(model, device="cpu", precision="float64").get_forces(atoms) for atoms in (copper, mixed)]
    assert np.allclose(*forces, atol=1e-9) == alike


def test_the_decay_leaves_what_the_elements_share_and_what_each_adds_to_a_pair():
    architecture, rng = architecture_of(TrainSettings(), ["Cu", "Ag", "Au"]), np.random.default_rng(1)
    before = rng.normal(size=architecture.parameter_count)
    draw_together(architecture, after := before.copy(), 50)
    old, new = architecture.blocks(before), architecture.blocks(after)
    assert new.hidden == pytest.approx(np.stack([old.hidden.mean(axis=0)] * 3))
    design = np.hstack([np.repeat(np.eye(3), 3, axis=0), np.tile(np.eye(3), (3, 1))])
    assert new[1].reshape(9, -1) == pytest.approx(design @ np.linalg.lstsq(design, old[1].reshape(9, -1))[0])


@pytest.mark.slow
def test_the_search_gives_an_alloy_with_few_frames_an_element_decay(tmp_path):
    rng, frames = np.random.default_rng(1), []
    for _ in range(24):
        atoms = bulk("Cu", a=3.9, cubic=True).repeat((2, 1, 1))
        atoms.symbols = rng.choice(["Al", "Ni", "Cu", "Pd", "Ag", "Pt", "Au"], len(atoms))
        atoms.rattle(0.1, rng=rng)
        frames.append(label_with(EMT(), atoms))
    model = {"cutoff": [5, 4], "n_max": [3, 2], "basis_size": [6, 4], "l_max": 2, "neuron": 10, "zbl": 2, "epoch": 40}
    result = train(write_folder(tmp_path, {"architecture": "auto"} | model, train=frames), device="cpu", threads=1)
    assert result["settings"]["element_decay"] > 0
