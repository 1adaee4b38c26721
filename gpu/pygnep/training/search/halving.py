"""The search makes a first guess from the data, and tests changes to it by successive halving over the folds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from pygnep.errors import InputError
from pygnep.model import Architecture
from pygnep.training.aimed import teaching
from pygnep.training.defaults import architecture_of, default_model, with_defaults
from pygnep.training.fitting import work_of_epoch
from pygnep.training.inputs import Inputs
from pygnep.training.phonon_data import is_phonon_data
from pygnep.training.search import space
from pygnep.training.search.space import Keywords
from pygnep.training.search.trials import Candidate, Ensemble, OutOfSearchTime, Trials
from pygnep.training.settings import TrainSettings

_COST_EXPONENT = 0.04
"""A force call that costs twice as much must lower the score by 3 %."""
_FASTER = 0.85
_CONFIDENCE = 1.5
"""A candidate must win by this many standard errors, since on few frames a lucky win is common."""
_OVERFITTING_FRAMES = 3
_DROP_MARGIN = 0.06
"""A candidate is dropped once it is this far behind. The margin halves with each fold, the first included."""
_SHORTER, _LONGER = 0.5, 2.5
_CLEAR_GAIN = 0.97
_MOST_EPOCHS = 150
"""Beyond this, a fit gains on frames like its own and loses on rare ones, which few folds contain."""
_CLOSE_FIT = 0.06
"""Below this held-out force RMSE, in eV/angstrom, decay and a boost would cost more in force than they bring."""
_MANY_ATOMS = 6000
"""A set with more atoms than this bears ``_MOST_EPOCHS``."""
_PRECISE_WORK, _PRECISE_EPOCHS_PER_ATOM = 1_500_000, 2
"""A precise fit has this much ``work_of_epoch`` in all, which takes seconds. Very few atoms are learnt sooner."""
_PRECISE_TRIAL, _PRECISE_GAIN = 4.0, 0.85
"""A precise trial is this long, and must reach this ratio. One crystal's cells give about 0.6, and a mixed set 1."""
_PRECISE_COMPARISON = 2.0
"""Models are compared under the precise loss in trials of this length, since shorter ones are mostly noise."""
_RULED_OUT_BY = {
    "zbl": {"zbl_fitted"},
    "zbl_fitted": {"zbl"},
    # Our weights mean nothing beside another force weight, or in another loss.
    **{keyword: {"lambda_f", "loss_weighting"} for keyword in ("lambda_e", "lambda_v")},
    **{keyword: {"start_lr", "optimizer"} for keyword in ("weight_decay", "element_decay")},
    "lambda_f": {"lambda_e", "lambda_v", "loss_weighting", "final_boost", "weight_by_force", "force_delta"},
    "weight_by_force": {"lambda_f", "loss_weighting", "force_delta"},
    "final_boost": {"lambda_e", "lambda_f", "lambda_v", "loss_weighting"},
}


def search(inputs: Inputs, device: str, threads: int, deadline: float, tell: Callable[[str], None]) -> dict[str, Any]:
    """Returns the chosen keywords and every trial, as in search.json. Only the training frames are looked at."""
    return _Search(inputs, device, threads, deadline, tell).run()


