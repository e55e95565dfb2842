"""What the public classes share: the `fit` call, and simulation."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, cast

import pandas as pd
from typing_extensions import TypeVar

from bundlereg.choices import CovType, FitMethod, GameName, GmmSteps, Missing, Progress, Zeros
from bundlereg.data import spellings
from bundlereg.data.columns import as_frame
from bundlereg.data.roles import with_found_roles
from bundlereg.errors import DataError, counted
from bundlereg.estimators.interface import Estimator
from bundlereg.fitting import clusters
from bundlereg.fitting.fit import Fit
from bundlereg.fitting.settings import Settings
from bundlereg.memory import ExplainsMemory
from bundlereg.models import calibration
from bundlereg.models.fitted import Fitting, default_settings, fit_method, result_of
from bundlereg.models.signature import require_passed_on
from bundlereg.report.description import description
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary
from bundlereg.results.record import Call
from bundlereg.results.results import Results
from bundlereg.simulation import draft
from bundlereg.unused import warn_of_unused, warn_unused

#: The class of a model's results. `typing` has type variables with a default only from Python 3.13.
Fitted = TypeVar("Fitted", bound=Results, default=Results, covariant=True)


class Model(ExplainsMemory, ABC, Generic[Fitted]):
    """A demand family and an estimator for it, chosen for one formula and one table.

    Args:
        formula: The share, the regressors and the instruments, as in `share ~ price + x | z`. It is run as code.
        data: One row per market and product, in any order. It is never changed.
        market: The column, or list of columns, that identifies a market.
        product: The product column. It may be absent under this default name, as may `firm` and `price`.
        firm: The column of owners.
        price: The price column.
        size: The column with the number of potential consumers.
        absorb: Fixed effects: a column or a list. `"a:b"` is an interaction.
        missing: `"drop"` leaves an incomplete row out of the regression but in its market; `"raise"` refuses it.
        zeros: What to do with a zero share: `"raise"`, `"drop"` or `"laplace"`. In `Logit`, `NestedLogit`, `GNE` and
            `PONL`, `"counts"` keeps every row and estimates by count moments, for which it needs `size`.
        weights: A column of regression weights, inverse to the variance of xi, as Stata's `aweight`.
        subset: The rows to use: true or false by row, a column of those, or a condition such as `"year >= 1990"`. A
            market with none of them is left out. In any other the rest leave the regression, but count in the shares.
        budget: For constant expenditure: each market's total spending, outside good included, as a column or a number.
            The left side is then a share of it, and price enters as `log(price)`.
        supply: A cost equation to estimate jointly, such as `"log(cost) ~ x + w | z"`, where `cost` is the marginal
            cost of Bertrand pricing. `"cost ~ w | product | z"` absorbs effects. Its parameters are `supply[term]`.
        cost_floor: Costs are raised to this in that equation, so that they have a log.
        cost_unit: The amount of money that the first step's weight counts as one unit of utility, if `cost` is not in
            logs. By default it follows the data, so that the currency does not matter. PyBLP's is 1.
        micro: A list of `br.Micro`: means from surveys, for the model to match.
    """

    _results: type[Results] = Results  # `Fitted`, or a subclass of it, for use at run time
    _calibrates = True
    _why_not_joint = ""  # the reason why a model lacks `supply=` or `micro=`
    call: Call

    @abstractmethod
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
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
        """Choose a family and an estimator, and pass them to `_adopt`."""

    @classmethod
    def from_formula(cls, formula: str, data: Any, **arguments: Any) -> Self:
        """The same as calling the class, for statsmodels habits."""
        return cls(formula, data, **arguments)

    @classmethod
    def simulate(
        cls, formula: str, data: Any, *, params: Any, xi: Any = 0.0, cost: Any = None, seed: int = 0, **arguments: Any
    ) -> pd.DataFrame:
        """The data with the shares, and given `cost` the Bertrand prices, that this model produces.

        Args:
            formula: Its left side names the share column to write. Instruments are ignored.
            data: The products and their characteristics; also their prices, if `cost` is not given.
            params: A value for every parameter, by name.
            xi: Unobserved quality, with any fixed effects: a number, a column name or a series.
            cost: Marginal costs, in the same forms.
            seed: With `size=`, shares are those of a sample of that many consumers, drawn with this seed.
            arguments: The model's other arguments, and `sample=False` for exact shares in spite of `size=`. Those
                that only estimation uses, such as `weights`, `subset` and `micro`, may be passed and are ignored.
        """
        require_passed_on(cls.simulate, arguments, also=draft.NOT_PASSED_ON)
        return draft.simulate(cls._parts, formula, data, params, xi, cost, seed, arguments)

    @classmethod
    def calibrate(
        cls,
        formula: str,
        data: Any,
        *,
        margins: Any = None,
        diversions: Any = None,
        market_elasticity: float | None = None,
        game: GameName = "bertrand",
        fixed: Any = None,
        start: Any = None,
        **arguments: Any,
    ) -> Fitted:
        """A result whose parameters match known margins and diversions, with no regression. One market is enough.

        Its `targets` show how well each is met.

        Args:
            formula: The share and the price term, as in `share ~ price`.
            data: The products, with their shares, prices and firms.
            margins: A column of (price - cost) / price, missing where unknown.
            diversions: As in `{("a", "b"): 0.2}`, or a frame like `diversion_ratios`. Each is a mean over markets.
            market_elasticity: That of all units sold, when all prices rise by one proportion. If shares sum to one, it
                determines the outside good's, and `size` or `budget` is what they are shares of, here and in new data.
            game: `"bertrand"` or `"cournot"`. The result keeps it.
            fixed: Parameters to hold, by name.
            start: Starting values, by name.
            arguments: The model's other arguments.
        """
        if not cls._calibrates or arguments.keys() & {"supply", "micro"}:
            raise DataError("A calibration takes exact shares and its own targets: no bounds, `supply=` or `micro=`.")
        require_passed_on(cls.calibrate, arguments)
        given = {
            "margins": margins,
            "diversions": diversions,
            "market_elasticity": market_elasticity,
            "game": game,
            "fixed": fixed,
            "start": start,
        }
        data = as_frame(data)
        arguments = with_found_roles(formula, data, arguments)
        if "market" not in arguments and "market" not in data:
            data = data.assign(market=1)
        of_estimation = {name: arguments.pop(name, None) for name in ("weights", "lasso", "substitutes")}
        build = partial(cls._parts, **arguments)
        budget = arguments.get("budget")
        whole, notes = calibration.with_outside_good(build, formula, data, given, budget)
        model = cls(whole.formula, whole.data, **arguments | whole.arguments)
        model.notes += notes
        model.call = model.call.rescaling(whole.factors)
        reason = "a calibration only matches its targets, which count equally"
        warn_unused(model.notes, reason, **of_estimation)
        if model.internals.sample.observed.specification.instruments:
            warn_of_unused(model.notes, "The formula's instruments", reason, several=True)
        estimator, settings = calibration.prepare(model.internals, given)
        return result_of(model, Fit.run(estimator, settings, chosen=["start"]))

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters, as statsmodels calls them."""
        return self.internals.names

    def describe(
        self, *, keep: Any = None, drop: Any = None, digits: int | None = None, title: str | None = None
    ) -> Summary:
        """A table for a paper's data section. It prints, and has a summary's `as_latex()` and other forms.

        It counts the markets, products, firms and zeros, and gives the outside share. Each numeric column that the
        model reads has its mean, its range, and its spread in all, between products and within them, over the rows of
        the regression and without weights. The arguments are those of a fit's `summary`.
        """
        shown = Shown.read("Descriptive statistics", keep=keep, drop=drop, digits=digits, title=title)
        return description(self.internals.sample, self.internals.family, shown)

    @fit_method
    def fit(
        self,
        cov_type: CovType = "robust",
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
    ) -> Fitted:
        """Estimate the model.

        Args:
            cov_type: `"robust"` (HC0), `"HC1"`, `"nonrobust"`, `"bootstrap"`, or None to skip.
            cluster: One or two columns or series to cluster by, with Stata's small-sample factor. The bootstrap
                resamples these clusters, or else the markets. statsmodels' `cov_kwds={"groups": ...}` is the same.
            method: `"liml"` or `"fuller"` in place of 2SLS, which many weak instruments bias. They are for `Logit`,
                `NestedLogit`, `GNE` and `FIL`, and take one step.
            steps: 1 for 2SLS weighting, 2 for efficient GMM, or `"iterate"`.
            start: Starting values by name, for an estimator that iterates.
            starts: How many starts such an estimator tries: that one, and seeded random ones round it.
            fixed: Parameters to hold, by name.
            constrained: Keep the model's own parameters where demand agrees with utility maximisation.
            center: Centre the moments in the GMM weight, as PyBLP does.
            reweight_at_start: Compute the first step's weight at the starting values. Micro moments always do.
            small_sample: False leaves out the factor of clustered errors, as PyBLP does.
            reps: Bootstrap draws.
            seed: The seed of those draws. It gives the same result for any number of workers.
            n_jobs: Workers: threads for batches of markets, and joblib's processes for draws.
            progress: Whether to show a bar; by default, for long work in a terminal or notebook.
        """
        settings = Settings.read(
            self.exog_names,
            cov_type=cov_type,
            cluster=clusters.read(cluster, self.internals.sample),
            method=method,
            steps=steps,
            start=start,
            starts=starts,
            fixed=fixed,
            constrained=constrained,
            center=center,
            reweight_at_start=reweight_at_start,
            small_sample=small_sample,
            reps=reps,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        chosen = settings.differing_from(default_settings(type(self).fit))
        earlier = self.fitting.earlier
        if earlier is not None:
            chosen &= settings.differing_from(earlier)
            settings = replace(settings, start=earlier.start | settings.start, account=earlier.account)
        return result_of(self, Fit.run(self.internals, settings, chosen))

    def __repr__(self) -> str:
        table = self.internals.sample.table
        markets = counted(table.markets.groups.count, "market")
        return f"<{type(self).__name__} {self.formula!r}: {counted(len(table), 'row')} in {markets}; call .fit()>"

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in ("internals", "call", "fitting")]

    def _adopt(self, estimator: Estimator, chosen: Any = (), attributes: Any = ()) -> None:
        """Finish building a model round its estimator.

        A model that chose something from the data passes the `chosen` arguments that would repeat its choice, and the
        `attributes` that the choice set. `load` needs both.
        """
        observed = estimator.sample.observed
        arguments = dict(chosen)
        if observed.subset is not None:
            arguments["subset"] = observed.subset.argument
        self.call = Call(
            kind=type(self).__name__, formula=observed.formula, arguments=arguments, attributes=dict(attributes)
        )
        self.fitting = Fitting(cast(type[Fitted], self._results))
        self.internals = estimator
        self.formula = observed.formula
        self.notes = observed.notes
        self.endog_names = observed.specification.share
        self.own_names = estimator.family.names
        table = observed.table
        used = [*table.uncut.columns.used, *table.columns.used, table.roles.firm]
        spellings.report(table.columns, dict.fromkeys(used), self.notes)

    @classmethod
    def _parts(cls, formula: str, data: Any, **arguments: Any) -> Estimator:
        """The estimator of such a model, which holds its sample and its family."""
        return cls(formula, data, **arguments).internals
