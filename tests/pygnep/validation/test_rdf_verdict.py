"""The noise of an RDF and its judgement, on toy dynamics whose statistics are known."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats

from pygnep import read_frames
from pygnep.errors import InputError
from pygnep.frames import Frame
from pygnep.validation.liquid.motion import Displacements, frame_interval, pieces_of
from pygnep.validation.liquid.scatter import Piece, Scatter
from pygnep.validation.rdf import RdfSettings, compare_trajectories, plan_rdf, rdf_start
from pygnep.validation.table import Tolerances
from pygnep.validation.verdict import verdict_on

AIMD = Path(__file__).parents[3] / "examples/sbte/aimd.xyz"


def remembering(rng, memory, *shape):
    """Normal numbers whose correlation falls by e in ``memory`` rows."""
    kept = np.exp(-1 / memory)
    return signal.lfilter(
        [np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=shape), axis=0, zi=kept * rng.normal(size=(1, *shape[1:]))
    )[0]


def gas(seed, count):
    """Twenty atoms that fly and then diffuse, in frames 10 fs apart."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, 10, (20, 3)) + 0.06 * remembering(rng, 10, count, 20, 3).cumsum(axis=0)
    numbers, cell, pbc = np.repeat([51, 52], 10), 10 * np.eye(3), np.ones(3, bool)
    return [Frame(numbers, each % 10, cell, pbc, info={"time_fs": str(10 * n)}) for n, each in enumerate(positions)]


@pytest.fixture(scope="module")
def clock():
    return Displacements.of(gas(1, 3000)[::5])


@pytest.mark.parametrize("every", [1, 5, 40])
def test_the_time_between_frames_is_read_from_the_displacement(clock, every):
    assert 5 * frame_interval(gas(2, 1000)[::every], clock) == pytest.approx(every, rel=0.15)


def test_a_drifting_cell_is_no_longer_than_one_at_rest(clock):
    frames = gas(2, 200)
    drifting = [replace(frame, positions=frame.positions + 0.1 * n) for n, frame in enumerate(frames)]
    assert frame_interval(drifting, clock) == pytest.approx(frame_interval(frames, clock))


def test_shuffled_or_repeated_frames_do_not_make_a_reference_longer(clock):
    frames = gas(2, 60)
    shuffled = [frames[index] for index in np.random.default_rng(1).permutation(60)]
    assert 30 < 60 * 5 * frame_interval(shuffled, clock) < 90
    assert frame_interval([frames[0]] * 60, clock) < 1e-6


def test_pieces_end_at_jumps_and_where_the_atoms_change():
    doubled = [Frame.from_atoms(gas(5, 1)[0].to_atoms() * (2, 1, 1))] * 7
    parts = [gas(1, 50), gas(2, 1), gas(3, 400)[::20], doubled, gas(4, 30)]
    assert list(map(len, pieces_of([frame for part in parts for frame in part]))) == [50, 1, 20, 7, 30]
    assert len(pieces_of(gas(1, 3000)[::100])) == 1


def test_real_dynamics_is_one_piece_and_a_short_gap_does_not_stretch_its_time():
    frames = read_frames(AIMD)
    gapped = frames[:40] + frames[100:]
    assert len(pieces_of(frames)) == len(pieces_of(gapped)) == 1
    assert frame_interval(gapped, Displacements.of(frames[::4])) == pytest.approx(1 / 4, rel=0.1)


def test_the_start_of_each_piece_is_skipped():
    def swollen(frames):
        return [replace(frame, cell=1.1 * frame.cell, positions=1.1 * frame.positions) for frame in frames]

    first, second = gas(1, 20), gas(2, 20)
    for reference, skip in [
        (swollen(first[:5]) + first[5:] + swollen(second[:5]) + second[5:], 5),
        (swollen(first) + second, 20),
    ]:
        start = rdf_start(None, reference, RdfSettings(temperature=900, reference_skip=skip))
        assert start.volume == pytest.approx(1000)


@pytest.mark.parametrize(
    "pieces",
    [
        [Piece(10, 100)],
        [Piece(50, 100, 0.2)],
        [Piece(10, 20)],
        [Piece(3000, 100)],
        [Piece(10, 100, 8)],
        [Piece(10, 100, 500)],
        [Piece(10, 100)] * 5,
        [Piece(5, 20), Piece(40, 200, 2)],
    ],
)
def test_the_scatter_is_that_of_the_exact_correlation(pieces):
    """The run is of 100 atoms. Its frames lose their correlation in 10 frames, and it is told of a memory of 30."""
    rng = np.random.default_rng(1)
    draws = Scatter(remembering(rng, 10, 1200, 2, 30), 100, 30).draws(pieces, rng)
    variance = 0
    for piece in pieces:
        lags = np.arange(1 - piece.frames, piece.frames)
        variance += 100 / piece.atoms * (piece.frames - abs(lags)) @ np.exp(-abs(lags) * piece.interval / 10)
    assert draws.std() == pytest.approx(np.sqrt(variance) / sum(piece.frames for piece in pieces), rel=0.12)


