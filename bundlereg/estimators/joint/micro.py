"""Micro moments: means that a survey found, and the same means in the model.

A *cell* is a market, a consumer type, a first choice and, if the survey asks for it, a second choice. Let P be the
model's probability that a respondent falls in a cell, a the answer that she gives there, and d one if she meets the
moment's condition and zero otherwise. With sums over cells, the model's mean is

    m = sum(P d a) / sum(P d).

The survey's mean is a ratio of two sample means over its n respondents. By the delta method, two of its means have the
covariance

    sum(P u_1 u_2) / n,    u = d (a - m) / sum(P d).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.columns import factorize
from bundlereg.data.groups import Batch, Groups
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import BundleRegError, DataError
from bundlereg.families.interface import Family
from bundlereg.families.response import WholeSearch
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.survey import Questions
from bundlereg.require import require_choice, require_memory

#: To see which moments can move, they are compared at two points, up to these fractions of the parameters' scales from
#: the search's start. Neither is zero, because some moments have no slope at the start itself.
TRIAL_DISTANCES = (0.02, 0.05)
#: A mean that moves by less than this part of the answers' standard deviation has only the inversion's error.
NO_MOVEMENT = 1e-8
#: A moment follows from others if they explain all but this fraction of its variance, which is rounding error.
UNEXPLAINED_FRACTION = 1e-9
#: A variance below this is the rounding error of an answer that is the same for everyone.
NO_VARIANCE = 1e-24
#: The answers and the work on them take about so many numbers for each cell and moment.
ARRAYS_BY_CELL = 8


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
        if not _is_number(self.value) or not _is_number(self.n) or self.n < 2:
            raise DataError(f"The micro moment `{self.label}` needs a number as its `value`, and an `n` of 2 or more.")
        if self.by_size is not None:
            require_choice("by_size", self.by_size, bool)

    @property
    def label(self) -> str:
        return self.mean if self.given is None else f"{self.mean} | {self.given}"


@dataclass(frozen=True)
class SurveyAnswers:
    """The answers in every cell of a batch of markets. They do not depend on the parameters.

    Alternatives that no question tells apart are merged into one *kind*, which keeps the cells few. `product_kinds` is
    by market, kind and product, and is one where the product is of that kind. `bundle_kinds` is the same for bundles.

    `condition` is d, and `answer` is d a. Both are by cell and moment. The cells run through market, kind of first
    choice, kind of second choice and consumer type, with the outside good before the other kinds.
    """

    batch: Batch
    product_kinds: Floats
    bundle_kinds: Floats
    condition: Floats
    answer: Floats


class Survey:
    """Moments that were asked of the same people."""

    def __init__(self, moments: list[Micro], family: Family) -> None:
        table = family.table
        _require_one_survey(moments, table)
        self.moments = moments
        self._table = table
        self._by_size = bool(moments[0].by_size)

        agents = None
        self._agent_rows: Ints | None = None  # by market and consumer type, the row in `agents`
        members: Ints = np.zeros((0, 1), np.intp)  # by bundle, its products' rows
        if isinstance(family, SimulatedFamily):
            agents_and_rows = family.agents()
            if agents_and_rows is not None:
                agents, self._agent_rows = agents_and_rows
            members = family.bundle_members()

        texts = []
        for moment in moments:
            texts += [moment.mean, moment.given or "True"]
        self._questions = Questions.read(
            texts=texts,
            labels=[moment.label for moment in moments],
            table=table,
            agents=agents,
            members=members,
            context=family.observed.context,
            notes=family.observed.notes,
        )
        self._asks_second_choice = len(self._questions.second.columns) > 0

        # By market and moment, whether the moment covers the market.
        markets = np.arange(table.markets.groups.count)
        self._covers = np.column_stack([np.isin(markets, table.locate_markets(moment.markets)) for moment in moments])

        # The alternatives are the products and then the bundles. Those of one kind share a market, and the value of
        # every column that a question uses.
        market_of_alternative = np.append(table.markets.codes, table.markets.codes[members[:, 0]])
        value_codes = []
        for frame in (self._questions.first, self._questions.second):
            for _, column in frame.items():
                value_codes.append(factorize(column)[0][1:])  # the frames' first line is the outside good
        self._alternatives_by_kind = Groups.of(market_of_alternative, *value_codes)
        self._kinds_by_market = Groups(market_of_alternative[self._alternatives_by_kind.first], len(markets))
        self._answers: list[SurveyAnswers] = []  # for each batch of markets, worked out on first use

    def means(self, system: DemandSystem, by_size: bool = False) -> Floats:
        """The model's means m. `by_size` weighs markets by their size even if the survey does not."""
        masses = self._masses(system, by_size or self._by_size)
        answer_total, condition_total = self._totals(masses)
        with np.errstate(all="ignore"):  # NaN if nobody meets the condition
            return answer_total / condition_total

    def variance(self, system: DemandSystem) -> Floats:
        """The sampling covariance of the survey's means, if the model is true."""
        masses = self._masses(system, self._by_size)
        answer_total, condition_total = self._totals(masses)
        population = sum(mass.sum() for mass in masses)
        respondents = self.moments[0].n
        variance = np.zeros((len(self.moments), len(self.moments)))
        with np.errstate(all="ignore"):
            means = answer_total / condition_total
            condition_probability = condition_total / population
            for mass, answers in zip(masses, self._answers):
                probability = mass / population
                influence = (answers.answer - means * answers.condition) / condition_probability  # u
                variance += (influence.T * probability) @ influence / respondents
        return variance

    def _masses(self, system: DemandSystem, by_size: bool) -> list[Floats]:
        """For each batch, the mass of consumers in each cell. P is that mass over the total of all cells."""
        if not self._answers:
            covered = np.flatnonzero(self._covers.any(axis=1))
            self._answers = [self._tabulate(system, batch) for batch in system.batches(covered)]
        size = self._table.market_size
        market_weight = size if by_size else np.ones(len(size))
        masses: list[Floats] = []
        for answers in self._answers:
            markets = answers.batch.groups
            within_market = self._choice_probabilities(system, answers).reshape(len(markets), -1)
            masses.append((market_weight[markets, None] * within_market).ravel())
        return masses

    def _totals(self, masses: list[Floats]) -> tuple[Floats, Floats]:
        """By moment, the sums over cells of mass times d a, and of mass times d."""
        answer_total = np.zeros(len(self.moments))
        condition_total = np.zeros(len(self.moments))
        for mass, answers in zip(masses, self._answers):
            answer_total += mass @ answers.answer
            condition_total += mass @ answers.condition
        return answer_total, condition_total

    def _choice_probabilities(self, system: DemandSystem, answers: SurveyAnswers) -> Floats:
        """Each cell's probability within its market: by market, first choice, any second choice, and consumer type."""
        choices = system.choices(answers.batch)
        inside = answers.product_kinds @ choices.single
        if answers.bundle_kinds.size:
            inside = inside + answers.bundle_kinds @ choices.bundle
        outside = choices.weights[:, None, :] - inside.sum(axis=1, keepdims=True)
        first = np.concatenate([outside, inside], axis=1)
        if not self._asks_second_choice:
            return first

        both_inside = system.second_choices(answers.batch, choices, answers.product_kinds)
        both = np.pad(both_inside, [(0, 0), (1, 0), (1, 0), (0, 0)])  # room for the outside good, as either choice
        # Everyone else has the outside good as her second choice, including those who bought nothing.
        both[:, :, 0] = first - both.sum(axis=2)
        return both

    def _tabulate(self, system: DemandSystem, batch: Batch) -> SurveyAnswers:
        """Put the questions to every cell of a batch of markets."""
        kinds = self._kinds_by_market.batch(batch.groups)
        choices = system.choices(batch)

        # By market and kind, the line of the questions' frames that stands for it. Line 0 is the outside good.
        inside_lines = 1 + self._alternatives_by_kind.first[kinds.rows]
        lines = np.pad(inside_lines, [(0, 0), (1, 0)])
        # These three have the axes market, first choice, second choice and consumer type.
        first = lines[:, :, None, None]
        second: Ints = np.zeros((1, 1, 1, 1), np.intp)
        if self._asks_second_choice:
            second = lines[:, None, :, None]
        person: Ints = np.zeros((1, 1, 1, 1), np.intp)
        if self._agent_rows is not None and not self._questions.traits.columns.empty:
            person = self._agent_rows[batch.groups][:, None, None, :]

        consumer_types = choices.weights.shape[1]
        shape = (len(batch.groups), first.shape[1], second.shape[2], consumer_types, len(self.moments))
        floats = ARRAYS_BY_CELL * len(self._covers) * np.prod(shape[1:], dtype=float)  # for all markets
        require_memory(floats, "These micro moments", "Round the product columns that they use.")

        condition, answer = self._ask(batch, person, first, second)

        kind_in_market = self._kinds_by_market.position[self._alternatives_by_kind.codes]  # by alternative
        kind_of_bundle = kind_in_market[len(self._table) :]
        kind_count = kinds.rows.shape[1]
        return SurveyAnswers(
            batch=batch,
            product_kinds=_indicators(batch, kind_in_market, kind_count),
            bundle_kinds=_indicators(choices.listed, kind_of_bundle, kind_count),
            condition=np.broadcast_to(condition, shape).reshape(-1, len(self.moments)),
            answer=np.broadcast_to(answer, shape).reshape(-1, len(self.moments)),
        )

    def _ask(self, batch: Batch, person: Ints, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """d and d a, by market, first choice, second choice, consumer type and moment."""
        # On the last axis, each moment's `mean` is followed by its `given`.
        values = self._questions.answers(person, first, second)
        mean = values[..., 0::2]
        given = values[..., 1::2]
        if not np.isin(given, (0, 1)).all():
            raise DataError("The `given` of a micro moment must be true or false, as in `given='income > 50'`.")
        condition = given * self._covers[batch.groups][:, None, None, None, :]
        answer = np.where(condition > 0, mean, 0)
        is_not_finite = ~np.isfinite(answer).all(axis=(0, 1, 2, 3))
        if is_not_finite.any():
            raise DataError(
                f"The micro moment `{self.moments[is_not_finite.argmax()].label}` is not finite for some choices. "
                "Add `given='buys'`."
            )
        return condition, answer


class Surveys:
    """All of a model's micro moments, in the order given. Different surveys are independent samples."""

    def __init__(self, moments: Any, family: Family) -> None:
        self.moments: list[Micro] = [moments] if isinstance(moments, Micro) else moments
        if not isinstance(self.moments, list | tuple) or not all(isinstance(entry, Micro) for entry in self.moments):
            raise DataError("`micro` takes a list of `br.Micro`, such as `[br.Micro('age', 0.78, 2000, 'buys')]`.")
        survey_of_moment, labels = pd.factorize(pd.Series([repr(moment.survey) for moment in self.moments]))
        # For each survey, the places of its moments among all.
        self._places = [np.flatnonzero(survey_of_moment == survey) for survey in range(len(labels))]
        self._surveys = [Survey([self.moments[k] for k in places], family) for places in self._places]
        self.targets = np.array([moment.value for moment in self.moments], float)
        self._idle: dict[tuple[tuple[str, float], ...], Mask] = {}  # the answers of `idle`, by what was fixed

    def means(self, system: DemandSystem, all_by_size: bool = False) -> Floats:
        """The model's value of each moment."""
        means = np.empty(len(self.moments))
        for places, survey in zip(self._places, self._surveys):
            means[places] = survey.means(system, by_size=all_by_size)
        return means

    def variance(self, system: DemandSystem) -> Floats:
        """The sampling covariance of the `targets`."""
        variance = np.zeros((len(self.moments), len(self.moments)))
        for places, survey in zip(self._places, self._surveys):
            variance[np.ix_(places, places)] = survey.variance(system)
        return variance

    def require_informative(self, system: DemandSystem) -> None:
        """Refuse a moment that has no variance beyond what the earlier moments explain. It could not be weighted."""
        variance = self.variance(system)
        for k, moment in enumerate(self.moments):
            own_variance = variance[k, k]
            if np.isnan(own_variance):
                raise DataError(
                    f"Nobody in the model meets the condition of the micro moment `{moment.label}`. Check it."
                )
            covariances = variance[:k, k]
            coefficients = np.linalg.lstsq(variance[:k, :k], covariances)[0]
            unexplained = own_variance - coefficients @ covariances
            if unexplained <= UNEXPLAINED_FRACTION * own_variance + NO_VARIANCE:
                raise DataError(
                    f"The micro moment `{moment.label}` is the same for everyone, or follows from the others, as the "
                    "last of some shares that sum to one does. Leave it out."
                )

    def idle(self, search: WholeSearch, fixed: dict[str, float]) -> Mask:
        """The moments that no parameter moves, once mean utility has adjusted to give the observed shares again."""
        held = tuple(sorted((name, value) for name, value in fixed.items() if name in search.start))
        if held not in self._idle:
            try:
                self._idle[held] = self._do_not_move(search, fixed)
            except BundleRegError:  # demand is not defined there; if that lasts, the search will say so
                self._idle[held] = np.zeros(len(self.moments), bool)
        return self._idle[held]

    def _do_not_move(self, search: WholeSearch, fixed: dict[str, float]) -> Mask:
        """The moments that are the same at two trial values of the free parameters."""
        generator = np.random.default_rng(0)
        is_free = ~search.start.index.isin(list(fixed))
        trial_means = []
        for distance in TRIAL_DISTANCES:
            # Each parameter moves by its own random part of the distance, so that their effects do not cancel.
            part = generator.uniform(0.5, 1, len(is_free))
            params = search.holding(fixed) + np.where(is_free, distance * search.scale * part, 0)
            delta = search.delta(search.point(params, []).outcome, params)
            if not np.isfinite(delta).all():
                return np.zeros(len(self.moments), bool)
            system = search.system(params, delta)
            trial_means.append(self.means(system))
        respondents = [moment.n for moment in self.moments]
        deviation_of_answers = np.sqrt(np.diag(self.variance(system)) * respondents)
        return np.abs(trial_means[1] - trial_means[0]) < NO_MOVEMENT * deviation_of_answers


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.isfinite(value))


def _require_one_survey(moments: list[Micro], table: Table) -> None:
    """The moments of a survey must agree on how many people were asked, and on how they were drawn."""
    if len({moment.n for moment in moments}) > 1:
        raise DataError(
            "The micro moments of one survey differ in `n`, which counts all who were asked. Give each survey its "
            "own label in `survey=`."
        )
    if len({bool(moment.by_size) for moment in moments}) > 1:
        raise DataError(
            "The micro moments of one survey differ in `by_size`, which says how its people were drawn. Give all "
            "the same, or give each survey its own label in `survey=`."
        )
    if moments[0].by_size and table.size is None:
        raise DataError("`by_size=True` needs each market's number of consumers. Name that column with `size=`.")


def _indicators(alternatives: Batch, kind: Ints, kind_count: int) -> Floats:
    """By market, kind and alternative: one if the alternative is of that kind. Padding is of no kind."""
    stacked_kind = alternatives.gather(kind, fill=-1)
    return (stacked_kind[:, None, :] == np.arange(kind_count)[:, None]).astype(float)
