"""Diffusion, against random walks of a known coefficient and against ASE's analysis."""

from dataclasses import replace

import numpy as np
import pytest
from ase.md.analysis import DiffusionCoefficient
from ase.units import fs, kB

from pygnep import NEPCalculator
from pygnep.cli.thermal_tables import thermal_lines
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.validation.check import Case
from pygnep.validation.diffusion import _arrhenius
from pygnep.validation.table import CASE_CHECKS
from pygnep.validation.thermal.displacement import Spreading, paths_in, spreading
from tests.pygnep.validation.crystals import copper, cubic, on_builtin, remembering, report_of, section_of, verdict_of

CHECK = CASE_CHECKS["diffusion"]
SMALL = {"atoms": 108, "time": 10, "time_step": 5}


def walk(seed, frames=200, step=0.3):
    """In steps of 100 fs, 50 atoms of lithium walk through 50 of sulphur that only vibrate. Positions are wrapped."""
    rng, numbers = np.random.default_rng(seed), np.repeat([3, 16], 50)
    moves = np.concatenate(
        [rng.normal(0, step, (frames, 50, 3)).cumsum(axis=0), rng.normal(0, 0.2, (frames, 50, 3))], 1
    )
    places = (rng.uniform(0, 12, (100, 3)) + moves) % 12
    return [
        Frame(numbers, each, 12 * np.eye(3), np.ones(3, bool), info={"time_fs": f"{100 * n}"})
        for n, each in enumerate(places)
    ]


def test_wrapped_walks_give_their_coefficient_with_an_honest_error_and_a_lattice_gives_none():
    found = [spreading(paths_in(walk(seed), None), 4.0) for seed in range(20)]
    values, errors = np.transpose([(each["Li"].coefficient, each["Li"].error) for each in found])
    assert values.mean() == pytest.approx(0.3**2 / (2 * 0.1) * 1e-4, rel=0.04)
    assert 0.7 < errors.mean() / values.std() < 2
    assert {each["S"].coefficient for each in found} == {None}


def test_arrhenius_law_is_recovered():
    temperatures = [800, 1000, 1300]
    values = 2e-3 * np.exp(-0.4 / (kB * np.array(temperatures)))
    law = _arrhenius(temperatures, [Spreading(coefficient=value, error=0.05 * value) for value in values])
    assert (law.energy, law.prefactor) == pytest.approx((0.4, 2e-3)) and 0.005 < law.error < 0.02


@pytest.mark.slow
def test_a_melt_agrees_with_ase_and_passes_against_its_own_wrapped_trajectory(emt_potential):
    engine, runs = remembering(on_builtin(NEPCalculator(emt_potential))), {}

    def recording(job, frames):
        runs.update(results := engine(job, frames))
        return results

    report = report_of("diffusion", cubic(), recording, **SMALL, liquid=True, temperatures=[1500, 2200])
    run = runs["diffusion at 2200 K"]
    images = [
        replace(frame, positions=path).to_atoms()
        for frame, path in zip(run.structures(), run.frames["unwrapped"], strict=True)
    ]
    theirs = DiffusionCoefficient(images[1:], 40 * fs)
    theirs.calculate(number_of_segments=4)
    by_element = dict(zip(theirs.types_of_atoms, theirs.get_diffusion_coefficients()[0], strict=True))
    assert report["coefficients"]["Cu"][1] == pytest.approx(0.1 * fs * by_element["Cu"], rel=0.2)
    assert 0.1 < report["activation"]["Cu"]["energy"] < 0.8
    assert "<img" in section_of("diffusion", report) and "Activation" in "".join(thermal_lines({"diffusion": report}))
    compared = report_of(
        "diffusion",
        None,
        on_builtin(NEPCalculator(emt_potential)),
        run.structures()[1:],
        time=10,
        time_step=5,
        temperatures=2200,
    )
    assert compared["densities"] == pytest.approx(report["densities"][1:])
    assert verdict_of("diffusion", compared)["counts"]["passed"] == 2


@pytest.mark.slow
def test_a_crystal_with_too_few_hops_is_not_judged(emt_potential):
    stated = {"diffusion": {600: {"Cu": 1e-9}}}
    report = report_of("diffusion", cubic(), on_builtin(NEPCalculator(emt_potential)), stated, **SMALL | {"time": 4})
    verdict = verdict_of("diffusion", report)
    assert report["coefficients"] == {"Cu": [None], "Au": [None]}
    assert verdict["verdict"] == "incomplete" and "too few hops" in verdict["reasons"][0]
    assert "too few hops" in section_of("diffusion", report)


@pytest.mark.parametrize(
    ("reference", "settings", "words"),
    [
        (walk(1), {"temperatures": []}, "needs `temperatures`"),
        ([replace(frame, info={}) for frame in walk(1)], {}, "Set `reference_interval`"),
        (walk(1, step=3), {}, "too far apart"),
        (walk(1, frames=5), {}, "at least 12 frames"),
        (walk(1), {"time": 1}, "Raise `time`"),
        (walk(1), {"density": 2}, "Remove `density`"),
    ],
)
def test_mistakes_are_refused_before_any_run(reference, settings, words):
    with pytest.raises(InputError, match=words):
        CHECK.require(Case(None, reference, CHECK.settings(**{"temperatures": 500} | settings)))


@pytest.mark.parametrize(
    ("own", "rdf", "is_shared"),
    [
        ({}, {}, True),
        ({"temperatures": [500, 700], "density": 1.876}, {}, True),
        ({"liquid": False}, {"melt_time": 0}, True),
        ({"liquid": False}, {"melt_time": 0, "structure": walk(2)[0]}, False),
        ({"liquid": False}, {}, False),
        ({"temperatures": [400, 500]}, {}, False),
        ({"pressure": 5}, {}, False),
        ({"density": 2}, {}, False),
        ({"structure": copper()}, {}, False),
        ({}, {"reference_skip": 20}, False),
        ({}, {"reference": walk(1, frames=5)}, False),
    ],
)
def test_the_trajectory_of_an_rdf_serves_only_under_the_same_conditions(own, rdf, is_shared):
    def case(kind, structure=None, reference=(), **settings):
        return Case(structure or walk(1)[0], reference, CASE_CHECKS[kind].settings(**settings))

    other = case("rdf", **{"reference": walk(1), "temperature": 500} | rdf)
    assert CHECK.can_share(case("diffusion", **{"temperatures": 500, "liquid": True} | own), other) == is_shared


def test_stated_elements_may_be_in_lower_case_as_a_campaign_file_gives_them():
    check = CASE_CHECKS["diffusion"]
    for name in ("Cu", "cu"):
        check.require(Case(copper(), {"diffusion": {"1100": {name: 8e-5}}}, check.settings()))
    with pytest.raises(InputError, match="diffusion of Al, but the elements are Cu"):
        check.require(Case(copper(), {"diffusion": {"1100": {"al": 8e-5}}}, check.settings()))
