"""The search: a first guess from the data, and then races of its neighbours against it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from pygnep.errors import InputError
from pygnep.model import Architecture
from pygnep.training.defaults import architecture_of, default_model, with_defaults
from pygnep.training.inputs import Inputs
from pygnep.training.phonon_data import is_phonon_data
from pygnep.training.search import space
from pygnep.training.search.space import Keywords
from pygnep.training.search.trials import Candidate, OutOfSearchTime, Team, Trials
from pygnep.training.settings import TrainSettings

_COST_EXPONENT = 0.04
"""A force call that costs twice as much must lower the score by 3 %."""
_FASTER = 0.85
_CONFIDENCE = 1.5
"""By how many standard errors a challenger must win. On few frames, the first guess is better than a lucky one."""
_RISKY_FRAMES = 3
_HOPELESS = 0.06
_SHORTER, _LONGER = 0.5, 2.5
_CLEAR_GAIN = 0.97
_MOST_EPOCHS = 150
"""Beyond this, a fit gains on frames like its own and loses on rare ones, which few folds contain."""
_RULED_OUT_BY = {
    "zbl": {"zbl_fitted"},
    "zbl_fitted": {"zbl"},
    # Our weights mean nothing beside another force weight, or in another loss.
    **{keyword: {"lambda_f", "loss_weighting"} for keyword in ("lambda_e", "lambda_v")},
}


def search(inputs: Inputs, threads: int, deadline: float, tell: Callable[[str], None]) -> dict[str, Any]:
    """The choice and all that was tried. Only the training frames are looked at."""
    return _Search(inputs, threads, deadline, tell).run()


class _Search:
    def __init__(self, inputs: Inputs, threads: int, deadline: float, tell: Callable[[str], None]) -> None:
        self.inputs, self.settings, self.step = inputs, inputs.settings, ""
        self.trials = Trials(inputs, threads, deadline, lambda done: tell(f"trying {self.step}; {done} fits so far"))
        self.shells = space.Shells(inputs.frames["train"])
        self.unit_cost = self.shells.cost(architecture_of(TrainSettings(), inputs.architecture.elements))
        self.given = self.settings.model_fields_set
        zbl = inputs.architecture.zbl if self.settings.zbl else None
        self.zbl_reach = max([zbl.outer, *zbl.table[1::10]]) if zbl else 0.0
        self.best: dict[str, Any] = {}
        self.rows: list[dict[str, Any]] = []
        self.notices: list[str] = []
        self.prior = {"alone": False, "share": 0.0}

    def run(self) -> dict[str, Any]:
        train, automatic = self.inputs.frames["train"], self.settings.is_automatic
        self.best = self._first_guess() if automatic else default_model(self.settings, train)
        racing = automatic and self.settings.search_effort > 0
        # Phonon data is not learnt by heart, and needs the precision of a fit of the full length.
        timing = automatic and "epoch" not in self.given and not is_phonon_data(train)
        try:
            if self.trials.folds and racing:
                self._choose_model()
            length = self._choose_epochs() if self.trials.folds and racing and timing else 1.0
            if self.trials.folds and self.inputs.prior:
                self._try_prior(self.inputs.prior.architecture, length)
        except OutOfSearchTime:
            self.notices.append("The search for the model was cut short by the time limit. Its best so far is used.")
        if timing and "epoch" not in self.best:
            self.best = self.best | {"epoch": self.trials.unraced_epochs()}
        if not self.trials.folds and (racing or self.inputs.prior):
            self.notices.append("No frame can be held out, so the model is a first guess, and no prior is used.")
        return {
            "seed": self.settings.seed,
            "frames": len(train),
            "atoms": sum(map(len, train)),
            "held_out": [len(fold) for fold in self.trials.folds],
            "fits": len(self.trials),
            "trials": self.rows,
            "keywords": self.best,
            "cost": self._cost(self.best),
            "prior": self.prior if self.inputs.prior else None,
            "notices": self.notices,
        }

    def _first_guess(self) -> dict[str, Any]:
        atoms, elements = sum(map(len, self.inputs.frames["train"])), len(self.inputs.architecture.elements)
        guesses = [self._free(each) for each in space.cheaper_guesses(space.first_guess(self.shells, atoms, elements))]
        if "cutoff" not in self.given:
            guesses = [each | {"cutoff": [max(one, self.zbl_reach) for one in each["cutoff"]]} for each in guesses]
        for guess in guesses:
            if self._allowed(guess):
                return guess
        if self.settings.max_cost and (least := min(map(self._cost, guesses))) > self.settings.max_cost:
            raise InputError(
                f"max_cost is {self.settings.max_cost:g}, but the cheapest model costs {least:.2f}. Raise it."
            )
        # The keywords that are set go with the plain defaults, as they were checked against those.
        return {}

    def _choose_model(self) -> None:
        if "cutoff" in self.best:
            before = self.best
            self._race({"cutoffs": space.other_cutoffs(before)})
            if self.best != before:
                self._race({"cutoffs": space.further_cutoffs(before, self.best)})
        self._race(space.other_parts({"n_max": self.settings.n_max} | self.best))

    def _race(self, changes: Mapping[str, Sequence[Keywords]]) -> None:
        """Each kind of change runs against the best so far, fold by fold, and the winners are put together."""
        self.step, holder = ", ".join(changes), Candidate.of(self.best)
        entered = {
            Candidate.of(self.best | change): (kind, change)
            for kind, options in changes.items()
            for change in map(self._free, options)
            if self.best | change != self.best and self._allowed(self.best | change)
        }
        field, folds = list(entered), 0
        while field and folds < len(self.trials.folds):
            folds += 1
            self.trials.run([holder, *field], folds)
            field = [each for each in field if self._merit(each, holder, folds, 0) < 1 + _HOPELESS * 2.0**-folds]
        if folds and not self.rows:
            self._note("first guess", self.best, [holder], [holder], kept=True)
        merits = {each: self._merit(each, holder, folds, _CONFIDENCE) for each in field}
        winners: dict[str, Candidate] = {}
        for each in sorted(field, key=merits.__getitem__):
            kind, change = entered[each]
            # Two winners may together exceed a limit that each keeps.
            if merits[each] < 1 and kind not in winners and self._allowed(self.best | change):
                winners[kind], self.best = each, self.best | change
        for each, (kind, change) in entered.items():
            self._note(kind, change, [each], [holder], winners.get(kind) == each)

    def _merit(self, challenger: Candidate, holder: Candidate, folds: int, confidence: float) -> float:
        """Below 1 if the challenger is to be preferred. A faster one has less to prove."""
        cost = self._cost(challenger.keywords) / self._cost(holder.keywords)
        comparison = self.trials.compare([challenger], [holder], folds)
        return (
            comparison.at_worst(confidence / 2 if cost < _FASTER else confidence)
            * cost**_COST_EXPONENT
            * self._risk(cost)
        )

    def _risk(self, growth: float) -> float:
        """A larger model or a longer fit errs more on structures unlike any of the data, and no fold can show that."""
        return max(growth, 1) ** (_RISKY_FRAMES / len(self.trials.frames))

    def _choose_epochs(self) -> float:
        """A small set is learnt by heart if the fit goes on too long. Returns the best length of a trial."""
        self.step, folds = "the length of the fit", len(self.trials.folds)
        usual = Candidate.of(self.best)
        short, long = (replace(usual, length=length) for length in (_SHORTER, _LONGER))
        self.trials.run([long, usual], folds)
        longer = self.trials.compare([long], [usual], folds)
        tried = [usual, long, *([short] if longer.ratio > 1 else [])]
        self.trials.run(tried, folds)
        best = min(
            tried,
            key=lambda each: (
                self.trials.compare([each], [usual], folds).at_worst(_CONFIDENCE / 2) * self._risk(each.length)
            ),
        )
        for each in tried:
            self._note("epochs", {"epoch": self.trials.epochs(each)}, [each], [usual], each == best)
        # Where the longest trial was still gaining fast, the fit goes well beyond it.
        beyond = 1 if best != long else 4 if longer.ratio < _CLEAR_GAIN else 1.5
        most = with_defaults(self.settings, self.inputs.frames["train"]).epoch
        self.best = self.best | {
            "epoch": min(round(beyond * self.trials.epochs(best)), most, max(_MOST_EPOCHS, self.trials.epochs(best)))
        }
        return best.length

    def _try_prior(self, architecture: Architecture, length: float) -> None:
        """A committee gains from members of two kinds, even where the prior alone is not the better one."""
        if (cost := self.shells.cost(architecture) / self.unit_cost) > (self.settings.max_cost or math.inf):
            self.notices.append(f"The prior is not used, since its cost of {cost:.2f} is above max_cost.")
            return
        self.step, folds = "the prior", len(self.trials.folds)
        own = replace(Candidate.of({key: value for key, value in self.best.items() if key != "epoch"}), length=length)
        prior, twin = replace(own, from_prior=True), replace(own, member=1)
        self.trials.run([own, prior, twin], folds)
        teams = {0.0: [own, twin], 0.5: [own, prior], 1.0: [prior]}
        share = min(teams, key=lambda each: self.trials.compare(teams[each], teams[0], folds).at_worst(_CONFIDENCE / 2))
        self.prior = {"alone": self.trials.compare([prior], [own], folds).at_worst(_CONFIDENCE / 2) < 1, "share": share}
        for each, team in teams.items():
            self._note("prior", {"share": each}, team, teams[0], each == share, cost if each == 1 else None)

    def _note(
        self, kind: str, change: Keywords, team: Team, rivals: Team, kept: bool, cost: float | None = None
    ) -> None:
        folds = min(map(self.trials.folds_done, [*team, *rivals]))
        ratio, error, _ = self.trials.compare(team, rivals, folds)
        row = {"kind": kind, "change": dict(change), "folds": folds, **self.trials.errors(team, folds)}
        row |= {"ratio": ratio if math.isfinite(ratio) else None, "ratio_error": error}
        self.rows.append(row | {"cost": cost or self._cost(team[0].keywords), "kept": kept})

    def _free(self, keywords: Keywords) -> dict[str, Any]:
        """Without those that the user has set, or has ruled out."""
        return {key: value for key, value in keywords.items() if not {key, *_RULED_OUT_BY.get(key, ())} & self.given}

    def _architecture(self, keywords: Keywords) -> Architecture:
        return architecture_of(self.inputs.settings_with(keywords), self.inputs.architecture.elements)

    def _cost(self, keywords: Keywords) -> float:
        """Of a force call, as a multiple of that of GPUMD's default model."""
        fitted = self.inputs.settings_with(keywords).zbl_fitted
        return self.shells.cost(self._architecture(keywords), bool(fitted)) / self.unit_cost

    def _allowed(self, keywords: Keywords) -> bool:
        try:
            architecture = self._architecture(keywords)
        except ValidationError:
            return False
        return (
            not (architecture.problem() or architecture.gpumd_problem())
            and self.zbl_reach <= min(architecture.cutoff_angular)
            and self._cost(keywords) <= (self.settings.max_cost or math.inf)
        )
