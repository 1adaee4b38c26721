"""Measures the old committee's errors on a round's labels, and decides whether the loop should go on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pygnep.active.calibration import Calibration, rank_correlation
from pygnep.active.committee import CommitteePrediction, deviations_and_errors
from pygnep.active.settings import LoopSettings
from pygnep.frames import Frame, composition_of

Round = Mapping[str, Any]
"""A round is an entry of the history's ``rounds``."""

LABELS_SPENT = "The budget of the reference method is spent"
_GAIN = 0.05
_EMPTY_ROUNDS = _ROUNDS_TO_MEND = 2
_OVERFIT = 1.5
"""An error on new frames of more than this many times that on the training frames calls for more labels."""


class Condition(NamedTuple):
    """A condition is one thing that convergence needs."""

    name: str
    is_met: bool | None
    """It is None if the rounds do not show."""
    text: str
    error: float = 0.0
    tolerance: float = 0.0


def errors_on_labels(
    predictions: Sequence[CommitteePrediction],
    labelled: Sequence[Frame],
    calibration: Calibration | None,
    own_zero: bool = False,
) -> dict[str, Any]:
    """Returns the errors of predictions that were made before the labels, in eV/atom and eV/A.

    With ``own_zero``, each element's zero of energy is fitted first, as suits a potential trained on other labels.
    """
    deviation, error = deviations_and_errors(predictions, labelled)
    energies = [
        (each.energy - (frame.energy or 0)) / len(frame) for each, frame in zip(predictions, labelled, strict=True)
    ]
    if own_zero:
        shares = composition_of(labelled)[1]
        energies -= shares @ np.linalg.lstsq(shares, energies)[0]
    return {
        "frames": len(labelled),
        "atoms": len(error),
        "energy_rmse": float(np.sqrt(np.mean(np.square(energies)))),
        "force_rmse": float(np.sqrt(np.mean(error**2))),
        "force_rms": float(np.sqrt(np.mean(np.square(np.concatenate([frame.forces for frame in labelled]))))),
        "worst_force_error": float(error.max()),
        "rank_correlation": rank_correlation(deviation, error),
        "coverage": calibration.coverage(deviation, error) if calibration else None,
    }


def tolerance_of(entry: Round, settings: LoopSettings) -> float:
    """Returns the force RMSE in eV/A that the round had to meet on its new labels."""
    return settings.tolerance_for((entry["score"] or {}).get("force_rms", 0.0))


def conditions(rounds: Sequence[Round], own: int, settings: LoopSettings) -> list[Condition]:
    """Returns all that convergence needs besides the checks. The last ``own`` rounds explored with these settings."""
    if not own or len(rounds) < 2 or not rounds[-1]["exploration"]:
        return [Condition("dynamics", None, "no round has run a trained potential under these conditions")]
    latest = rounds[-1]
    found, scored, picked = [_stability(latest)], latest["score"], latest["selection"]["selected"]
    if scored:
        error, tolerance = scored["force_rmse"], tolerance_of(latest, settings)
        found.append(Condition("force_rmse", error <= tolerance, _error_in_words(latest, settings), error, tolerance))
        if settings.force_aim < error <= tolerance and _wants_labels(rounds, own, settings):
            text = "the error on new frames is well above that on the training frames, so more labels would lower it"
            found.append(Condition("convergence", None, text))
    # The frames that the reference method fails on tend to be the hardest, so a minority cannot speak for them.
    if 2 * (labelled := scored["frames"] if scored else 0) <= picked:
        found.append(Condition("labels", None, f"{labelled} of the {picked} frames of the last round got a label"))
    return found


def _stability(latest: Round) -> Condition:
    runs = latest["exploration"]["runs"]
    if not (unstable := [run for run in runs if run["status"] != "finished"]):
        return Condition("dynamics", True, f"{len(runs)} of {len(runs)} runs of the last round were stable")
    example = f"{unstable[0]['name']}: {unstable[0]['message'].rstrip('.')}"
    return Condition("dynamics", False, f"{len(unstable)} of {len(runs)} runs of the last round blew up ({example})")


def _wants_labels(rounds: Sequence[Round], own: int, settings: LoopSettings) -> bool:
    """Says whether more labels would help. The default tolerance suits the hardest materials, and most do better."""
    if has_levelled_off(rounds) or _has_stalled(rounds[-own:], settings.patience):
        return False
    return rounds[-1]["score"]["force_rmse"] > _OVERFIT * rounds[-2]["training"]["errors"]["train"]["force_rmse"]


