"""A fitted model, and the results that derive from it: under other assumptions, at other parameters or refitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar, cast

import numpy as np

from bundlereg.choices import BootstrapKind, CovType, GameName, Progress
from bundlereg.errors import DataError
from bundlereg.families.drawn import Drawn
from bundlereg.files import archive
from bundlereg.fitting import clusters, other_errors
from bundlereg.fitting.fit import Fit
from bundlereg.fitting.intervals import Plan
from bundlereg.fitting.settings import Settings
from bundlereg.formula.instruments import Named
from bundlereg.notes import Notes
from bundlereg.parallel import Workers
from bundlereg.require import checked_keywords, parameter_values, require_choice, require_count
from bundlereg.results import record, sensitivity
from bundlereg.results.inference import Described
from bundlereg.results.resampled import Bootstrap, DeltaMethod, with_uncertainty
from bundlereg.results.statistic import Statistic, Texts
from bundlereg.results.supply import FittedSupply

if TYPE_CHECKING:
    from bundlereg.results.compare import Comparison

Refitted = TypeVar("Refitted", covariant=True)


class Unfitted(Described, Protocol[Refitted]):
    """A model, as a result hands it back."""

    def fit(self, *given: Any, **options: Any) -> Refitted: ...


@dataclass(frozen=True)
class Remodel:
    """The ways from a result back to its model."""

    #: Gives the model with other excluded instruments, and the settings that its fit starts from.
    with_instruments: Callable[[dict[str, Named], Settings], Unfitted[Any]]
    #: Refuses an argument that neither the model nor its `fit` takes.
    require_known: Callable[[Mapping[str, Any]], None]
    #: Makes a fit again, as a variant.
    refit: Callable[[Fit, sensitivity.Variant], "Results"]


class Results(FittedSupply):
    """What `fit()` returns. `save` stores it for later releases; a pickle serves one version only.

    Money totals are per potential consumer, times `size` when the model has one.
    """

    def __init__(self, model: Described, fit: Fit, remodel: Remodel, notes: Notes | None = None) -> None:
        """`notes` are given for a stored result. Any other starts from the fit's, and adds those on `assuming`."""
        super().__init__(model, fit)
        self._remodel = remodel
        if notes is not None:
            self.notes = notes
        elif not fit.is_draw:
            self._review_account()

    def save(self, path: Any) -> None:
        """Write the call, its tables and the estimates to a file that `br.load` opens in every later release."""
        archive.write(archive.to_bytes(self.record()), path)

    def record(self) -> dict[str, Any]:
        """What `save` writes, as plain values and tables."""
        return record.of(self.model.call, self.internals, self.notes)

    def assuming(
        self, conduct: float | None = None, ownership: Any = None, game: GameName | None = None, costs: Any = None
    ) -> Self:
        """The same estimates under another account of the observed prices.

        Costs, markups, screens and counterfactuals start from that account, and keep it unless told otherwise.
        What is not given stays as in this result. With no argument at all, the account starts again from Bertrand
        competition between separate firms, with recovered costs.

        Args:
            conduct: The weight that firms put on rivals' profit: 1 is a cartel.
            ownership: A frame of the weight that the row's firm puts on the column's profit. Others have `conduct`.
            game: `"bertrand"` if firms set prices, or `"cournot"` if they set quantities.
            costs: Observed marginal costs; missing ones are recovered. Their gap to the costs that prices imply is
                held fixed.
        """
        account = self._account.assuming(self._table, conduct, ownership, game, costs)
        fit = replace(self.internals, settings=replace(self.internals.settings, account=account))
        return type(self)(self.model, fit, self._remodel)

    @checked_keywords
    def with_errors(
        self,
        cov_type: CovType | EllipsisType = ...,
        *,
        cluster: Any = ...,
        small_sample: bool | EllipsisType = ...,
        reps: int | EllipsisType = ...,
        seed: int | EllipsisType = ...,
        n_jobs: int | EllipsisType = ...,
        progress: Progress | EllipsisType = ...,
    ) -> Self:
        """The same estimates with other errors, and the tests, checks and draws that go with those.

        The arguments are those of `fit`. What is not given stays as in this result, except that `"robust"`, `"HC1"` and
        `"nonrobust"` drop its clusters. A GMM weight stays too, so the estimates may differ from a new fit's.
        """
        arguments = {
            "cov_type": cov_type,
            "cluster": cluster,
            "small_sample": small_sample,
            "reps": reps,
            "seed": seed,
            "n_jobs": n_jobs,
            "progress": progress,
        }
        given = {name: value for name, value in arguments.items() if value is not ...}
        return type(self)(self.model, other_errors.with_errors(self.internals, given), self._remodel)

    def get_robustcov_results(self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: Any) -> Self:
        """statsmodels' spelling of `with_errors`, as in `get_robustcov_results("cluster", groups=data["market"])`."""
        other = self.with_errors(cov_type, **clusters.from_statsmodels(cov_kwds, {}))
        if use_t is not None and use_t != (other.internals.estimate.df_tests is not None):
            raise DataError(
                f"`use_t={use_t!r}` does not go with these errors: tests use t after `'HC1'`, `'nonrobust'` and "
                "clusters, and else the normal. Leave it out, or pass it to `t_test`."
            )
        return other

    def first_stage_table(self) -> "Comparison":
        """Each endogenous term's regression on the instruments, with the fit's errors, weights and effects.

        It has a column for each term, with the F of the excluded instruments beneath. Its `params`, `bse` and
        `statistics` hold the numbers, and `br.compare` sets it beside fits.
        """
        from bundlereg.results.compare import first_stage_table  # that module builds on this one

        return first_stage_table(self)

    def with_optimal_instruments(self) -> Unfitted[Self]:
        """A new model with approximate optimal instruments, whose `fit()` starts from this estimate and its settings.

        They are the derivatives of the errors in the parameters, at the prices and shares that are expected when the
        errors are zero. So they are valid only if the errors have mean zero given all of a market's instruments.
        """
        instruments = self.internals.estimator.optimal_instruments(self._estimate)
        return self._remodel.with_instruments(instruments, replace(self.internals.settings, start=dict(self.params)))

    def at(self, params: Any) -> Self:
        """The same result at other parameters, with the observed shares inverted again. It has no standard errors.

        `params` gives some of them by name, as in `{"price": -2}`, or all of them in order. The absorbed effects and xi
        take up whatever the change does to mean utility.
        """
        values = self.params
        if isinstance(params, list | tuple | np.ndarray) and np.shape(params) == values.shape:
            params = dict(zip(values.index, params))
        for name, value in parameter_values("params", params, list(values.index)).items():
            values[name] = value
        return type(self)(self.model, self.internals.given(values), self._remodel)

    def bootstrap(
        self,
        statistic: Callable[[Self], Any] | Texts,
        reps: int = 200,
        kind: BootstrapKind = "market",
        seed: int = 0,
        n_jobs: int = 1,
        progress: Progress = "auto",
    ) -> Bootstrap:
        """Draws, errors and intervals of any function of a result.

        `statistic` receives a result with drawn parameters and the original data, and returns a number, an array, a
        series or a frame. It may be text, as in `delta_method`. `kind="market"`, or `"resample"`, estimates all again
        on the fit's resampled clusters, which by default are the markets; `"parametric"` draws from the normal
        approximation.
        """
        require_choice("kind", kind, BootstrapKind)
        reps = require_count("reps", reps, 2)
        workers = Workers(n_jobs, progress)
        plan = Plan(fit=self.internals, kind=kind, purpose="statistic", workers=workers, reps=reps, seed=seed)
        read = Statistic.read(statistic, self)
        return cast(Bootstrap, with_uncertainty(read, read.question(self._economy, self._at_draw), plan))

    def delta_method(self, statistic: Callable[[Self], Any] | Texts) -> DeltaMethod | Bootstrap:
        """Errors and intervals of any function of a result, with no draws.

        `statistic` is a function, as in `bootstrap`, or text in the parameters' names, such as `"-hpwt / price"`, or a
        list or dictionary of texts. Where the method does not hold, the result is a `bootstrap`'s, and a note says why.
        """
        plan = Plan(fit=self.internals, kind="delta", purpose="statistic", workers=Workers(1, "auto"))
        read = Statistic.read(statistic, self)
        if not np.isfinite(read.estimate).any() or np.isinf(read.estimate).any():
            raise DataError("The statistic is missing or infinite at the estimate, and so has no standard error.")
        return with_uncertainty(read, read.question(self._economy, self._at_draw), plan)

    def sensitivity(
        self,
        statistic: Callable[[Self], Any] | Texts | None = None,
        *,
        market_size: Any = None,
        fixed: Mapping[str, Any] | None = None,
        variants: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> sensitivity.Sensitivity:
        """A frame with this fit, and a row for each variant of it, fitted again with the same options.

        Its last column, `note`, has a row's warnings, or the reason why it failed. Its `plot()` shows one column.

        Args:
            statistic: As in `delta_method`. By default, price's coefficients and `economics()`.
            market_size: Factors, as in `[0.5, 2]`. Each divides the shares, and multiplies any `size` or `budget`.
            fixed: Values at which to hold parameters, one at a time, as in `{"lambda": [0.5, 0.7, 0.9]}`.
            variants: By label, other arguments of the model or of `fit`, the formula and the data included, as in
                `{"Airport effects": {"absorb": ["carrier", "origin"]}}`.
        """
        by_label = sensitivity.variants_of(self.internals, market_size, fixed, variants)
        for variant in by_label.values():
            self._remodel.require_known(variant.changes)
        return sensitivity.table(self, statistic, by_label, partial(self._remodel.refit, self.internals))

    def _at_draw(self, drawn: Drawn) -> Self:
        return type(self)(self.model, self.internals.at(drawn), self._remodel)
