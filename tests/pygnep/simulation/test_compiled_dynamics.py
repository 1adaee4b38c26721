"""Dynamics in the extension, against ASE's integrators on the same potential and against exact ensembles."""

import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from ase import units

from pygnep import NEPCalculator
from pygnep.formats.nep_txt import read_nep
from pygnep.model import Zbl
from pygnep.simulation import builtin, steppers
from pygnep.simulation.job import Job, Run, Stage
from pygnep.simulation.results import TABLES
from pygnep.structures.cells import scaled
from tests.builders import random_model
from tests.pygnep.simulation.support import alloy, one_run, perturbed, simulate


class ThroughAse(NEPCalculator):
    """A subclass is never taken into the extension."""


@pytest.fixture(scope="module")
def model(emt_potential):
    return read_nep(emt_potential)


@pytest.fixture(scope="module")
def ideal_gas():
    model = random_model(("Cu", "Au"), 0, l_max=0, n_max=(0, 0), neurons=1)
    shape = replace(model.architecture, cutoff_radial=(1.0, 1.0), cutoff_angular=(1.0, 1.0))
    return replace(model, architecture=shape, parameters=0 * model.parameters)


def assert_same_tables(found, expected, tolerance):
    assert (found.status, found.message) == (expected.status, expected.message)
    for name in TABLES:
        assert getattr(found, name).keys() == getattr(expected, name).keys()
        for column, values in getattr(expected, name).items():
            np.testing.assert_allclose(getattr(found, name)[column], values, atol=tolerance, rtol=0, err_msg=column)


NPT = {"kind": "npt", "pressure": 3, "barostat_steps": 30, "modulus": 150}


@pytest.mark.parametrize(
    "settings",
    [{"kind": "nve"}, {"kind": "nvt", "final_temperature": 300}, NPT, NPT | {"cell": "axes"}, NPT | {"cell": "full"}],
    ids=["nve", "nvt ramp", "npt volume", "npt axes", "npt full"],
)
def test_every_record_is_that_of_ases_integrators(model, monkeypatch, settings):
    outputs = {"thermo_every": 7, "dump_every": 10, "deviation_every": 15, "rdf_every": 20}
    stage = Stage(steps=45, time_step=4, temperature=1500, thermostat_steps=10, **outputs, **settings)
    job = one_run(stage, Stage(kind="point"), stage, record=("forces", "velocities"), potential=1)
    walled = replace(model, architecture=replace(model.architecture, zbl=Zbl(1.2, 2.4)))
    members = [perturbed(walled, 1), walled]
    expected = simulate(job, alloy(), *(ThroughAse(each, precision="float64", skin=0) for each in members))
    monkeypatch.delattr(builtin, "AseStepper")
    found = simulate(job, alloy(), *(NEPCalculator(each, precision="float64", skin=0.4) for each in members))
    assert found.status == "finished"
    assert_same_tables(found, expected, 1e-7)


def test_a_large_slab_on_several_threads_follows_ase(model):
    slab = replace(alloy((16, 16, 5)), pbc=np.array([True, True, False]))
    job = one_run(Stage(kind="nvt", steps=3, temperature=900, thermo_every=1))
    found, expected = (
        simulate(job, slab, kind(model, threads=3, precision="float64")) for kind in (NEPCalculator, ThroughAse)
    )
    assert_same_tables(found, expected, 1e-7)


def test_the_kinetic_energy_and_the_volume_of_an_ideal_gas_are_canonical(ideal_gas):
    pressure = 32 * units.kB * 500 / alloy().volume / units.GPa
    barostat = {"pressure": pressure, "modulus": pressure, "barostat_steps": 20}
    stage = Stage(kind="npt", steps=40_000, temperature=500, thermostat_steps=2, thermo_every=10, **barostat)
    job = Job(runs=[Run(name="run", stages=[stage])], collapse_fraction=0)
    thermo = simulate(job, scaled(alloy(), 1.5), NEPCalculator(ideal_gas)).thermo
    temperatures, volumes = thermo["temperature"][20:], np.linalg.det(thermo["cell"][20:]) / alloy().volume
    assert temperatures.mean() == pytest.approx(500, rel=0.01)
    assert temperatures.std() == pytest.approx(500 * np.sqrt(2 / 96), rel=0.04)
    assert volumes.mean() == pytest.approx(33 / 32, rel=0.02)
    assert volumes.std() == pytest.approx(np.sqrt(33) / 32, rel=0.07)