def _has_converged(rounds: Sequence[Round], own: int, settings: LoopSettings, is_spent: bool) -> bool:
    if not all(each.is_met for each in conditions(rounds, own, settings)) or _failed_a_check(rounds[-1]):
        return False
    # Within the tolerance but above the aim, the loop goes on for as long as its rounds gain and its budget lasts.
    is_spent |= rounds_spent(rounds) >= settings.iterations
    return rounds[-1]["score"]["force_rmse"] <= settings.force_aim or is_spent or _has_stalled(rounds[-own:], 1)


def _failed_a_check(entry: Round) -> bool:
    """Says whether the round failed a check. In a history of version 1, a verdict covers the checks alone."""
    return entry.get("failed_check", entry["verdict"] == "failed")


def rounds_spent(rounds: Sequence[Round]) -> int:
    return sum(each["selection"] is not None for each in rounds)


def is_last_call(rounds: Sequence[Round], own: int, settings: LoopSettings) -> bool:
    """Says whether a long loop should be judged now, while it has rounds left in which to mend a failed check."""
    is_due = rounds_spent(rounds) == settings.iterations - _ROUNDS_TO_MEND >= 2 * _ROUNDS_TO_MEND
    return is_due and all(each.is_met is not False for each in conditions(rounds, own, settings))


def reason_to_stop(
    rounds: Sequence[Round], own: int, settings: LoopSettings, is_spent: bool = False
) -> dict[str, str] | None:
    """Returns the ``reason`` and ``message`` of the loop's end, or None if it goes on.

    The last ``own`` rounds explored under these settings. Earlier ones only use up the iterations.
    ``is_spent`` says that the reference method may label no more.
    """
    recent = rounds[len(rounds) - own :]
    if _has_converged(rounds, own, settings, is_spent):
        reason, opening = "converged", f"Converged in round {recent[-1]['round']}"
    elif is_spent:
        reason, opening = "budget", LABELS_SPENT
    elif len(recent) >= _EMPTY_ROUNDS and not any(each["score"] for each in recent[-_EMPTY_ROUNDS:]):
        reason, opening = "stalled", f"Stalled, with no new label in {_EMPTY_ROUNDS} rounds"
    elif rounds_spent(rounds) >= settings.iterations:
        reason, opening = "budget", f"The budget is spent (iterations: {settings.iterations})"
    elif _has_stalled(recent, settings.patience) and not _is_fixing_a_check(recent, settings.patience):
        reason, opening = "stalled", f"Stalled, with no gain of {_GAIN:.0%} (patience: {settings.patience})"
    else:
        return None
    return {"reason": reason, "message": f"{opening}: {_figures(rounds[-1], settings)}."}


def has_levelled_off(rounds: Sequence[Round]) -> bool:
    """Says whether the error has stalled over a chain of campaigns, among the rounds that had the same runs."""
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


def _is_fixing_a_check(recent: Sequence[Round], patience: int) -> bool:
    """Says whether a failed check began to steer the rounds fewer than ``patience`` rounds ago."""
    failures = [_failed_a_check(each) for each in recent]
    return any(failures) and len(failures) - failures.index(True) <= patience


def _error_in_words(entry: Round, settings: LoopSettings) -> str:
    scored = entry["score"]
    return (
        f"the force RMSE on {scored['frames']} new frames was {1000 * scored['force_rmse']:.0f} meV/Å "
        f"against a tolerance of {1000 * tolerance_of(entry, settings):.4g}"
    )


def _figures(latest: Round, settings: LoopSettings) -> str:
    parts = []
    if latest["score"]:
        parts.append(_error_in_words(latest, settings))
    elif selection := latest["selection"]:
        picked = selection["selected"]
        parts.append(f"none of the {picked} chosen frames got a label" if picked else "no frame was physical")
    if exploration := latest["exploration"]:
        stable = sum(run["status"] == "finished" for run in exploration["runs"])
        parts.append(f"{stable} of {len(exploration['runs'])} runs were stable")
    parts.append(f"the verdict is '{latest['verdict']}'" if latest["verdict"] else "there is no verdict")
    return ", ".join(parts)
