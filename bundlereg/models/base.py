"""What all models share: reading the formula and data, the `fit` call, and simulation."""

import inspect
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self, TypedDict, get_args

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data import shares
from bundlereg.data.columns import Columns, as_frame, as_list
from bundlereg.data.table import Roles, Table
from bundlereg.demand.interface import DemandSystem, Goods
from bundlereg.errors import DataError, InvalidModelWarning, Notes, counted, require_choice, unknown
from bundlereg.estimation.absorb import Absorber
from bundlereg.formula import design, dialects
from bundlereg.formula.context import Context
from bundlereg.formula.design import Design
from bundlereg.formula.price import PriceColumns
from bundlereg.models import simulation
from bundlereg.models.assessment import with_bootstrap
from bundlereg.models.options import Options
from bundlereg.results.economy import Economy
from bundlereg.results.results import Results
from bundlereg.results.source import Estimate, Pricing, Resampler, Scene, sample_markets


class Common(TypedDict, total=False):
    """The keyword arguments of every model."""

    market: str | list[str]
    product: str
    firm: str
    price: str
    size: str | None
    absorb: str | list[str] | None
    missing: str
    zeros: str


def argument_names(kind: type, required: bool = False) -> list[str]:
    """The keyword arguments that a model class takes, or only those that it has no default for."""
    names: list[str] = []
    for parent in kind.__mro__[:-1]:
        for name, parameter in inspect.signature(parent.__init__).parameters.items():  # type: ignore[misc]
            if parameter.kind is parameter.KEYWORD_ONLY and (not required or parameter.default is parameter.empty):
                names.append(name)
            elif parameter.kind is parameter.VAR_KEYWORD and not required:
                names += [key for typed in get_args(parameter.annotation) for key in typed.__annotations__]
    return list(dict.fromkeys(names))


