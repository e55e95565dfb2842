"""How a question about a fit gets its intervals: by the delta method or by draws, and then through the checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.diagnostics.draws import DRAWS, DrawFacts, Purpose
from bundlereg.errors import DataError
from bundlereg.families.drawn import Drawn
from bundlereg.fitting.fit import Fit
from bundlereg.inference.delta import Axes, UntrustedError
from bundlereg.inference.draws import Draw, clusters_to_resample, valid_kind, with_prices
from bundlereg.inference.parametric import require_covariance
from bundlereg.inference.projection import effect_ranges
from bundlereg.inference.spread import Answer, OverDraws, Question, Spread
from bundlereg.inference.weak import WeakSets
from bundlereg.notes import Notes
from bundlereg.numerics.sampling import bootstrap
from bundlereg.parallel import Workers
from bundlereg.policy.intervals import Replay
from bundlereg.require import require_choice, require_count, require_seed
from bundlereg.unused import warn_unused

#: The draws that replace the delta method where it does not hold, unless `reps` gives another number.
_USUAL_DRAWS = 200
#: The random directions in which `draws="weak"` searches the confidence set, unless `reps` gives another number.
#: They only add to the directions in which the effects grow fastest, so a few will do.
_WEAK_DIRECTIONS = 20
#: The draws of estimated prices that widen its ranges. The ends of their interval are then the second from each side.
_PRICE_DRAWS = 79


@dataclass(frozen=True)
class Uncertainty:
    """The `spread` that a plan found, and its `kind`. After the delta method, a statistic has textbook `errors` too."""

    spread: Spread
    kind: str
    errors: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The `kind` is `"delta"`, `"weak"`, `"parametric"` or a name for resampling. `reps` is zero unless given."""

    fit: Fit
    kind: str
    purpose: Purpose
    workers: Workers
    reps: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        require_seed(self.seed)
        self.fit.require_estimate("errors or intervals")
        if self.kind in ("delta", "parametric"):
            require_covariance(self.fit.estimate)
        elif self.kind != "weak":
            clusters_to_resample(self.fit.estimator, self.fit.estimate)  # which refuses a single one

    @classmethod
    def read(
        cls, fit: Fit, purpose: Purpose, kinds: Any, *, draws: str | None, reps: Any, seed: int, workers: Workers
    ) -> "Plan | None":
        """The plan of a call whose `draws` is one of some `kinds`, or None if it asks for no intervals."""
        require_choice("draws", draws, kinds)
        reps = 0 if reps is None or reps is False else require_count("reps", reps, 0)
        if not reps and draws is None:
            return None
        if not reps and draws not in ("weak", "delta"):
            raise DataError(f"`draws={draws!r}` needs a number of them, as in `{purpose}(reps=200)`.")
        if reps and draws != "weak":
            require_count("reps", reps, 2)
        kind = draws or valid_kind(fit.estimator, fit.estimate)
        return cls(fit=fit, kind=kind, purpose=purpose, workers=workers, reps=reps, seed=seed)

    def run(self, question: Question, notes: Notes) -> Uncertainty:
        if self.kind == "delta":
            return self._by_delta_method(question, notes)
        draw_and_answer = partial(_answer_at_draw, question.at, self.fit.draws(self.kind))
        draws = bootstrap.run(draw_and_answer, self.reps, self.seed, self.workers)
        title = "cluster" if self.kind == "resample" else self.kind
        failed = len(draws.failures)
        method = f"{title} bootstrap, {len(draws.values)} draws used, {failed} failed"
        spread = OverDraws(answers=draws.values, method=method, failed=failed)
        self._review(question, spread, notes, draws)
        return Uncertainty(spread, self.kind)

    def over_weak_set(self, question: Question, replay: Replay, notes: Notes) -> Spread:
        """The range of a counterfactual's headline effects over the set that is valid under weak instruments."""
        sets = WeakSets.of(self.fit.estimator, self.fit.estimate)
        spread: Spread = effect_ranges(sets, replay, self.reps or _WEAK_DIRECTIONS, self.seed, notes)
        if self.fit.family.price_shocks() is not None:
            spread = self._widened_by_price_errors(spread, question)
        self._review(question, spread, notes)
        return spread

    def _widened_by_price_errors(self, ranges: Spread, question: Question) -> Spread:
        """Each range, plus the interval that the errors of estimated prices alone give round the estimate."""
        draw = with_prices(partial(_always, Drawn(self.fit.estimate.params)), self.fit.family)
        draws = bootstrap.run(partial(_answer_at_draw, question.at, draw), _PRICE_DRAWS, self.seed, self.workers)
        method = f"{ranges.method}, widened by {len(draws.values)} draws of the pack prices"
        from_prices = OverDraws(answers=draws.values, method=method)
        lower: Answer = {}
        upper: Answer = {}
        for name in ranges.answers[0]:
            moves = from_prices.ends(itemgetter(name)) - question.centre[name]
            lower[name], upper[name] = ranges.ends(itemgetter(name)) + moves
        return replace(ranges, answers=[lower, upper], method=method, failed=len(draws.failures))

    def _by_delta_method(self, question: Question, notes: Notes) -> Uncertainty:
        fit = self.fit
        try:
            axes = Axes.of(fit.estimator, fit.estimate, question)
            spread = axes.spread(self.workers)
            errors = axes.textbook_errors(spread, self.workers) if self.purpose == "statistic" else None
        except UntrustedError as reason:
            if reason.is_questions_fault and self.purpose == "statistic":
                raise DataError(
                    f"The delta method needs the statistic within about two standard errors of the estimate, but "
                    f"{reason}. Write it so that it is defined there, or ask for another that is."
                ) from None
            notes.add(f"The delta method does not hold here, because {reason}. Draws take its place.")
            kind = valid_kind(fit.estimator, fit.estimate)
            return replace(self, kind=kind, reps=self.reps or _USUAL_DRAWS).run(question, notes)
        warn_unused(notes, "the delta method held, and needed no draws", reps=self.reps)
        self._review(question, spread, notes)
        return Uncertainty(spread, self.kind, errors)

    def _review(self, question: Question, spread: Spread, notes: Notes, draws: bootstrap.Draws | None = None) -> None:
        fit = self.fit
        draws = draws or bootstrap.Draws([], [])
        DRAWS.run(DrawFacts(fit.estimator, fit.estimate, self.kind, self.purpose, draws, question, spread), notes)


def _always(drawn: Drawn, _: np.random.Generator) -> Drawn:
    return drawn


def _answer_at_draw(at: Callable[[Drawn], Answer], draw: Draw, generator: np.random.Generator) -> Answer:
    """The answer at one draw. If prices are drawn too, the move that they cause is as often reversed as not.

    A ban's effect is about quadratic in the discounts, so their error pushes its estimate one way, and a draw's further
    the same way. Percentiles of such draws would double that bias. Those of symmetric moves allow for it.
    """
    drawn = draw(generator)
    answer = at(drawn)
    if drawn.price_shocks is None or generator.integers(2):
        return answer
    at_given_prices = at(replace(drawn, price_shocks=None))
    with np.errstate(invalid="ignore"):  # an infinite figure has no interval
        return {name: 2 * at_given_prices[name] - answer[name] for name in answer}