class _Search:
    def __init__(self, inputs: Inputs, device: str, threads: int, deadline: float, tell: Callable[[str], None]) -> None:
        self.inputs, self.settings, self.step = inputs, inputs.settings, "a first guess"
        self.boosts = self.settings.is_automatic and space.has_cold_frames(inputs.frames["train"], space.COOL_FORCE)
        self.is_cold = self.boosts and space.has_cold_frames(inputs.frames["train"])
        self.is_aimed = bool(teaching(inputs.frames["train"]).any())
        self.may_be_precise = self.is_cold and self._precise_epochs() > _MOST_EPOCHS
        self.trials = Trials(
            inputs,
            device,
            threads,
            deadline,
            lambda done: tell(f"trying {self.step}; {done} fits so far"),
            self.may_be_precise,
        )
        self.shells = space.Shells(inputs.frames["train"])
        self.unit_cost = self.shells.cost(architecture_of(TrainSettings(), inputs.architecture.elements))
        self.given = self.settings.model_fields_set
        zbl = inputs.architecture.zbl if self.settings.zbl else None
        self.zbl_reach = max([zbl.outer, *zbl.table[1::10]]) if zbl else 0.0
        self.best: dict[str, Any] = {}
        self.rows: list[dict[str, Any]] = []
        self.notices: list[str] = []
        self.prior = {"alone": False, "share": 0.0}
        self.is_precise = False

    def run(self) -> dict[str, Any]:
        train, automatic = self.inputs.frames["train"], self.settings.is_automatic
        self.best = self._first_guess() if automatic else default_model(self.settings, train)
        compares_models = automatic and self.settings.search_effort > 0
        # Phonon data is not overfitted, and needs the precision of a fit of the full length.
        chooses_epochs = automatic and "epoch" not in self.given and not is_phonon_data(train)
        try:
            if self.trials.folds and compares_models:
                self._choose_loss(chooses_epochs)
                self._choose_model()
            length = self._choose_epochs() if self.trials.folds and compares_models and chooses_epochs else 1.0
            if self.trials.folds and self.inputs.prior:
                self._try_prior(self.inputs.prior.architecture, length)
        except OutOfSearchTime:
            self.notices.append("The search for the model was cut short by the time limit. Its best so far is used.")
        if self.boosts:
            # The trials go without it, since it pays only in a fit of the full length.
            self.best = self._unset(space.energy_boost(self.best)) | self.best
        if chooses_epochs and "epoch" not in self.best:
            self.best = self.best | {"epoch": self.trials.untested_epochs()}
        if not self.trials.folds and (compares_models or self.inputs.prior):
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
        first = space.first_guess(self.shells, atoms, elements, self.is_aimed)
        guesses = [self._unset(each) for each in space.cheaper_guesses(first)]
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

    def _choose_loss(self, chooses_epochs: bool) -> None:
        """The loss comes first, since the best model under one may be a poor one under another."""
        # Decay would make a prior forget.
        decayed = self.best | ({} if self.inputs.prior else self._unset(space.DECAY))
        self.trials.run([Candidate.of(decayed)], 1)
        if (self.trials.errors([Candidate.of(decayed)], 1)["force_rmse"] or 0) > _CLOSE_FIT:
            self.best = decayed
        elif not self.may_be_precise:
            self.boosts = False
        if chooses_epochs and self.may_be_precise:
            self.is_precise = self._try_precise_fit()

    def _choose_model(self) -> None:
        # The score hardly shows what a smaller model loses on aimed frames.
        may_shrink = not self.is_aimed
        if len(self.inputs.architecture.elements) > 2 and not self.inputs.prior:
            self._halve({"element decay": space.ELEMENT_DECAYS})
        if "cutoff" in self.best:
            before = self.best
            self._halve({"cutoffs": space.other_cutoffs(before, may_shrink)})
            if self.best != before:
                self._halve({"cutoffs": space.further_cutoffs(before, self.best)})
        parts = space.other_parts({"n_max": self.settings.n_max} | self.best, may_shrink)
        # The precise loss is made for the first guess's weights.
        self._halve(parts | {"loss": []} if self.may_be_precise else parts)

    def _halve(self, changes: Mapping[str, Sequence[Keywords]]) -> None:
        """Tests each change against the incumbent, dropping the poor ones after each fold, and adopts the winners."""
        length = _PRECISE_COMPARISON if self.is_precise else 1.0
        self.step, incumbent = ", ".join(changes), Candidate.of(self.best, length)
        change_of = {
            Candidate.of(self.best | change, length): (kind, change)
            for kind, options in changes.items()
            for change in map(self._unset, options)
            if self.best | change != self.best and self._allowed(self.best | change)
        }
        candidates, folds = list(change_of), 0
        while candidates and folds < len(self.trials.folds):
            folds += 1
            self.trials.run([incumbent, *candidates], folds)
            limit = 1 + _DROP_MARGIN * 2.0**-folds
            candidates = [each for each in candidates if self._relative_score(each, incumbent, folds, 0) < limit]
        if folds and not self.rows:
            self._record("first guess", self.best, [incumbent], [incumbent], kept=True)
        scores = {each: self._relative_score(each, incumbent, folds, _CONFIDENCE) for each in candidates}
        winners: dict[str, Candidate] = {}
        for each in sorted(candidates, key=scores.__getitem__):
            kind, change = change_of[each]
            # Two winners may together exceed a limit that each keeps.
            if scores[each] < 1 and kind not in winners and self._allowed(self.best | change):
                winners[kind], self.best = each, self.best | change
        for each, (kind, change) in change_of.items():
            self._record(kind, change, [each], [incumbent], winners.get(kind) == each)

    def _relative_score(self, candidate: Candidate, incumbent: Candidate, folds: int, confidence: float) -> float:
        """Returns the candidate's score over the incumbent's, with penalties for its cost and for the noise."""
        cost = self._cost(candidate.keywords) / self._cost(incumbent.keywords)
        comparison = self.trials.compare([candidate], [incumbent], folds)
        ratio = comparison.upper_bound(confidence / 2 if cost < _FASTER else confidence)
        return ratio * cost**_COST_EXPONENT * self._overfitting_penalty(cost)

    def _overfitting_penalty(self, growth: float) -> float:
        """Returns the penalty for a model or a fit that is ``growth`` times as large, which overfits few frames."""
        return max(growth, 1) ** (_OVERFITTING_FRAMES / len(self.trials.frames))

    def _choose_epochs(self) -> float:
        """Chooses ``epoch``, and returns the length of the best trial as a multiple of the usual one."""
        if self.is_precise:
            return _PRECISE_TRIAL
        self.step, folds = "the length of the fit", len(self.trials.folds)
        usual = Candidate.of(self.best)
        most = with_defaults(self.settings, self.inputs.frames["train"]).epoch
        is_large = sum(map(len, self.inputs.frames["train"])) > _MANY_ATOMS
        if self.is_aimed or (self.boosts and self.is_cold and is_large):
            # Energies and small forces gain from a long fit, though a short trial hardly shows it.
            self.best = self.best | {"epoch": min(most, _MOST_EPOCHS)}
            return _LONGER
        short, long = (replace(usual, length=length) for length in (_SHORTER, _LONGER))
        self.trials.run([long, usual], folds)
        longer = self.trials.compare([long], [usual], folds)
        tried = [usual, long, short] if longer.ratio > 1 else [usual, long]
        self.trials.run(tried, folds)
        best = min(tried, key=lambda each: self._ratio([each], [usual]) * self._overfitting_penalty(each.length))
        for each in tried:
            self._record("epochs", {"epoch": self.trials.epochs(each)}, [each], [usual], each == best)
        # Where the longest trial was still gaining fast, the fit goes well beyond it.
        beyond = 1 if best != long else 4 if longer.ratio < _CLEAR_GAIN else 1.5
        self.best = self.best | {
            "epoch": min(round(beyond * self.trials.epochs(best)), most, max(_MOST_EPOCHS, self.trials.epochs(best)))
        }
        return best.length

    def _try_precise_fit(self) -> bool:
        """Adopts a long fit with the precise loss, if a typical frame gains much from it.

        Elastic constants, phonons and defects then gain too. The score cannot show this: in a small set it is mostly
        the error on the few frames that are like no other, which the final fit will have seen.
        """
        self.step, usual = "the precise loss", Candidate.of(self.best)
        options = map(self._unset, space.precise_changes(self.best))
        loss = next((changes for changes in options if self._allowed(self.best | changes)), {})
        precise = Candidate.of(self.best | loss, _PRECISE_TRIAL)
        self.trials.run([precise, usual], len(self.trials.folds))
        self._record("first guess", self.best, [usual], [usual], kept=True)
        ratio, error, _ = self.trials.compare_typical(precise, usual)
        kept = ratio < _PRECISE_GAIN
        self._record("precise fit", {**loss, "epoch": self.trials.epochs(precise)}, [precise], [usual], kept)
        self.rows[-1] |= {"ratio": ratio if math.isfinite(ratio) else None, "ratio_error": error}
        if kept:
            self.best = self.best | loss | {"epoch": self._precise_epochs()}
        return kept

    def _precise_epochs(self) -> int:
        train = self.inputs.frames["train"]
        affordable = _PRECISE_WORK / work_of_epoch(with_defaults(self.settings, train), train)
        return round(self.settings.search_effort * min(affordable, _PRECISE_EPOCHS_PER_ATOM * sum(map(len, train))))

    def _try_prior(self, architecture: Architecture, length: float) -> None:
        """Decides which share of a committee starts from the prior. A mix can beat both kinds alone."""
        if (cost := self.shells.cost(architecture) / self.unit_cost) > (self.settings.max_cost or math.inf):
            self.notices.append(f"The prior is not used, since its cost of {cost:.2f} is above max_cost.")
            return
        self.step, folds = "the prior", len(self.trials.folds)
        own = Candidate.of({key: value for key, value in self.best.items() if key != "epoch"}, length)
        prior, second_seed = replace(own, from_prior=True), replace(own, member=1)
        self.trials.run([own, prior, second_seed], folds)
        ensembles = {0.0: [own, second_seed], 0.5: [own, prior], 1.0: [prior]}
        share = min(ensembles, key=lambda each: self._ratio(ensembles[each], ensembles[0]))
        self.prior = {"alone": self._ratio([prior], [own]) < 1, "share": share}
        for each, ensemble in ensembles.items():
            self._record("prior", {"share": each}, ensemble, ensembles[0], each == share, cost if each == 1 else None)

    def _ratio(self, ensemble: Ensemble, baseline: Ensemble) -> float:
        """Returns the ratio of two scores over all folds, raised by a little of its standard error."""
        return self.trials.compare(ensemble, baseline, len(self.trials.folds)).upper_bound(_CONFIDENCE / 2)

    def _record(
        self, kind: str, change: Keywords, ensemble: Ensemble, baseline: Ensemble, kept: bool, cost: float | None = None
    ) -> None:
        folds = min(map(self.trials.folds_done, [*ensemble, *baseline]))
        ratio, error, _ = self.trials.compare(ensemble, baseline, folds)
        row = {"kind": kind, "change": dict(change), "folds": folds, **self.trials.errors(ensemble, folds)}
        row |= {"ratio": ratio if math.isfinite(ratio) else None, "ratio_error": error}
        self.rows.append(row | {"cost": cost or self._cost(ensemble[0].keywords), "kept": kept})

    def _unset(self, keywords: Keywords) -> dict[str, Any]:
        """Returns the keywords without those that the user has set or ruled out."""
        return {key: value for key, value in keywords.items() if not {key, *_RULED_OUT_BY.get(key, ())} & self.given}

    def _architecture(self, keywords: Keywords) -> Architecture:
        return architecture_of(self.inputs.settings_with(keywords), self.inputs.architecture.elements)

    def _cost(self, keywords: Keywords) -> float:
        """Returns the cost of a force call, as a multiple of that of GPUMD's default model."""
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
