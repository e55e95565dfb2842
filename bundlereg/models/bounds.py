"""The bound estimator of Gandhi, Lu and Shi (2023), for data in which some products sold nothing."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bundlereg.choices import BundleKind, CovType, FitMethod, GmmSteps, Integration, Listed, Missing, Progress, Zeros
from bundlereg.data.columns import as_list
from bundlereg.data.zeros import adjust, adjust_units
from bundlereg.errors import DataError, plain
from bundlereg.estimators.bounds.cells import CellChoice
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.bounds.setup import PAPERS_LOWER, PAPERS_UPPER, AddedSales
from bundlereg.families.bundles.choice_set import ChoiceSet
from bundlereg.families.bundles.family import BundleFamily
from bundlereg.families.bundles.tastes import TasteArguments
from bundlereg.families.interface import Family
from bundlereg.families.nested.family import NestedFamily, Nesting
from bundlereg.models.base import Model
from bundlereg.models.bundles import BundleLogit
from bundlereg.models.fitted import fit_method
from bundlereg.models.signature import checked_and_recorded, documented
from bundlereg.require import require_choice, require_count
from bundlereg.results.special.bounds import BoundResults, BundleBoundResults
from bundlereg.sample import Inputs


@documented(Model, BundleLogit)
class ZeroShareBounds(Model[BoundResults]):
    """Logit, nested, random-coefficient or bundle demand, from bounds on mean utility that hold at a zero share.

    Products that sell well have tight bounds and identify the parameters; the others do no harm. After estimation the
    model uses the shares that are expected given the counts, and intervals allow for their sampling error.

    Args:
        size: The column with the number of potential consumers. Required.
        nests: Nest terms as in `GNE`: partitions and `ordered(...)`.
        r_max: The finest cells cut each continuous instrument into 2 * `r_max` parts. By default they hold about
            50 rows; with product effects, they are made finer until the average product spans three.
        upper: The sales added in the upper bound, ln((sales + upper) / size). By default the paper's 2, or 1 if a
            regressor is instrumented: every cell then holds small sales, whose slack would flatten the estimate.
        lower: The same for the lower bound. `br.largest_lower` says how large it may be.
        shrink: The shares to use after estimation. By default, those expected given the counts, as after
            `zeros="counts"`. `True` draws each count towards the fitted model, with no allowance for a market's shock.
            `False` gives the paper's s + 1 / (size * products), which intervals take as exact.
        crossed: Whether each dummy has cubes of its own. If not, the cubes and the dummies are separate cells, as in
            the first two instrument sets of the paper's Table 6.
        cells: The columns that define the cells, beside the effects. By default those are all the exogenous regressors
            and instruments, and `size` where it varies widely. Name fewer to keep a control, such as a trend, out.
        jackknife: Take off the bias that many small cells give to an endogenous price or a nesting parameter, by the
            half-panel jackknife. It adds noise, so use it when the fit advises it.
    """

    _results = BoundResults
    _calibrates = False
    _why_not_joint = "the bounds give no exact utilities, and so no exact costs or choices. Use another model"

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        nests: str | list[str] | None = None,
        r_max: int | None = None,
        upper: float | None = None,
        lower: float = PAPERS_LOWER,
        shrink: bool | None = None,
        crossed: bool = True,
        cells: str | list[str] | None = None,
        jackknife: bool = False,
        bundles: BundleKind | Listed | None = None,
        category: str | None = None,
        max_size: int | None = None,
        synergy: str = "1",
        exclude: str | None = None,
        random: str | list[str] | None = None,
        lognormal: str | list[str] | None = None,
        correlated: bool = False,
        demographics: Mapping[str, str] | None = None,
        agents: Any = None,
        integration: Integration = "sobol",
        draws: int | None = None,
        seed: int = 0,
        rescale_weights: bool = True,
        market: str | list[str] = "market",
        product: str = "product",
        firm: str = "firm",
        price: str = "price",
        size: str | None = None,
        absorb: str | list[str] | None = None,
        missing: Missing = "drop",
        zeros: Zeros = "raise",
        weights: str | None = None,
        subset: Any = None,
    ) -> None:
        if size is None:
            raise DataError(
                "The bounds need the number of potential consumers in each market. Name its column with `size=`."
            )
        added = PAPERS_UPPER if upper is None else upper
        if not all(isinstance(value, Real) for value in (lower, added)) or not 0 < lower <= 0.5 <= added < np.inf:
            raise DataError(
                f"The bounds hold only if 0 < `lower` <= 0.5 <= `upper`, not with {plain(lower)!r} and "
                f"{plain(added)!r}."
            )
        if shrink is not None:
            require_choice("shrink", shrink, bool)
        require_choice("crossed", crossed, bool)
        require_choice("jackknife", jackknife, bool)
        self.nests = nests
        self.lower = float(lower)
        self.r_max = None if r_max is None else require_count("r_max", r_max, 1)
        if zeros != "raise":
            raise DataError("`ZeroShareBounds` keeps the zeros, so it takes no `zeros=`. That is for the other models.")
        bundled = any(given is not None for given in (bundles, category, max_size, exclude)) or synergy != "1"
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read(adjust_units if bundled else adjust)
        tastes = TasteArguments(
            random, lognormal, correlated, demographics, agents, integration, draws, seed, rescale_weights
        )
        family: Family
        most_units = 1  # of one product, that one consumer can buy
        has_demographics = bool(demographics) if isinstance(demographics, Mapping) else demographics is not None
        if bundled or has_demographics or any(as_list(random)) or any(as_list(lognormal)):
            if nests is not None:
                raise DataError(
                    "`nests` and random coefficients cannot be combined, nor `nests` and bundles. Choose one."
                )
            choices = ChoiceSet.read(bundles, category, max_size, exclude, observed) if bundled else None
            family = BundleFamily(observed, tastes, choices, synergy)
            most_units = family.bundles.counts.max() if len(family.bundles) else 1
            if upper is not None and upper < most_units / 2:
                raise DataError(
                    f"A bundle holds up to {most_units:g} units of one product, so sales come in lumps, and the upper "
                    f"bound holds only with `upper={most_units / 2:g}` or more."
                )
            if bundled:
                self._results = BundleBoundResults
        else:
            tastes.warn_of_unused(observed.notes)
            nesting = Nesting.none() if nests is None else Nesting.overlapping(nests, observed.table)
            family = NestedFamily(observed, nesting)
        sample = observed.sample(family)
        cell_choice = CellChoice.read(sample, cells, self.r_max, crossed)
        usual = AddedSales.usual(sample, most_units)
        self.upper = float(usual.upper if upper is None else upper)
        added_sales = usual._replace(lower=self.lower, upper=self.upper)
        self._adopt(Bounds(sample, family, cell_choice, added_sales, shrink, jackknife), {"upper": self.upper})

    @fit_method
    def fit(
        self,
        cov_type: CovType = "bootstrap",
        *,
        cluster: Any = None,
        method: FitMethod = None,
        steps: GmmSteps = 1,
        start: Any = None,
        starts: int = 1,
        fixed: Any = None,
        constrained: bool = False,
        center: bool = False,
        reweight_at_start: bool = False,
        small_sample: bool = True,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: Progress = "auto",
    ) -> BoundResults:
        """As `Model.fit`. The covariance comes from the bootstrap, or is skipped with `cov_type=None`."""
        if cov_type not in ("bootstrap", None) or steps != 1 or center or reweight_at_start or not small_sample:
            raise DataError(
                "The bound estimator has no weight matrix and no analytic covariance. Use `cov_type='bootstrap'` "
                "or None, without `steps`, `center`, `reweight_at_start` or `small_sample`."
            )
        return super().fit(
            cov_type,
            cluster=cluster,
            method=method,
            steps=steps,
            start=start,
            starts=starts,
            fixed=fixed,
            constrained=constrained,
            reps=reps,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