def test_a_collapse_is_seen_in_the_step_that_brings_it(ideal_gas):
    stage = Stage(kind="nve", steps=2000, time_step=2, temperature=2000, dump_every=1)
    found, expected = (simulate(one_run(stage), alloy(), kind(ideal_gas)) for kind in (NEPCalculator, ThroughAse))
    assert found.status == "collapsed" and "Å apart" in found.message and len(found.frames["step"]) > 10
    assert_same_tables(found, expected, 1e-9)


@pytest.mark.parametrize(("status", "factor"), [("runaway", 1e5), ("nan", np.nan)])
def test_an_unsound_potential_ends_as_it_does_with_ase(model, status, factor):
    broken = replace(model, parameters=model.parameters.copy())
    broken.architecture.blocks(broken.parameters).output[:] *= factor
    job = one_run(Stage(kind="nvt", steps=200, temperature=600, thermo_every=1))
    found, expected = (
        simulate(job, alloy(), kind(broken, precision="float64")) for kind in (NEPCalculator, ThroughAse)
    )
    assert found.status == status
    assert_same_tables(found, expected, 1e-5)


def test_a_cell_that_is_crushed_in_one_step_is_a_result_and_no_error(ideal_gas):
    stage = Stage(kind="npt", steps=50, temperature=1e-6, pressure=150, modulus=50, barostat_steps=1)
    job = Job(runs=[Run(name="run", stages=[stage])], collapse_fraction=0)
    assert simulate(job, alloy(), NEPCalculator(ideal_gas)).status == "collapsed"


def several_runs(count, steps):
    stage = Stage(steps=steps, temperature=900, dump_every=10, deviation_every=10, **NPT)
    return Job(runs=[Run(name=f"run {seed}", stages=[stage], seed=seed) for seed in range(1, count + 1)])


def test_runs_side_by_side_are_exactly_those_of_one_thread(model, monkeypatch):
    job, seen, advance = several_runs(4, 60), set(), steppers.CompiledStepper.advance
    alone = dict(
        builtin.run_job(job, [alloy()], [NEPCalculator(each, threads=1) for each in (model, perturbed(model, 1))])
    )
    monkeypatch.setattr(
        steppers.CompiledStepper, "advance", lambda *given: seen.add(threading.get_ident()) or advance(*given)
    )
    calculators = [NEPCalculator(each, threads=3) for each in (model, perturbed(model, 1))]
    for _ in range(2):
        together = dict(builtin.run_job(job, [alloy()], calculators))
        assert list(together) == list(alone)
        for name, result in together.items():
            assert_same_tables(result, alone[name], 0)
    assert len(seen) > 1 and threading.get_ident() not in seen


def test_runs_side_by_side_stop_at_the_deadline_and_go_on(model):
    job, calculators = several_runs(3, 10**9), [NEPCalculator(model, threads=2)] * 2
    first = dict(builtin.run_job(job, [alloy()], calculators, deadline=time.monotonic() + 0.1))
    second = dict(builtin.run_job(job, [alloy()], calculators, first, time.monotonic() + 0.1))
    for name, result in second.items():
        assert first[name].status == result.status == "walltime" and result.done >= first[name].done
        assert list(result.frames.get("step", [])) == list(range(10, result.done[1] + 1, 10))


@pytest.mark.parametrize("runs", [1, 3])
def test_ctrl_c_ends_every_run(model, monkeypatch, runs):
    advance, once, threads = steppers.CompiledStepper.advance, threading.Lock(), threading.active_count()

    def interrupted(self, steps):
        if self.step and once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return advance(self, steps)

    monkeypatch.setattr(steppers.CompiledStepper, "advance", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            dict(builtin.run_job(several_runs(runs, 10**9), [alloy()], [NEPCalculator(model, threads=2)] * 2))
    finally:
        signal.signal(signal.SIGINT, previous)
    for thread in threading.enumerate():
        if thread.name.startswith("ThreadPoolExecutor"):
            thread.join(60)
    assert threading.active_count() <= threads
