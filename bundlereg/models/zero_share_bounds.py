"""The bound estimator of Gandhi, Lu and Shi (2023), for data in which some products sold nothing."""

from functools import cached_property
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import shares
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import DataError, FormulaError, IdentificationWarning, Notes, require_count
from bundlereg.estimation import hypercubes
from bundlereg.estimation.hypercubes import Cells
from bundlereg.formula.price import PriceColumns
from bundlereg.models import bound_fit, tastes
from bundlereg.models.base import Model
from bundlereg.models.bundle_logit import BLP
from bundlereg.models.gne import GNE, Logit
from bundlereg.models.options import Options
from bundlereg.models.tastes import WithTastes
from bundlereg.results.bound_results import BoundResults
from bundlereg.results.economy import Economy
from bundlereg.results.results import Results
from bundlereg.results.source import Estimate, Pricing, Resampler, Scene


class ZeroShareBounds(Model):
    """Logit, nested or random-coefficient demand, estimated from bounds on mean utility that hold at a zero share.

    Products that sell well have tight bounds and identify the parameters; the others do no harm. After estimation the
    model uses the shares s + 1 / (size * products). It takes the arguments of `Model` and the taste arguments of `BLP`.

    Args:
        size: The column with the number of potential consumers. Required.
        nests: Nest terms as in `GNE`: partitions and `ordered(...)`.
        r_max: The finest cells cut each continuous instrument into 2 * `r_max` parts. By default they hold about
            50 rows.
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
        **arguments: Unpack[WithTastes],
    ) -> None:
        if arguments.get("size") is None:
            raise DataError(
                "The bounds need the number of potential consumers in each market. Name its column with `size=`."
            )
        if not all(isinstance(value, Real) for value in (lower, upper)) or not 0 < lower <= 0.5 <= upper < np.inf:
            raise DataError(f"The bounds hold only if 0 < `lower` <= 0.5 <= `upper`, not with {lower!r} and {upper!r}.")
        self.nests, self.upper, self.lower = nests, float(upper), float(lower)
        self.r_max = None if r_max is None else require_count("r_max", r_max, 1)
        self._taste_arguments, common = tastes.split_arguments(arguments)
        super().__init__(formula, data, **common)
        self.family.adopt(self.design)

    def fit(self, cov_type: str | None = "bootstrap", **options: Any) -> Results:
        """As `Model.fit`. The covariance comes from the market bootstrap, or is skipped with `cov_type=None`."""
        if cov_type not in ("bootstrap", None) or options.get("steps", 1) != 1 or options.get("cluster") is not None:
            raise DataError(
                "The bound estimator has no weight matrix and no analytic covariance. Use `cov_type='bootstrap'` "
                "or None, without `steps` or `cluster`."
            )
        return super().fit(cov_type, **options)

    @cached_property
    def cells(self) -> Cells:
        design, used = self.design, slice(None) if self.design.used.all() else self.design.used
        instruments = [column[used] for column, endogenous in zip(design.x.T, design.endogenous) if not endogenous]
        effects = [effect.codes for effect in self.absorber.effects]
        return hypercubes.cells(instruments + [column[used] for column in design.z.T], effects, design.nobs, self.r_max)

    def log_ratio_to_bound(self, added: float) -> Floats:
        """What equation 23 adds to the inverse demand at the adjusted shares, to give a bound."""
        assert self.table.size is not None
        return np.log((self.observed + added / self.table.size) / self.share)

    # Demand is that of the model with the same nests or tastes, at the adjusted shares.

    def mean_utility(self, params: pd.Series) -> Floats:
        return self.family.mean_utility(params)

    def demand(self, params: pd.Series, scene: Scene, pricing: Pricing | None = None) -> DemandSystem:
        return self.family.demand(params, scene, pricing)

    def require_well_defined(self, params: pd.Series, system: DemandSystem, markets: Ints) -> None:
        self.family.require_well_defined(params, system, markets)

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        return self.family.price_columns

    @property
    def structure_columns(self) -> tuple[str, ...]:
        return self.family.structure_columns

    def resampler(self, estimate: Estimate) -> Resampler:
        return bound_fit.resampler(self, estimate)

    def _treat_zeros(self, table: Table, share: Floats, zeros: str) -> tuple[Table, Floats]:
        if zeros != "raise":
            raise DataError("`ZeroShareBounds` keeps the zeros, so it takes no `zeros=`. That is for the other models.")
        shares.refuse_unpriced_zeros(table, share)
        markets, size = table.markets.groups, table.size
        assert size is not None
        shares.outside_share(table, markets.sum(share))
        if not share.any():
            raise DataError("Every share is zero, so the data bound utility from above only. Check the left side.")
        if (broken := np.abs(share * size - np.round(share * size)) > 0.01 + 1e-6 * share * size).any():
            self.notes.warn(
                f"Share times size is not a whole number in {table.columns.where(broken)}. The bounds assume that "
                f"shares count the purchases of `size` consumers."
            )
        self.observed = share
        return table, share + 1 / (size * markets.sizes[markets.codes])

    def _prepare(self) -> None:
        given = self._taste_arguments
        self.family: Logit | BLP
        if given.get("random") or given.get("demographics"):
            if self.nests is not None:
                raise DataError("`nests` and random coefficients cannot be combined. Choose one.")
            self.family = BLP.sharing(self, _taste_arguments=given)
        else:
            self.family = Logit.sharing(self) if self.nests is None else GNE.sharing(self, nests=self.nests)
            if len(self.family.nest_counts) > 1:
                raise FormulaError(
                    "The bounds need every product to have the same nesting parameters, which `each(...)` and "
                    "`member(...)` do not give. Use plain columns, or `ordered(...)`."
                )
        del self._taste_arguments
        self.own_names = self.family.own_names

    def _neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        return self.family._neighbour_sums(values)

    def _estimate(self, options: Options, notes: Notes) -> Estimate:
        if self.design.nobs < 5 * self.cells.finest:
            notes.warn(
                f"The finest cells hold {self.design.nobs / self.cells.finest:.1f} rows on average, too few for xi to "
                "average out. Use fewer instruments or absorbed effects, or a lower `r_max`.",
                IdentificationWarning,
            )
        return bound_fit.estimate(self, options, notes)

    def _review(self, params: pd.Series, notes: Notes) -> None:
        self.family._review(params, notes)

    def _review_price(self, economy: Economy, notes: Notes) -> None:
        self.family._review_price(economy, notes)