class Model(ABC):
    """A demand system plus an estimator.

    Args:
        formula: The share, the regressors and the instruments, as in `share ~ price + x | z`. It is run as code.
        data: One row per market and product, in any order. It is never changed.
        market: The column, or list of columns, that identifies a market.
        product: The product column. It may be absent under this default name, as may `firm` and `price`.
        firm: The column of owners.
        price: The price column.
        size: The column with the number of potential consumers.
        absorb: Fixed effects: a column or a list. `"a:b"` is an interaction.
        missing: `"drop"` leaves a row with a gap out of the regression but in its market; `"raise"` refuses it.
        zeros: What to do with a zero share: `"raise"`, `"drop"` or `"laplace"`.
    """

    _results: ClassVar[type[Results]] = Results
    #: The names of the model's own parameters, which follow the linear ones.
    own_names: tuple[str, ...] = ()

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
        missing: str = "drop",
        zeros: str = "raise",
        **others: Any,
    ) -> None:
        for name in others:
            raise DataError(f"In {type(self).__name__}: {unknown('argument', name, argument_names(type(self)))}")
        require_choice("missing", missing, ["drop", "raise"])
        require_choice("zeros", zeros, ["raise", "drop", "laplace"])
        self.formula, self.notes, self._context = formula, Notes(), Context()
        columns = Columns(as_frame(data) if isinstance(formula, str) else pd.DataFrame())
        specification = dialects.read(formula, price, columns.names, self.notes, as_list(absorb))
        self.endog_names = specification.share
        table = Table(columns, self._roles(Roles(tuple(as_list(market)), product, firm, price, size)))
        share = design.shares(specification.share, columns, self._context)
        shares.check_values(table, share, specification.share)
        self.table, self.share = self._treat_zeros(table, share, zeros)
        self._prepare()
        self.adopt(
            design.build(
                specification, self.table, self._context, self._neighbour_sums, self._eligible(), missing, self.notes
            )
        )

    @classmethod
    def sharing(cls, other: "Model", **arguments: Any) -> Self:
        """This model on the table and shares that `other` has read, with its own arguments given as attributes.

        It serves an estimator that borrows a demand system, and needs `adopt` before use.
        """
        model = object.__new__(cls)
        vars(model).update(
            {name: getattr(other, name) for name in ("formula", "notes", "_context", "table", "share")}, **arguments
        )
        model._prepare()
        return model

    def adopt(self, made: Design) -> None:
        """Take the regressors and instruments, and check them against the model's own arguments."""
        self.design = made
        if clash := set(self.own_names) & set(made.names):
            raise DataError(f"The regressor {clash.pop()!r} has the name of one of the model's parameters. Rename it.")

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
            arguments: The model's other arguments, and `sample=False` for exact shares in spite of `size=`.
        """
        return simulation.simulate(cls, formula, data, params, xi, cost, seed, arguments)

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters, as statsmodels calls them."""
        return [*self.design.names, *self.own_names]

    def fit(
        self,
        cov_type: str | None = "robust",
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
        """Estimate the model.

        Args:
            cov_type: `"robust"` (HC0), `"HC1"`, `"nonrobust"`, `"bootstrap"` (resamples markets), or None to skip.
            cluster: One or two columns to cluster by, with Stata's small-sample factor.
            steps: 1 for 2SLS weighting, 2 for efficient GMM, or `"iterate"`.
            start: Starting values by name, for an estimator that iterates.
            starts: How many starts such an estimator tries: that one, and seeded random ones round it.
            fixed: Parameters to hold, by name.
            constrained: Keep the model's own parameters where demand agrees with utility maximisation.
            reps: Bootstrap draws.
            seed: The seed of those draws. It gives the same result for any number of workers.
            n_jobs: Workers, through joblib.
            progress: Whether to show a bar; by default, for long work in a terminal or notebook.
        """
        given = {"cluster": cluster, "steps": steps, "start": start, "fixed": fixed, "constrained": constrained}
        given |= {"starts": starts, "reps": reps, "seed": seed, "n_jobs": n_jobs, "progress": progress}
        options = Options.read(self.table, self.design, self.exog_names, cov_type, **given)
        estimate = self._estimate(options, Notes(self.notes))
        self._review(estimate.params, estimate.notes)
        self._review_price(Economy(self, estimate.params, estimate.delta), estimate.notes)
        if options.cov_type == "bootstrap":
            estimate = with_bootstrap(estimate, self.resampler(estimate), len(sample_markets(self)), options)
        return self._results(self, estimate)

    def __repr__(self) -> str:
        markets = counted(self.table.markets.groups.count, "market")
        return f"<{type(self).__name__} {self.formula!r}: {counted(len(self.table), 'row')} in {markets}; call .fit()>"

    # What results ask of a model. `results.source.Source` describes each.

    @cached_property
    def absorber(self) -> Absorber:
        return Absorber([levels.groups for levels in self.design.effects.values()])

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        return [self.design.price_columns(self.table)]

    @property
    def structure_columns(self) -> tuple[str, ...]:
        return ()

    @abstractmethod
    def mean_utility(self, params: pd.Series) -> Floats: ...

    def dependent(self, delta: Floats) -> Floats:
        return delta

    @abstractmethod
    def demand(self, params: pd.Series, scene: Scene, pricing: Pricing | None = None) -> DemandSystem: ...

    @abstractmethod
    def require_well_defined(self, params: pd.Series, system: DemandSystem, markets: Ints) -> None: ...

    @abstractmethod
    def resampler(self, estimate: Estimate) -> Resampler: ...

    def full_iv(self, estimate: Estimate) -> Any:
        raise DataError(f"`iv` exists for models that are one linear regression, which {type(self).__name__} is not.")

    # What a model fills in.

    @abstractmethod
    def _prepare(self) -> None:
        """Check the shares against the model's limits, and read its own arguments against the table."""

    @abstractmethod
    def _estimate(self, options: Options, notes: Notes) -> Estimate: ...

    @abstractmethod
    def _review(self, params: pd.Series, notes: Notes) -> None:
        """Warn of own parameters outside the region where demand agrees with utility maximisation."""

    def _roles(self, roles: Roles) -> Roles:
        return roles

    def _eligible(self) -> Mask:
        """The rows that may enter the regression."""
        return np.ones(len(self.table), bool)

    def _neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        return {}

    def _sample(self, system: DemandSystem, prices: Floats, share: Floats, generator: np.random.Generator) -> Floats:
        """The shares of a sample of `size` consumers, whose expected shares at `prices` are `share`."""
        return simulation.sample_choices(self.table.audiences.groups, share, self.table.size, generator)

    def _products(self, scene: Scene, pricing: Pricing | None) -> Goods:
        """The goods of a model in which only single products have prices."""
        if pricing is not None:
            raise DataError(f"`pricing={pricing.kind!r}` concerns bundles, and this {type(self).__name__} has none.")
        return Goods.products(scene.table.markets.groups, scene.table.price, scene.price, scene.absent)

    def _treat_zeros(self, table: Table, share: Floats, zeros: str) -> tuple[Table, Floats]:
        zero = share == 0
        if zeros == "drop" and zero.any() and not zero.all():
            self.notes.warn(
                f"{counted(zero.sum(), 'row')} with a zero share were dropped. This keeps weak products only when they "
                "were lucky, which tends to bias the price coefficient towards zero. Try `ZeroShareBounds`."
            )
            return table.take(np.flatnonzero(~zero)), share[~zero]
        shares.refuse_unpriced_zeros(table, share)
        if zeros != "laplace":
            shares.refuse_zeros(table, share)
            return table, share
        smoothed = shares.laplace_shares(table, share)
        self.notes.warn(
            f"Shares were replaced by Laplace's (sales + 1) / (size + products + 1); {zero.sum():,} were zero. The log "
            "of a small share is then too high, so estimates are biased. Try `ZeroShareBounds`."
        )
        return table, smoothed

    def _review_price(self, economy: Economy, notes: Notes) -> None:
        params, terms, price = economy.params, self.design.price_columns(self.table), self.table.price
        if terms.names and terms.smooth:
            slope = terms.slopes_if_defined(price) @ params[list(terms.names)].to_numpy()
            if rising := (slope >= 0).sum():
                notes.warn(
                    f"Mean utility does not fall with price in {rising:,} of {counted(len(slope), 'row')}. Where "
                    f"demand slopes upward, costs and counterfactuals are not defined. Check the instruments for "
                    f"price.",
                    InvalidModelWarning,
                )
