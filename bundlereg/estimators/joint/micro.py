"""Micro moments: means that a survey found, and the same means in the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.columns import factorize
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import BundleRegError, DataError
from bundlereg.families.interface import Family
from bundlereg.families.response import WholeSearch
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.survey import Questions
from bundlereg.require import require_choice, require_memory

#: To see which moments can move, the parameters go up to these fractions of their scales from the search's start.
#: Neither is zero, because some moments have no slope at the start itself.
NUDGES = 0.02, 0.05
#: A mean that moves by less than this part of the answers' standard deviation has only the inversion's error.
STILL = 1e-8


@dataclass(frozen=True)
class Micro:
    """A survey of `n` people found that `mean` averages `value`, among those for whom `given` holds.

    Both are expressions in the agents' traits, the chosen product's columns (zero or false for the outside good),
    `buys`, `second(x)` for a buyer's second choice, and the synergy functions for the chosen bundle.

    Args:
        mean: What was averaged, such as `"age"` or `"units() == 2"`.
        value: Its average.
        n: All the people surveyed, whether or not `given` holds for them.
        given: A condition, such as `"minivan"` or `"buys"`.
        markets: The markets that the mean covers; by default all.
        survey: A label. The moments of one survey have a covariance, and by default all are of one.
        by_size: True if markets weigh by the model's `size`, as in a national survey. Otherwise they count equally; the
            default then warns where that matters, and False does not.

    >>> import bundlereg as br
    >>> br.Micro("age", 0.783, n=29125, given="minivan").label
    'age | minivan'
    """

    mean: str
    value: float
    n: float
    given: str | None = None
    markets: Any = None
    survey: Any = None
    by_size: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.mean, str) or not isinstance(self.given, str | None):
            raise DataError("A micro moment's `mean` and `given` are text, as in `Micro('age', 0.78, 2000, 'buys')`.")
        numbers = all(isinstance(of, int | float | np.number) and np.isfinite(of) for of in (self.value, self.n))
        if not numbers or self.n < 2:
            raise DataError(f"The micro moment `{self.label}` needs a number as its `value`, and an `n` of 2 or more.")
        if self.by_size is not None:
            require_choice("by_size", self.by_size, bool)

    @property
    def label(self) -> str:
        return self.mean + ("" if self.given is None else f" | {self.given}")


@dataclass(frozen=True)
class SurveyAnswers:
    """A batch of markets. Alternatives that no question tells apart are of one kind, and the outside good is first.

    `single` and `bundle` say which are of each kind. `given` and `amount` are by market, kind of first choice, kind of
    second choice, consumer and moment.
    """

    batch: Batch
    single: Floats
    bundle: Ints
    given: Floats
    amount: Floats


class Survey:
    """Moments that were asked of the same people."""

    def __init__(self, moments: list[Micro], family: Family) -> None:
        if len({moment.n for moment in moments}) > 1:
            raise DataError(
                "The micro moments of one survey differ in `n`, which counts all who were asked. Give each survey its "
                "own label in `survey=`."
            )
        self.moments = moments
        self._family = family
        observed = family.observed
        table = family.table
        self._by_size = bool(moments[0].by_size)
        if any(bool(moment.by_size) != self._by_size for moment in moments):
            raise DataError(
                "The micro moments of one survey differ in `by_size`, which says how its people were drawn. Give all "
                "the same, or give each survey its own label in `survey=`."
            )
        if self._by_size and table.size is None:
            raise DataError("`by_size=True` needs each market's number of consumers. Name that column with `size=`.")
        agents = None
        person = None
        members: Ints = np.zeros((0, 1), np.intp)
        if isinstance(family, SimulatedFamily):
            agents, person = family.agents() or (None, None)
            members = family.bundle_members()
        texts = [text for moment in moments for text in (moment.mean, moment.given or "True")]
        self._person = person
        labels = [moment.label for moment in moments]
        asked = Questions.read(texts, labels, table, agents, members, observed.context, observed.notes)
        self._questions = asked
        self._covers = np.column_stack(
            [np.isin(np.arange(table.markets.groups.count), table.locate_markets(of.markets)) for of in moments]
        )
        columns = [factorize(of)[0][1:] for side in (asked.first, asked.second) for _, of in side.items()]
        market = np.append(table.markets.codes, table.markets.codes[members[:, 0]])
        self._kinds = Groups.of(market, *columns)
        self._by_market = Groups(market[self._kinds.first], table.markets.groups.count)
        self._pieces: list[SurveyAnswers] = []

    def means(self, system: DemandSystem, with_variance: bool = False, by_size: bool = False) -> tuple[Floats, Floats]:
        """The model's means and, if asked, the covariance of the survey's by the delta method.

        `by_size` weighs markets by their size even if the survey does not.
        """
        self._pieces = self._pieces or [
            self._piece(system, batch) for batch in system.batches(np.flatnonzero(self._covers.any(axis=1)))
        ]
        size = self._family.table.market_size
        weights = size if by_size or self._by_size else np.ones(len(size))
        chances = []
        for piece in self._pieces:
            by_market = self._chances(system, piece).reshape(len(piece.batch.groups), -1)
            chances.append((weights[piece.batch.groups, None] * by_market).ravel())
        pairs = list(zip(chances, self._pieces))
        people = sum(of.sum() for of in chances)
        amount, given = (sum(of @ getattr(piece, name) for of, piece in pairs) for name in ("amount", "given"))
        with np.errstate(all="ignore"):
            means = np.asarray(amount / given)
            variance = np.zeros((len(self.moments), len(self.moments)))
            for of, piece in pairs if with_variance else []:
                influence = (piece.amount - means * piece.given) / given
                variance += influence.T * (of * people / self.moments[0].n) @ influence
        return means, variance

    def _piece(self, system: DemandSystem, batch: Batch) -> SurveyAnswers:
        kinds = self._by_market.batch(batch.groups)
        choices = system.choices(batch)
        rows = len(self._family.table)
        line = np.pad(1 + self._kinds.first[kinds.rows], [(0, 0), (1, 0)])
        other = line[:, None, :, None] if self._questions.second.shape[1] else np.zeros((1, 1, 1, 1), np.intp)
        shape = (*line.shape, other.shape[2], choices.weights.shape[1], len(self.moments))
        require_memory(
            8 * np.prod(shape, dtype=float) * len(self._covers) / len(line),
            "These micro moments",
            "Round the product columns that they use.",
        )
        person = (
            np.zeros((1, 1), np.intp)
            if self._person is None or self._questions.traits.columns.empty
            else self._person[batch.groups]
        )
        found = self._questions.answers(person[:, None, None, :], line[:, :, None, None], other)
        if not np.isin(found[..., 1::2], (0, 1)).all():
            raise DataError("The `given` of a micro moment must be true or false, as in `given='income > 50'`.")
        given = found[..., 1::2] * self._covers[batch.groups][:, None, None, None, :]
        amount = np.where(given > 0, found[..., ::2], 0)
        if (bad := ~np.isfinite(amount).all(axis=(0, 1, 2, 3))).any():
            raise DataError(
                f"The micro moment `{self.moments[bad.argmax()].label}` is not finite for some choices. "
                "Add `given='buys'`."
            )
        local = self._by_market.position[self._kinds.codes]
        places = np.arange(kinds.rows.shape[1])[:, None]
        single, bundle = (
            1.0 * (of.gather(codes, -1)[:, None, :] == places)
            for of, codes in ((batch, local), (choices.listed, local[rows:]))
        )
        return SurveyAnswers(
            batch, single, bundle, *(np.broadcast_to(of, shape).reshape(-1, shape[-1]) for of in (given, amount))
        )

    def _chances(self, system: DemandSystem, piece: SurveyAnswers) -> Floats:
        choices = system.choices(piece.batch)
        inside = piece.single @ choices.single + (piece.bundle @ choices.bundle if piece.bundle.size else 0)
        first = np.concatenate([choices.weights[:, None, :] - inside.sum(axis=1, keepdims=True), inside], axis=1)
        if not self._questions.second.shape[1]:
            return first
        both = np.pad(system.second_choices(piece.batch, choices, piece.single), [(0, 0), (1, 0), (1, 0), (0, 0)])
        both[:, :, 0] = first - both.sum(axis=2)
        return both


class Surveys:
    """All of a model's micro moments, in the order given."""

    def __init__(self, moments: Any, family: Family) -> None:
        self.moments: list[Micro] = [moments] if isinstance(moments, Micro) else moments
        if not isinstance(self.moments, list | tuple) or not all(isinstance(of, Micro) for of in self.moments):
            raise DataError("`micro` takes a list of `br.Micro`, such as `[br.Micro('age', 0.78, 2000, 'buys')]`.")
        labels = pd.factorize(pd.Series([repr(moment.survey) for moment in self.moments]))[0]
        self._places = [np.flatnonzero(labels == k) for k in range(labels.max() + 1)]
        self._surveys = [Survey([self.moments[k] for k in places], family) for places in self._places]
        self.targets = np.array([moment.value for moment in self.moments], float)
        self._idle: dict[tuple[tuple[str, float], ...], Mask] = {}

    def means(self, system: DemandSystem, all_by_size: bool = False) -> Floats:
        found = np.empty(len(self.moments))
        for places, survey in zip(self._places, self._surveys):
            found[places] = survey.means(system, by_size=all_by_size)[0]
        return found

    def variance(self, system: DemandSystem) -> Floats:
        found = np.zeros((len(self.moments), len(self.moments)))
        for places, survey in zip(self._places, self._surveys):
            found[np.ix_(places, places)] = survey.means(system, with_variance=True)[1]
        return found

    def idle(self, search: WholeSearch, fixed: dict[str, float]) -> Mask:
        """The moments that no parameter moves, once mean utility has adjusted to give the observed shares again."""
        held = tuple(sorted((name, value) for name, value in fixed.items() if name in search.start))
        if held not in self._idle:
            try:
                self._idle[held] = self._stay_still(search, fixed)
            except BundleRegError:  # demand cannot be had there; if that lasts, the search will say so
                self._idle[held] = np.zeros(len(self.moments), bool)
        return self._idle[held]

    def _stay_still(self, search: WholeSearch, fixed: dict[str, float]) -> Mask:
        generator = np.random.default_rng(0)
        means = []
        is_free = ~search.start.index.isin(list(fixed))
        for nudge in NUDGES:
            params = search.holding(fixed) + is_free * nudge * search.scale * generator.uniform(0.5, 1, len(is_free))
            delta = search.delta(search.point(params, []).outcome, params)
            if not np.isfinite(delta).all():
                return np.zeros(len(self.moments), bool)
            system = search.system(params, delta)
            means.append(self.means(system))
        deviation = np.sqrt(np.diag(self.variance(system)) * [moment.n for moment in self.moments])
        return np.abs(means[1] - means[0]) < STILL * deviation

    def require_informative(self, system: DemandSystem) -> None:
        variance = self.variance(system)
        for k, moment in enumerate(self.moments):
            if np.isnan(variance[k, k]):
                raise DataError(
                    f"Nobody in the model meets the condition of the micro moment `{moment.label}`. Check it."
                )
            known = np.linalg.lstsq(variance[:k, :k], variance[:k, k])[0] @ variance[:k, k]
            if variance[k, k] - known <= 1e-9 * variance[k, k] + 1e-24:
                raise DataError(
                    f"The micro moment `{moment.label}` is the same for everyone, or follows from the others, as the "
                    "last of some shares that sum to one does. Leave it out."
                )
