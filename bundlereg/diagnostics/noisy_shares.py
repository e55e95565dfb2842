"""How much the sampling noise in the shares would add to intervals that take them as exact.

The question is answered again at the estimate, with each row's sales drawn from a gamma law round its count. For each
figure that gives

    ratio = (root mean square of its moves) / (its standard error from the parameters).

An interval that leaves the noise out covers 2 Phi(1.96 / sqrt(1 + ratio^2)) - 1 of the time. A total over many markets
has a small ratio even where each market's is large.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.families.drawn import Drawn
from bundlereg.families.interface import Family
from bundlereg.inference.spread import Answer, Figures, Question, Spread
from bundlereg.notes import silenced

#: At this ratio a 95% interval covers 91%.
LARGEST_RATIO = 0.6
#: The draws that measure a ratio near that limit, to within a fifth.
_MOST_DRAWS = 12
#: The draws stop early once a ratio as large as one is rejected at this level.
_LEVEL = 0.02
#: Noise below this part of a figure itself is of no consequence, however short the figure's interval.
_IMMATERIAL = 0.005
#: The ratio of a set of figures is this quantile of theirs: a quarter of them are worse.
_QUANTILE = 0.75
#: Counts that agree to so many decimals are equal but for rounding.
_COUNT_DECIMALS = 6


@dataclass(frozen=True)
class ShareNoise:
    """The ratio of a question's `totals`, and by title those of its `lesser` figures."""

    totals: float
    lesser: dict[str, float]

    @classmethod
    def measure(cls, question: Question, spread: Spread) -> "ShareNoise":
        from scipy import special

        generator = np.random.default_rng(0)
        economy = question.economy
        answers = []
        for count in range(1, _MOST_DRAWS + 1):
            with silenced():
                answers.append(question.at(Drawn(economy.params, shares=_resampled(economy.family, generator))))
            of_totals = _ratio(question.totals, answers, question, spread)
            # If the true ratio is one, count * ratio^2 is chi-square with `count` degrees of freedom.
            if count > 1 and special.chdtr(count, count * of_totals**2) < _LEVEL:
                break
        lesser = {title: _ratio(figures, answers, question, spread) for title, figures in question.lesser.items()}
        return cls(totals=of_totals, lesser=lesser)


def _resampled(family: Family, generator: np.random.Generator) -> Floats:
    """Other shares that as many consumers might have had. The outside good's sales are drawn too."""
    consumers = family.table.consumers
    rivals, outside_share = family.rivals()
    price = np.nan_to_num(family.table.price) if family.depends_on_price else np.zeros(len(consumers))
    sales = _gamma_draws(family.share * consumers, price, generator)
    outside_sales = _gamma_draws(outside_share * consumers[rivals.first], rivals.sum(price), generator)
    scale = (rivals.sum(family.share) + outside_share) / (rivals.sum(sales) + outside_sales)
    return sales * scale[rivals.codes]


def _gamma_draws(counts: Floats, tie_breaker: Floats, generator: np.random.Generator) -> Floats:
    """A draw round each count. They are made in order of size, so that the order of the rows changes no verdict."""
    order = np.lexsort([tie_breaker, counts.round(_COUNT_DECIMALS)])
    draws = np.empty(len(counts))
    draws[order] = generator.gamma(counts[order])
    return draws


def _ratio(figures: Figures, answers: list[Answer], question: Question, spread: Spread) -> float:
    centre = figures(question.centre)
    with np.errstate(all="ignore"):  # a figure that is zero or missing has no ratio
        noise = np.sqrt(np.mean([(figures(answer) - centre) ** 2 for answer in answers], axis=0))
        ratios = noise / np.hypot(spread.errors(figures), _IMMATERIAL * centre)
    ratios = ratios[np.isfinite(ratios) & (centre != 0)]
    return float(np.quantile(ratios, _QUANTILE)) if len(ratios) else 0.0
