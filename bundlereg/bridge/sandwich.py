"""A fit row by row, as R's `sandwich` package reads one.

An estimate's error is about L Q'xi, where Q is a basis of the instruments and L says how the estimate moves with the
moments. R wants a symmetric bread, so that error is written

    (L L') P'xi,    P = Q L' (L L')^-1.

The bread is L L', and row i's estimating function is p_i xi_i. In 2SLS, P is the first stage's fitted regressors and
L L' is (P'P)^-1, as in `AER::ivreg`. For any other estimator the sandwich is still its own L S L', with L at the weight
that it used. All columns are net of absorbed effects, and a parameter that is held has none.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.errors import DataError, listing
from bundlereg.fitting import other_errors
from bundlereg.fitting.fit import Fit
from bundlereg.results.results import Results

_INSTEAD = "Use `vcov(fit, cluster = ~market)` or `with_errors` for other errors."


@dataclass(frozen=True)
class Scores:
    """P, xi and L L', for the free parameters with these `names`. The rows carry the root of their weights."""

    names: list[str]
    projected: Floats
    residuals: Floats
    bread: Floats

    @classmethod
    def of(cls, fit: Fit) -> "Scores":
        _require_moments_by_row(fit)
        estimate = other_errors.with_evidence(fit)
        if estimate.squared:
            raise DataError(
                f"{listing(estimate.squared)} is about zero, where the moments have no slope in it, so the estimate is "
                f"no sum over rows. Hold it with `fixed=`. {_INSTEAD}"
            )
        rows = estimate.evidence.stacked_rows or estimate.evidence.row_weights
        assert rows is not None and rows.residuals is not None
        names = [name for name in fit.estimate.params.index if name in rows.bread.index]
        if not names:
            raise DataError("Every parameter is fixed, so there is nothing to find errors for. Free at least one.")
        # With L' = q r, P is Q q r'^-1.
        q, r = np.linalg.qr(rows.bread.loc[names].to_numpy().T)
        return cls(names, rows.basis @ np.linalg.solve(r, q.T).T, rows.residuals, r.T @ r)


#: sandwich asks for the scores several times for one covariance.
_SCORES: WeakKeyDictionary[Results, Scores] = WeakKeyDictionary()


def estfun(res: Results) -> pd.DataFrame:
    scores = _scores(res)
    return _by_row(res, scores.projected * (scores.residuals * _mean_weight(res))[:, None], scores.names)


def bread(res: Results) -> pd.DataFrame:
    scores = _scores(res)
    return pd.DataFrame(scores.bread * res.nobs / _mean_weight(res), scores.names, scores.names)


def projected(res: Results) -> pd.DataFrame:
    """P, without the weights."""
    if res.internals.estimator.supply is not None:
        raise DataError("A joint fit has two equations, and so no one matrix of projected regressors.")
    scores = _scores(res)
    root_weights = res.internals.sample.absorber.scale(np.ones((res.nobs, 1)))
    return _by_row(res, scores.projected / root_weights, scores.names)


def regressors(res: Results) -> pd.DataFrame:
    """Demand's columns as they are in the data: the formula's, and any terms in the shares, such as a nest's."""
    design = res.internals.sample.design
    names = [name for name in design.names if name in res.params.index]
    columns = design.columns(names)
    if res.internals.estimator.is_linear:
        share_terms = res.internals.estimator.family.share_terms
        names += share_terms.names
        columns = np.column_stack([columns, share_terms.columns[design.used]])
    return _by_row(res, columns, names)


def instruments(res: Results) -> pd.DataFrame:
    """Demand's exogenous regressors, and the excluded instruments that were used."""
    design = res.internals.sample.design
    included = [name for name in design.exogenous_names if name in res.params.index]
    names = list(dict.fromkeys([*included, *res.instruments]))
    return _by_row(res, design.columns(names), names)


def leverage(res: Results) -> pd.Series:
    """How each row's fitted value moves with its left side: x_i' (P'X)^-1 p_i, and its part in an absorbed effect."""
    fit = res.internals
    scores = _scores(res)
    absorber = fit.sample.absorber
    if fit.estimator.is_joint or fit.sample.observed.counts or len(absorber.effects) > 1:
        raise DataError(
            "Hat values, which HC2 and HC3 need, exist for one regression with at most one absorbed effect. Ask for "
            "`type = 'HC1'` or `type = 'HC0'`."
        )
    linear = fit.estimator.linearisation(fit.estimate)
    x = linear.moments_at(linear.centre).x[:, [linear.names.index(name) for name in scores.names]]
    # The result is the same for any columns with the same spans, and orthonormal ones keep its digits.
    x = np.linalg.qr(x).Q
    p = np.linalg.qr(scores.projected).Q
    hat = np.sum(x @ np.linalg.inv(p.T @ x) * p, axis=1)
    weights = np.ones(res.nobs) if absorber.weights is None else absorber.weights
    for effect in absorber.effects:
        hat += weights / effect.sum(weights)[effect.codes]
    return _by_row(res, hat[:, None], ["hat"])["hat"]


def weights(res: Results) -> pd.Series | None:
    """The regression's weights as they were given."""
    sample = res.internals.sample
    if sample.observed.weights is None:
        return None
    return pd.Series(sample.table.columns.numbers(sample.observed.weights), sample.table.index)[sample.design.used]


def _require_moments_by_row(fit: Fit) -> None:
    fit.require_estimate("estimating functions")
    if not fit.estimator.has_analytic_errors:
        raise DataError(f"The bounds rest on moment inequalities, which have no estimating functions. {_INSTEAD}")
    if fit.estimate.matched.micro is not None:
        raise DataError(f"A survey's sampling error comes from no row, so sandwich would leave it out. {_INSTEAD}")


def _scores(res: Results) -> Scores:
    if res not in _SCORES:
        _SCORES[res] = Scores.of(res.internals)
    return _SCORES[res]


def _mean_weight(res: Results) -> float:
    """The fit divides the weights by their mean, and R does not."""
    given = weights(res)
    return 1.0 if given is None else float(given.mean())


def _by_row(res: Results, values: Floats, names: list[str]) -> pd.DataFrame:
    sample = res.internals.sample
    return pd.DataFrame(values, sample.table.index[sample.design.used], names)
