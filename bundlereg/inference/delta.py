"""The delta method: errors and intervals with no draws. As in `parametric.py`, but with a triangular root,

    parameters = estimate + R shocks,    R R' = covariance,    shocks ~ N(0, I).

Each column of R is an axis along which the estimate errs independently of the others. The question is answered a step
up and a step down each axis, and `AlongAxes` combines the moves. With steps of one critical value, that is exact for a
monotone function of one parameter. With small steps it gives the textbook standard error, sqrt(g' V g) for gradient g.

Only the parameters on which the answer depends get an axis. Absorbed effects, if it depends on those, add their own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import ConvergenceError, InvalidModelError, OutOfMemoryError, counted, listing
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.families.drawn import Drawn
from bundlereg.inference.confidence import ALPHA, critical_value
from bundlereg.inference.draws import draws_shares, with_shares
from bundlereg.inference.parametric import NormalLaw
from bundlereg.inference.spread import AlongAxes, Answer, Question
from bundlereg.notes import silenced
from bundlereg.parallel import Workers

#: With more axes than this, 200 draws are less work.
MOST_AXES = 150
#: The standard errors in a small step. Curvature then adds about a millionth, and solvers' tolerances less.
SMALL_STEP = 0.01
#: Moves are lopsided if their bend is over this part of their slope, which is when one is three times the other.
_LOPSIDED = 0.5
#: A figure is not smooth if a whole step and a small one give errors that differ by this factor.
_ROUGH = 1.5
#: A figure that changes by less than this part of itself has not moved, but for rounding.
_ROUNDING = 1e-9
#: A bend below this part of a figure is within the tolerance to which prices are solved.
SOLVER_NOISE = 1e-6
#: An axis along which no parameter moves by this many standard errors is the rounding error of a singular covariance.
_NO_AXIS = 1e-6


class UntrustedError(Exception):
    """Why the delta method does not hold. It `is_questions_fault` if the model is sound where the question failed."""

    def __init__(self, reason: str, is_questions_fault: bool = False) -> None:
        super().__init__(reason)
        self.is_questions_fault = is_questions_fault


@dataclass(frozen=True)
class Axes:
    """The independent directions in which the errors of a fit move the answer to a question.

    Each row of `of_parameters` is the parameters' move for one standard error. Each row of `of_effects` is a
    direction of the shocks behind the absorbed effects' errors.
    """

    question: Question
    law: NormalLaw
    critical_value: float
    of_parameters: Floats
    of_effects: Floats

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate, question: Question) -> "Axes":
        law = NormalLaw.of(estimator, estimate)
        step = critical_value(ALPHA, estimate.df_tests)
        at_estimate = Drawn(estimate.params)
        if question.reads != "parameters" and draws_shares(estimator, estimate):
            with_other_shares = with_shares(lambda _: at_estimate, estimator, estimate)
            if question.reads == "demand" or _moves(question, with_other_shares(np.random.default_rng(0))):
                raise UntrustedError("the shares were estimated from counts, and their errors must be drawn")
        price_shocks = estimator.family.price_shocks()
        if question.reads != "parameters" and price_shocks is not None:
            if _moves(question, replace(at_estimate, price_shocks=price_shocks(np.random.default_rng(0)))):
                raise UntrustedError("the pack prices are estimates, and their errors must be drawn")

        of_effects: Floats | None = np.zeros((0, 0))
        if question.reads == "anything" and estimator.sample.absorber:
            if _moves(question, replace(at_estimate, noise=partial(law.errors_like_xi.draw, 0))):
                of_effects = law.errors_like_xi.directions(question.economy.xi, MOST_AXES)
        places = _places_that_matter(question, law, step)
        if of_effects is None or len(places) + len(of_effects) > MOST_AXES:
            raise UntrustedError(f"the answer depends on over {MOST_AXES} parameters and absorbed effects")
        return cls(question, law, step, _triangular_axes(law, places), of_effects)

    def spread(self, workers: Workers) -> AlongAxes:
        """The answers at the ends of each axis's 95% interval, unless they show that the method does not hold."""
        spread = self._along(self.critical_value, workers)
        centre, slope, bend = spread.parabolas(self.question.headline)
        negligible = self.question.negligible + SOLVER_NOISE * np.abs(centre)
        most_bend = _LOPSIDED * np.linalg.norm(slope, axis=0) + negligible
        if (np.linalg.norm(bend, axis=0) > most_bend).any():
            raise UntrustedError("a figure is far from linear in the parameters, within their errors")
        return spread

    def textbook_errors(self, spread: AlongAxes, workers: Workers) -> Floats:
        """The headline's standard errors from its derivatives, which must agree with the wider `spread`."""
        headline = self.question.headline
        errors = self._along(SMALL_STEP, workers).errors(headline)
        over_whole_steps = spread.errors(headline)
        noise = SOLVER_NOISE * np.abs(headline(self.question.centre))
        if (np.maximum(errors, over_whole_steps) > _ROUGH * np.minimum(errors, over_whole_steps) + noise).any():
            raise UntrustedError("a figure is not smooth in the parameters")
        return errors

    def _along(self, step: float, workers: Workers) -> AlongAxes:
        law = self.law
        points = []
        lengths = []
        for axis in self.of_parameters:
            for move in (step * axis, -step * axis):
                lengths.append(law.room_for(move))
                points.append(Drawn(law.params_after(lengths[-1] * move)))
        for axis in self.of_effects:
            for shocks in (step * axis, -step * axis):
                lengths.append(1)
                points.append(Drawn(law.params, noise=partial(law.errors_like_xi.given, shocks)))
        by_axis = np.reshape(lengths, (-1, 2))
        if (by_axis.sum(axis=1) < 1).any():
            raise UntrustedError("several standard deviations of tastes are near zero")

        outcomes = workers.map(partial(_attempt, self.question.at), points, "Delta method")
        answers = [self._required(outcome, point) for outcome, point in zip(outcomes, points)]
        method = f"delta method, from {counted(len(points), 'point')} round the estimate"
        return AlongAxes(answers=[self.question.centre, *answers], method=method, step=step, lengths=by_axis)

    def _required(self, outcome: Answer | Exception, point: Drawn) -> Answer:
        """The answer at a point, which must be finite wherever it is at the estimate."""
        moved = point.params[point.params != self.law.params]
        values = [f"{name} = {value:.4g}" for name, value in moved.items()]
        where = f"at {listing(values)}" if values else "at other values of the absorbed effects"
        if isinstance(outcome, InvalidModelError | ConvergenceError):
            raise UntrustedError(f"the model cannot be solved {where}")
        if isinstance(outcome, Exception):
            raise UntrustedError(f"it fails {where}, with {outcome!r}", is_questions_fault=True)
        headline = self.question.headline
        if (np.isfinite(headline(self.question.centre)) & ~np.isfinite(headline(outcome))).any():
            raise UntrustedError(f"it is not finite {where}", is_questions_fault=True)
        return outcome