def test_a_run_shorter_than_its_memory_does_not_understate_the_noise_by_much():
    rng = np.random.default_rng(1)
    scatter = Scatter(remembering(rng, 10, 40, 2, 100), 100, 30)
    exact = np.sqrt(np.exp(-abs(np.subtract.outer(*[np.arange(40)] * 2)) / 10).mean())
    assert 1 < scatter.draws([Piece(40, 100)], rng).std() / exact < 1.5 and scatter.degrees_of_freedom == 4.5


RDF_CONDITIONS = {"format_version": 2, "formula": "SbTe", "temperature": 900, "density": 6, "atoms": 20}
RDF_CONDITIONS |= {"problem": None, "deviation": None, "notices": [], "has_reference": True}


def report_on(run, reference, **settings):
    report = compare_trajectories(run, reference, RdfSettings(temperature=900, bin_width=0.1, **settings))
    return report.as_dict() | RDF_CONDITIONS


def verdict_of(report):
    verdict = verdict_on({"rdf": {"a": report}}, Tolerances(), {})
    return verdict | {"of": {(each["subject"][7:], each["quantity"]): each["status"] for each in verdict["checks"]}}


def molecules(seed, count, bond=2.2):
    """Eight Sb-Te molecules, too far apart to meet, that turn and vibrate. The frames are 100 fs apart."""
    rng = np.random.default_rng(seed)
    sites, arms = 14.0 * np.array(list(np.ndindex(2, 2, 2))), remembering(rng, 5, count, 8, 3)
    arms *= (bond + 0.15 * remembering(rng, 2, count, 8, 1)) / np.linalg.norm(arms, axis=2, keepdims=True)
    numbers, cell, pbc = np.repeat([51, 52], 8), 28 * np.eye(3), np.ones(3, bool)
    return [
        Frame(numbers, np.vstack([sites, sites + arm]), cell, pbc, info={"time_fs": str(100 * n)})
        for n, arm in enumerate(arms)
    ]


def test_a_short_reference_is_incomplete_and_one_of_the_length_asked_for_passes():
    run = molecules(1, 600)
    report = report_on(run, molecules(2, 4), cutoff=4)
    verdict = verdict_of(report)
    assert verdict["verdict"] == "incomplete" and "takes a reference about" in verdict["reasons"][0]
    asked = float(re.search(r"some ([\d.]+) ps", verdict["reasons"][0])[1])
    assert verdict_of(report_on(run, molecules(3, round(10 * asked)), cutoff=4))["verdict"] == "passed"


def test_a_wrong_bond_fails_even_on_a_curve_that_need_not_be_settled():
    verdict = verdict_of(report_on(molecules(1, 200), molecules(2, 100, bond=2.4), cutoff=4, must_settle="Te-Te"))
    assert verdict["verdict"] == "failed" and verdict["of"]["Sb-Te", "peak_position"] == "failed"


def test_a_peak_that_only_one_side_has_is_judged():
    bound, apart = molecules(1, 100), molecules(2, 100, bond=4.8)
    for sides in ((bound, apart), (apart, bound)):
        assert verdict_of(report_on(*sides, cutoff=4))["of"]["Sb-Te", "coordination"] == "failed"


def test_the_report_has_the_pieces_and_length_of_the_reference():
    report = report_on(gas(1, 400)[::4], gas(2, 50) + gas(3, 50))
    assert report["sampling"]["reference_pieces"] == 2
    assert report["sampling"]["reference_time"] == pytest.approx(1, rel=0.15)


def made_up(**changes):
    """A report of four curves that agree and have little noise. ``changes`` go to the reference's Sb-Sb peak."""

    def pair(name):
        sides = {
            side: {key: {"value": 3.0, "error": 0.001} for key in ("peak_position", "peak_height", "coordination")}
            for side in ("model", "reference")
        }
        distance = {"distance": 0.01, "distance_noise": 0.01, "distance_spread": 0.002, "distance_model_noise": 0.001}
        return {
            "name": name,
            "required": True,
            "shell_radius": 4.0,
            **{side: {"g": [], "g_error": [], **sides[side]} for side in sides},
            **distance,
        }

    pairs = [pair(name) for name in ("total", "Sb-Sb", "Sb-Te", "Te-Te")]
    pairs[1]["reference"]["peak_position"] |= changes
    sampling = {"model_time": 100.0, "reference_time": 2.0, "reference_pieces": 1, "reference_share": 0.02}
    known = RDF_CONDITIONS | {"reference_frames": 200, "compared_up_to": 4.5}
    return known | {"degrees_of_freedom": 12, "sampling": sampling, "pairs": pairs}


