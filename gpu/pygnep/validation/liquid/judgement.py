"""From the figures of an RDF to findings, with one chance of a false alarm for them all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pygnep.validation.check import FAILED, NOT_APPLICABLE, NOT_JUDGED, Finding, Judge
from pygnep.validation.liquid.result import Pair, RdfResult

NEVER_MELTED = (
    "the structure never melted, so its curve is not that of a liquid. "
    "Give the liquid's density, raise melt_temperature or melt_time, or set melt_time: 0 if a solid is meant"
)
_FALSE_ALARM = 0.05
_LABELS = {
    "peak_position": "the first peak is at",
    "peak_height": "the height of the first peak is",
    "coordination": "the coordination number is",
}
# With an error of this share of its tolerance, a perfect potential passes a figure about 19 times in 20.
_SETTLED = {**dict.fromkeys(_LABELS, 1 / 2), "curve_distance": 2 / 3}
_WORTH_SAYING = 1.2


@dataclass(frozen=True)
class _Figure:
    """A difference between the potential and the reference. Noise alone makes it ``bias``, give or take ``spread``."""

    quantity: str
    what: str
    unit: str
    value: float
    error: float
    model_error: float
    spread: float
    bias: float = 0.0


def judge_rdf(judge: Judge, result: RdfResult) -> Iterator[Finding]:
    if result.problem:
        yield judge.state("dynamics", FAILED, result.problem)
    elif result.melted is False:
        yield judge.state("melting", NOT_JUDGED, NEVER_MELTED)
    elif not result.has_reference:
        yield judge.state("curve", NOT_JUDGED, "there is no reference")
    elif result.reference_frames < 2:
        yield judge.state("curve", NOT_JUDGED, "the reference is one frame, which gives no error bar; use a trajectory")
    else:
        yield from _judge_curves(judge, result)


def _judge_curves(judge: Judge, result: RdfResult) -> Iterator[Finding]:
    reach = f"{result.compared_up_to:.2f} Å"
    figures = {pair.name: list(_figures(pair, reach)) for pair in result.pairs}
    # Version 1 has errors from blocks, and keeps the rule that went with them: two errors for each figure.
    is_first_version = result.format_version == 1
    limit = None if is_first_version else _spreads(sum(map(len, figures.values())), result.degrees_of_freedom)
    findings: list[Finding] = []
    for pair in result.pairs:
        its = replace(judge, subject=f"{judge.subject}, {pair.name}")
        found = list(_absent(its, pair, reach, is_needed=is_first_version or pair is result.pairs[0]))
        for each in figures[pair.name]:
            margin = limit and each.bias + limit * each.spread
            found.append(its.measure(each.quantity, each.what, each.value, each.unit, each.error, margin))
        findings += found if pair.required else map(_optional, found)
    is_noisy = any(each.required and each.status == NOT_JUDGED and each.value is not None for each in findings)
    if is_noisy and not is_first_version and all(each.status != FAILED for each in findings):
        yield judge.state("sampling", NOT_JUDGED, _advice(result, figures, judge.tolerances))
    yield from findings


def _spreads(figures: int, degrees_of_freedom: float) -> float:
    """Returns the number of spreads at which noise in any of so many figures gives a false alarm only rarely."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 1 - _FALSE_ALARM / max(1, figures)))


def _figures(pair: Pair, reach: str) -> Iterator[_Figure]:
    for key, label in _LABELS.items() if pair.shell_radius else ():
        ours, theirs = getattr(pair.model, key), getattr(pair.reference, key)
        scale, unit = (1, "Å") if key == "peak_position" else (100 / (theirs.value or ours.value), "%")
        what = f"{label} {ours.value:.3f} against {theirs.value:.3f}, off by"
        error = float(scale * np.hypot(ours.error, theirs.error))
        yield _Figure(key, what, unit, scale * (ours.value - theirs.value), error, scale * ours.error, error)
    if pair.distance_noise is not None:
        parts = pair.distance, pair.distance_noise, pair.distance_model_noise, pair.distance_spread
        value, noise, ours, spread = (100 * (part or 0) for part in parts)
        yield _Figure("curve_distance", f"up to {reach} the curves differ by", "%", value, noise, ours, spread, noise)


def _absent(judge: Judge, pair: Pair, reach: str, is_needed: bool) -> Iterator[Finding]:
    """A total curve with no peak is one of too small a cell, and nothing should pass on that."""
    if pair.shell_radius:
        return
    if is_needed:
        yield judge.state("peak_position", NOT_JUDGED, f"the reference has no first peak within {reach}, half its cell")
        return
    for key, figure in zip(_LABELS, ("position", "height", "coordination number"), strict=True):
        yield judge.state(key, NOT_APPLICABLE, f"there is no distinct first peak within {reach}, and so no {figure}")
    if pair.distance_noise is None:
        yield judge.state("curve_distance", NOT_APPLICABLE, f"no two such atoms come within {reach}")


def _optional(finding: Finding) -> Finding:
    remark = "; this curve need not be settled" if finding.status == NOT_JUDGED else ""
    return replace(finding, required=False, text=finding.text + remark)


def _advice(result: RdfResult, figures: Mapping[str, Sequence[_Figure]], tolerances: Any) -> str:
    sampling = result.sampling
    assert sampling is not None
    required = [pair.name for pair in result.pairs if pair.required]

    def needs(curves: Sequence[str]) -> str:
        factors = [_factors(each, tolerances, sampling.reference_share) for name in curves for each in figures[name]]
        theirs, ours = np.max(factors or [(0, 0)], axis=0)
        return " and ".join(
            f"{what} {_length(factor, time)}"
            for what, time, factor in (
                ("a reference", sampling.reference_time, theirs),
                ("a run of the potential (`time`)", sampling.model_time, ours),
            )
            if factor > _WORTH_SAYING
        )

    if not (everything := needs(required)):
        return "a difference is too close to its tolerance to tell; a longer reference and a longer `time` may decide"
    advice = f"to settle {'the curves' if len(required) > 1 else 'the curve'} takes {everything}"
    if "total" in required and len(required) > 1 and (total := needs(["total"])) != everything:
        advice += ". The total alone (`must_settle: total`) " + (
            f"takes {total}" if total else "is sampled well enough"
        )
    return advice


def _factors(figure: _Figure, tolerances: Any, reference_share: float) -> tuple[float, float]:
    """Returns how much longer the reference and the run must be. Each may use half the variance, or what is left."""
    allowed = (_SETTLED[figure.quantity] * getattr(tolerances, figure.quantity)) ** 2
    ours = figure.model_error**2
    # A reference that is shorter than the liquid's memory gains less from more time than its own error suggests.
    theirs = max(figure.error**2 - ours, ours / reference_share)
    return theirs / max(allowed / 2, allowed - ours), ours / max(allowed / 2, allowed - theirs)


def _length(factor: float, time: float | None) -> str:
    def about(value: float) -> str:
        return f"{float(f'{value:.2g}'):,g}"

    return f"about {about(factor)} times as long" + (f" (some {about(factor * time)} ps)" if time else "")
