"""How the old committee did on a round's labels, and whether the loop should go on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pygnep.active.calibration import Calibration, rank_correlation
from pygnep.active.committee import Opinion, deviations_and_errors
from pygnep.active.settings import LoopSettings
from pygnep.frames import Frame
from pygnep.model import ELEMENTS

Round = Mapping[str, Any]
"""An entry of the history's ``rounds``."""

_GAIN = 0.05
_EMPTY_ROUNDS = 2


def score(
    opinions: Sequence[Opinion], labelled: Sequence[Frame], calibration: Calibration | None, own_zero: bool = False
) -> dict[str, Any]:
    """A potential that was trained on other labels has its ``own_zero`` of each element's energy."""
    deviation, error = deviations_and_errors(opinions, labelled)
    energies = [
        (each.energy - (frame.energy or 0)) / len(frame) for each, frame in zip(opinions, labelled, strict=True)
    ]
    if own_zero:
        shares = np.array([np.bincount(frame.numbers, minlength=len(ELEMENTS) + 1) / len(frame) for frame in labelled])
        energies -= shares @ np.linalg.lstsq(shares, energies)[0]
    return {
        "frames": len(labelled),
        "atoms": len(error),
        "energy_rmse": float(np.sqrt(np.mean(np.square(energies)))),
        "force_rmse": float(np.sqrt(np.mean(error**2))),
        "worst_force_error": float(error.max()),
        "rank_correlation": rank_correlation(deviation, error),
        "coverage": calibration.coverage(deviation, error) if calibration else None,
    }


def meets_target(latest: Round, settings: LoopSettings) -> bool:
    """All that convergence needs but the verdict."""
    if not (latest["score"] and latest["exploration"]["stable"]):
        return False
    # The frames that the reference method fails on tend to be the hardest, so a minority cannot speak for them.
    representative = 2 * latest["score"]["frames"] > latest["selection"]["selected"]
    return representative and latest["score"]["force_rmse"] <= settings.force_tolerance


def rounds_spent(rounds: Sequence[Round]) -> int:
    return sum(each["selection"] is not None for each in rounds)


def reason_to_stop(rounds: Sequence[Round], own: int, settings: LoopSettings) -> dict[str, str] | None:
    """``own`` counts the last rounds, which explored under these settings. Earlier ones only use up the budget."""
    recent = rounds[len(rounds) - own :]
    if recent and meets_target(recent[-1], settings) and recent[-1]["verdict"] != "failed":
        reason, opening = "converged", f"Converged in round {recent[-1]['round']}"
    elif len(recent) >= _EMPTY_ROUNDS and not any(each["score"] for each in recent[-_EMPTY_ROUNDS:]):
        reason, opening = "stalled", f"Stalled, with no new label in {_EMPTY_ROUNDS} rounds"
    elif rounds_spent(rounds) >= settings.iterations:
        reason, opening = "budget", f"The budget is spent (iterations: {settings.iterations})"
    elif _has_stalled(recent, settings.patience) and not _is_mending(recent, settings.patience):
        reason, opening = "stalled", f"Stalled, with no gain of {_GAIN:.0%} (patience: {settings.patience})"
    else:
        return None
    return {"reason": reason, "message": f"{opening}: {_figures(rounds[-1], settings)}."}


def has_levelled_off(rounds: Sequence[Round]) -> bool:
    """Over all campaigns, of which each may be too short to stall. Only rounds with the same runs are compared."""
    runs = [[run["name"] for run in each["exploration"]["runs"]] if each["exploration"] else None for each in rounds]
    alike = [each for each, own in zip(rounds, runs, strict=True) if own == runs[-1]]
    return _has_stalled(alike, LoopSettings.model_fields["patience"].default)


def _has_stalled(rounds: Sequence[Round], patience: int) -> bool:
    scored = [each for each in rounds if each["score"]]
    before, since = scored[:-patience], scored[-patience:]
    if not before:
        return False
    errors = [min(each["score"]["force_rmse"] for each in part) for part in (before, since)]
    # Runs that last longer reach harder frames, so the error may rise while the potential improves.
    survival = [max(each["exploration"]["survived"] for each in part) for part in (before, since)]
    return errors[1] > (1 - _GAIN) * errors[0] and survival[1] < survival[0] + _GAIN


def _is_mending(recent: Sequence[Round], patience: int) -> bool:
    """The first failed verdict steers the rounds after it, and they get as long as any others to show a gain."""
    verdicts = [each["verdict"] for each in recent]
    return "failed" in verdicts and len(verdicts) - verdicts.index("failed") <= patience


def _figures(latest: Round, settings: LoopSettings) -> str:
    parts = []
    if scored := latest["score"]:
        parts.append(
            f"the force RMSE on {scored['frames']} new frames was {1000 * scored['force_rmse']:.0f} meV/Å "
            f"against a tolerance of {1000 * settings.force_tolerance:g}"
        )
    elif selection := latest["selection"]:
        picked = selection["selected"]
        parts.append(f"none of the {picked} chosen frames got a label" if picked else "no frame was physical")
    if exploration := latest["exploration"]:
        stable = sum(run["status"] == "finished" for run in exploration["runs"])
        parts.append(f"{stable} of {len(exploration['runs'])} runs were stable")
    parts.append(f"the verdict is '{latest['verdict']}'" if latest["verdict"] else "there is no verdict")
    return ", ".join(parts)