def test_all_the_figures_share_one_chance_of_a_false_alarm():
    limit = 0.1 + 0.05 * stats.t.isf(0.05 / 16, 12)
    assert verdict_of(made_up(value=3 + limit + 0.002, error=0.05))["verdict"] == "failed"
    within = made_up(value=3 + limit - 0.002, error=0.05)
    assert verdict_of(within)["verdict"] == "incomplete"
    assert verdict_of(within | {"pairs": within["pairs"][:2]})["verdict"] == "failed"


def test_the_length_asked_for_brings_the_error_to_half_the_tolerance():
    report = made_up(error=0.2)
    advice = verdict_of(report)["reasons"][0]
    assert "a reference about 16 times as long (some 32 ps). The total alone" in advice and "`time`" not in advice
    report["pairs"][1]["model"]["peak_position"]["error"] = 0.1
    assert "(`time`) about 8 times as long (some 800 ps)" in verdict_of(report)["reasons"][0]
    assert "too close to its tolerance" in verdict_of(made_up(value=3.11, error=0.01))["reasons"][0]


def test_noise_on_a_curve_that_need_not_be_settled_holds_nothing_back():
    report = made_up(error=0.2)
    report["pairs"][1]["required"] = False
    verdict = verdict_of(report)
    assert (verdict["verdict"], verdict["reasons"], verdict["counts"]["not_judged"]) == ("passed", [], 1)


def test_a_partial_curve_may_lack_a_peak_but_the_total_may_not():
    report = made_up()
    report["pairs"][3]["shell_radius"] = None
    verdict = verdict_of(report)
    assert verdict["verdict"] == "passed" and verdict["counts"]["not_applicable"] == 3
    assert verdict["of"]["Te-Te", "curve_distance"] == "passed"
    report["pairs"][0]["shell_radius"] = None
    assert verdict_of(report)["verdict"] == "incomplete"


def test_a_lone_atom_has_no_curve_with_itself():
    numbers = np.repeat([51, 52], [1, 19])
    run, reference = ([replace(frame, numbers=numbers) for frame in gas(seed, 30)] for seed in (1, 2))
    assert verdict_of(report_on(run, reference))["of"]["Sb-Sb", "curve_distance"] == "not applicable"


def test_a_report_of_the_first_version_is_judged_by_its_own_rule():
    def first_version(report):
        new = ("required", "distance_spread", "distance_model_noise", "degrees_of_freedom", "sampling")
        report["pairs"] = [{key: pair[key] for key in pair.keys() - new} for pair in report["pairs"]]
        return {key: report[key] for key in report.keys() - new} | {"format_version": 1}

    assert verdict_of(first_version(made_up(value=3.21, error=0.05)))["verdict"] == "failed"
    report = first_version(made_up(value=3.19, error=0.05))
    report["pairs"][3]["shell_radius"] = None
    assert verdict_of(report)["counts"] == {"passed": 12, "failed": 0, "not_judged": 2, "not_applicable": 0}


def test_the_curves_to_settle_are_checked_before_the_run():
    frames = gas(1, 2)
    report = report_on(frames, frames, must_settle=["total", "Te-Sb"])
    assert [pair["required"] for pair in report["pairs"]] == [True, False, True, False]
    pure = [replace(frame, numbers=np.full(20, 52)) for frame in frames]
    assert [pair["required"] for pair in report_on(pure, pure, must_settle="total")["pairs"]] == [True]
    with pytest.raises(InputError, match=r"no curve 'Ge-Te'. Choose from total, Sb-Sb, Sb-Te, Te-Te"):
        rdf_start(None, frames, RdfSettings(temperature=900, must_settle="Ge-Te"))
    with pytest.raises(InputError, match="must_settle"):
        RdfSettings.parse({"temperature": 900, "must_settle": []}, "rdf")


@pytest.mark.parametrize(("time", "frames"), [(40, 1600), (2, 80)])
def test_the_frames_fill_most_of_the_run_unless_they_are_counted(time, frames):
    job, _ = plan_rdf(gas(1, 1)[0], [], RdfSettings(temperature=900, atoms=20, time=time), 1)
    _, *held = job.runs[0].stages
    assert [stage.steps for stage in held] == [100 * time, 400 * time]
    assert len(list(job.runs[0].schedule("dump"))) == frames
