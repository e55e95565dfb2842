"""One schedule of quantity discounts for each product, from all of its purchases. The method is ours.

Iaria and Wang (2022) price a pack at the mean that its buyers paid in the market. Few buy any one pack, so that mean is
noisy, and a ban takes the noise for discounts. Here each product has one regression over its purchases:

    ln(price per unit) = an effect of the shelf + d(size class) + error.

A *shelf* is the product in one market, or in one outlet there. A *size class* is a run of neighbouring numbers of
units. The first class has d = 0, so d is the log price per unit relative to a single unit's.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups

#: A size class needs so many purchases. Its discount then has about a fifth of the error of one purchase's price.
FEWEST_PURCHASES = 30
#: A product has at most so many classes beside the first. Each takes a column of the table of bundles.
MOST_DISCOUNTS = 8
#: Errors are clustered by market if each class is compared with others in so many markets. Fewer make them too small.
FEWEST_MARKETS = 15
#: Stands in for the variance of a discount where prices are exact.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True)
class Schedule:
    """One product's size classes, each from its `smallest` number of units up, and their `log_ratio` d.

    The error of d is `root @ shocks`, for independent standard normal shocks. Both have a row for each class.
    """

    smallest: Ints
    log_ratio: Floats
    root: Floats

    @classmethod
    def fit(cls, purchases: pd.DataFrame) -> "Schedule":
        """From the `market`, `shelf`, `units` and `log_price` of a product's purchases.

        Classes are joined until the purchases identify them. If even two are too many, the schedule is flat.
        """
        # Only a shelf from which different amounts were bought says anything of discounts.
        compared = purchases[purchases.groupby("shelf").units.transform("nunique") > 1]
        if len(compared):
            for most_classes in range(MOST_DISCOUNTS + 1, 1, -1):
                schedule = _regress(compared, _size_classes(compared.units.to_numpy(), most_classes))
                if schedule is not None:
                    return schedule
        return cls(smallest=np.ones(1, np.intp), log_ratio=np.zeros(1), root=np.zeros((1, 0)))

    def class_of(self, units: Ints) -> Ints:
        return _class_of(units, self.smallest)


def _class_of(units: Ints, smallest: Ints) -> Ints:
    return np.maximum(np.searchsorted(smallest, units, side="right") - 1, 0)


def _size_classes(units: Ints, most_classes: int) -> Ints:
    """The smallest number of units in each class.

    The smallest size stands alone, since all discounts are measured from it. Of the others, the rarest class joins its
    rarer neighbour, again and again. So a common size keeps a discount of its own.
    """
    sizes, counts = np.unique(units, return_counts=True)
    starts = sizes[1:].tolist()
    purchases = counts[1:].tolist()
    while len(starts) > 1 and (len(starts) >= most_classes or min(purchases) < FEWEST_PURCHASES):
        rarest = int(np.argmin(purchases))
        neighbours = [place for place in (rarest - 1, rarest + 1) if 0 <= place < len(starts)]
        later = max(rarest, min(neighbours, key=purchases.__getitem__))
        purchases[later - 1] += purchases[later]
        del starts[later], purchases[later]
    return np.array([sizes[0], *starts])


def _regress(purchases: pd.DataFrame, smallest: Ints) -> Schedule | None:
    """Least squares within shelves. None if a discount is not identified, or nothing is left to show its error."""
    shelves = Groups.of(purchases.shelf.to_numpy())
    markets = Groups.of(purchases.market.to_numpy())

    def within_shelves(values: Floats) -> Floats:
        return values - shelves.mean(values)[shelves.codes]

    classes = Groups(_class_of(purchases.units.to_numpy(), smallest), len(smallest))
    net_dummies = within_shelves(np.eye(classes.count)[classes.codes])
    x = net_dummies[:, 1:]
    y = within_shelves(purchases[["log_price"]].to_numpy())[:, 0]
    discounts = x.shape[1]
    degrees_of_freedom = len(y) - shelves.count - discounts
    if degrees_of_freedom < 1 or np.linalg.matrix_rank(x) < discounts:
        return None
    bread = np.linalg.inv(x.T @ x)
    log_ratio = bread @ (x.T @ y)
    residuals = y - x @ log_ratio

    # A promotion on one size moves all of its purchases in a market together, hence the clusters.
    markets_by_class = (markets.sum(np.abs(net_dummies)) > 0).sum(axis=0)
    if markets_by_class.min() >= FEWEST_MARKETS:
        influence = markets.sum(x * residuals[:, None]) @ bread
        # The error is influence' shocks. With influence = Q R, it is also R' shocks, which needs fewer of them.
        root = np.linalg.qr(influence).R.T * np.sqrt(markets.count / (markets.count - 1))
    else:
        root = np.linalg.cholesky(bread) * np.sqrt(residuals @ residuals / degrees_of_freedom)
    root = root * np.copysign(1, np.diag(root))  # the signs are then the same on every machine

    # Logs compare geometric means, and prices are arithmetic ones. Duan's smearing factor leads from one to the other.
    smearing = classes.mean(np.exp(residuals))
    log_ratio = _without_excess(log_ratio + np.log(smearing[1:] / smearing[0]), root)
    return Schedule(smallest, np.append(0, log_ratio), np.vstack([np.zeros(discounts), root]))


def _without_excess(log_ratio: Floats, root: Floats) -> Floats:
    """The k discounts d, scaled down by what their error adds to their size.

    A ban's effect grows with about the square of the discounts. With V their covariance, W = d' V^-1 d exceeds its true
    value by k on average. The factor sqrt(1 - k / W) removes that. It is all but one where the discounts are clear.
    """
    count = len(log_ratio)
    covariance = root @ root.T + _LEAST_VARIANCE * np.eye(count)
    wald = float(log_ratio @ np.linalg.solve(covariance, log_ratio))
    return log_ratio * np.sqrt(1 - count / max(wald, count))
