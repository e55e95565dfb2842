"""The bound estimator of Gandhi, Lu and Shi (2023), for data in which some products sold nothing."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bundlereg.data.columns import as_list
from bundlereg.data.zeros import adjust
from bundlereg.errors import DataError, require_count
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.families.bundles.family import BundleFamily
from bundlereg.families.bundles.tastes import TasteArguments
from bundlereg.families.interface import Family
from bundlereg.families.nested.family import NestedFamily, Nesting
from bundlereg.models.base import Model
from bundlereg.models.bundles import BLP
from bundlereg.models.signature import public
from bundlereg.results.results import Results
from bundlereg.results.special.bounds import BoundResults
from bundlereg.sample import Inputs


@public(Model, BLP)
class ZeroShareBounds(Model):
    """Logit, nested or random-coefficient demand, estimated from bounds on mean utility that hold at a zero share.

    Products that sell well have tight bounds and identify the parameters; the others do no harm. After estimation the
    model uses the shares s + 1 / (size * products).

    Args:
        size: The column with the number of potential consumers. Required.
        nests: Nest terms as in `GNE`: partitions and `ordered(...)`.
        r_max: The finest cells cut each continuous instrument into 2 * `r_max` parts. By default they hold about
            50 rows; with product effects, they are made finer until the average product spans three.
        upper: The sales added in the upper bound, ln((sales + upper) / size).
        lower: The same for the lower bound. `br.largest_lower` says how large it may be.
    """

    _results = BoundResults

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        nests: str | list[str] | None = None,
        r_max: int | None = None,
        upper: float = 2,
        lower: float = 2**-52,
        random: str | list[str] | None = None,
        lognormal: str | list[str] | None = None,
        correlated: bool = False,
        demographics: Mapping[str, str] | None = None,
        agents: Any = None,
        integration: str = "sobol",
        draws: int | None = None,
        seed: int = 0,
        market: str | list[str] = "market",
        product: str = "product",
        firm: str = "firm",
        price: str = "price",
        size: str | None = None,
        absorb: str | list[str] | None = None,
        missing: str = "drop",
        zeros: str = "raise",
    ) -> None:
        if size is None:
            raise DataError(
                "The bounds need the number of potential consumers in each market. Name its column with `size=`."
            )
        if not all(isinstance(value, Real) for value in (lower, upper)) or not 0 < lower <= 0.5 <= upper < np.inf:
            raise DataError(f"The bounds hold only if 0 < `lower` <= 0.5 <= `upper`, not with {lower!r} and {upper!r}.")
        self.nests, self.upper, self.lower = nests, float(upper), float(lower)
        self.r_max = None if r_max is None else require_count("r_max", r_max, 1)
        if zeros != "raise":
            raise DataError("`ZeroShareBounds` keeps the zeros, so it takes no `zeros=`. That is for the other models.")
        observed = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros).read(adjust)
        family: Family
        shifted = bool(demographics) if isinstance(demographics, Mapping) else demographics is not None
        if shifted or any(as_list(random)):
            if nests is not None:
                raise DataError("`nests` and random coefficients cannot be combined. Choose one.")
            tastes = TasteArguments(random, lognormal, correlated, demographics, agents, integration, draws, seed)
            family = BundleFamily(observed, tastes)
        else:
            nesting = Nesting.none() if nests is None else Nesting.overlapping(nests, observed.table)
            family = NestedFamily(observed, nesting)
        self._adopt(Bounds(observed.sample(family), family, self.r_max, self.lower, self.upper))

    def fit(
        self,
        cov_type: str | None = "bootstrap",
        *,
        cluster: str | list[str] | None = None,
        steps: int | str = 1,
        start: Any = None,
        starts: int = 1,
        fixed: Any = None,
        constrained: bool = False,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool | str = "auto",
    ) -> Results:
        """As `Model.fit`. The covariance comes from the market bootstrap, or is skipped with `cov_type=None`."""
        if cov_type not in ("bootstrap", None) or steps != 1 or cluster is not None:
            raise DataError(
                "The bound estimator has no weight matrix and no analytic covariance. Use `cov_type='bootstrap'` "
                "or None, without `steps` or `cluster`."
            )
        given: dict[str, Any] = {"start": start, "starts": starts, "fixed": fixed, "reps": reps, "seed": seed}
        given |= {"cluster": cluster, "steps": steps, "constrained": constrained, "n_jobs": n_jobs}
        return super().fit(cov_type, progress=progress, **given)