def _attempt(at: Callable[[Drawn], Answer], point: Drawn) -> Answer | Exception:
    try:
        with silenced(), np.errstate(all="ignore"):
            return at(point)
    except OutOfMemoryError:  # the machine's fault, and not the point's
        raise
    except Exception as error:  # a user's statistic may raise anything
        return error


def _moves(question: Question, point: Drawn) -> bool:
    """Whether the answer at a point differs from the estimate's, as it does if there is none."""
    answer = _attempt(question.at, point)
    if isinstance(answer, Exception):
        return True
    centre = question.centre
    return not all(np.allclose(answer[name], centre[name], rtol=_ROUNDING, atol=0, equal_nan=True) for name in centre)


def _places_that_matter(question: Question, law: NormalLaw, step: float) -> list[int]:
    """The places of the parameters that have an error, and on which the answer depends."""
    names = law.params.index
    family = question.economy.family
    # With the observed shares inverted again, the other coefficients only move utility into xi, or out of it.
    of_demand = [*family.observed.regressors.price_names, *family.names]
    is_known = names.isin(question.named if question.reads == "parameters" else of_demand)
    has_error = law.errors > 0
    places = np.flatnonzero(is_known & has_error).tolist()
    if question.reads == "anything":
        # Each parameter has a step of its own size, so that two do not cancel.
        steps = step * law.errors * np.random.default_rng(0).uniform(0.5, 1, len(names))
        others = np.flatnonzero(~is_known & has_error).tolist()
        places += islice(_found_by_halving(question, law, steps, others), MOST_AXES + 1)
    return places


def _found_by_halving(question: Question, law: NormalLaw, steps: Floats, places: list[int]) -> Iterator[int]:
    """Those of the `places` that move the answer. Hundreds of dummies that do not are ruled out together."""
    move = np.zeros(len(steps))
    move[places] = steps[places]
    if not places or not any(_moves(question, Drawn(law.params_after(sign * move))) for sign in (1, -1)):
        return
    if len(places) == 1:
        yield places[0]
        return
    half = len(places) // 2
    yield from _found_by_halving(question, law, steps, places[:half])
    yield from _found_by_halving(question, law, steps, places[half:])


def _triangular_axes(law: NormalLaw, places: list[int]) -> Floats:
    """The columns of a Cholesky root of the covariance of the parameters at some `places`, as axes by all parameters.

    The squares of standard deviations come first, so that their limit of zero cuts short only their own axes.
    """
    places = sorted(places, key=lambda place: not law.is_squared[place])
    # If A' = Q T with Q orthogonal, then A A' = T' T. Unlike Cholesky's algorithm, this takes a singular covariance.
    triangle = np.linalg.qr(law.root[places].T).R
    is_axis = (np.abs(triangle) > _NO_AXIS * law.errors[places]).any(axis=1)
    axes = np.zeros((is_axis.sum(), len(law.params)))
    axes[:, places] = triangle[is_axis]
    return axes
