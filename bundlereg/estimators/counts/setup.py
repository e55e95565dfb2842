"""A family's count moments on a sample, as a problem to solve."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.data.zeros import are_exact
from bundlereg.estimators import regression
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.countable import CountableFamily, CountForm
from bundlereg.families.interface import ShareTerms
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.nonlinear.counts import CountProblem, Inverted
from bundlereg.numerics.nonlinear.negative_binomial import precisions
from bundlereg.numerics.sampling.sales import CountResiduals
from bundlereg.sample import Sample

#: A residual below this part of its column is zero, but for rounding in the absorbed effects.
SPANNED = 1e-6


@dataclass(frozen=True)
class CountSetup:
    """Arrays are by row of the regression. `linear` is the regression in logs on the rows that sold.

    `z` has the `included` exogenous columns first. Rows of different own weight differ in the mean of u, which the
    `offsets` allow for. `theta` holds all of the family's parameters, of which some are `free`.
    """

    sample: Sample
    family: CountableFamily
    linear: Regression
    x: Floats
    offsets: Floats
    known: Floats
    z: Floats
    included: int
    weights: Floats
    theta: Floats
    free: Mask
    constraints: Constraints | None

    @classmethod
    def of(
        cls, sample: Sample, family: CountableFamily, form: CountForm, options: Options, linear: Regression
    ) -> "CountSetup":
        design = sample.design
        fixed = options.fixed
        regressors = [name for name in linear.names if name in design.names]
        exogenous = [name for name, flag in zip(regressors, linear.endogenous) if not flag]
        dropped = [name for name in design.names if name not in linear.shown]
        held = [name for name in design.names if name in fixed]

        x = design.columns(regressors)
        sold = sample.share[design.used] > 0
        informative = _informative(sample.absorber, sold, x, design.columns(dropped))
        kinds = _kinds(form.invert(form.neutral))
        offsets = _offsets(sample.absorber, informative, x, kinds.codes[design.used])
        z = np.column_stack([design.columns(exogenous), offsets, design.columns(linear.instruments)])
        consumers = sample.table.consumers[design.used]
        count = sample.share[design.used] * consumers

        given = options.start | fixed
        free = np.array([name not in fixed for name in family.names], bool)
        theta = np.array([given.get(name, value) for name, value in zip(family.names, form.neutral)])
        return cls(
            sample=sample,
            family=family,
            linear=linear,
            x=x,
            offsets=offsets,
            known=design.columns(held) @ np.array([fixed[name] for name in held]),
            z=z,
            included=len(exogenous) + offsets.shape[1],
            weights=precisions(count, consumers, z, sample.absorber, informative),
            theta=theta,
            free=free,
            constraints=family.free_constraints(fixed) if options.constrained else None,
        )

    @property
    def reported(self) -> Mask:
        """The problem's parameters that are not offsets."""
        return np.repeat([True, False, True], [self.x.shape[1], self.offsets.shape[1], self.free.sum()])

    def parameters(self) -> tuple[tuple[str, ...], Mask]:
        """The names of the problem's parameters, and which are endogenous."""
        names = iter(self.linear.names)
        endogenous = np.zeros(len(self.reported), bool)
        endogenous[self.reported] = self.linear.endogenous
        return tuple(next(names) if flag else f"offset {k}" for k, flag in enumerate(self.reported)), endogenous

    def problem(self, form: CountForm, errors: ErrorAssumption, rows: Ints | None = None) -> CountProblem:
        """The problem on all rows of the regression, or on the `rows` of a resample."""
        sample = self.sample
        chosen = slice(None) if rows is None else rows
        absorber = sample.absorber if rows is None else sample.absorber.take(rows)
        table_rows = np.flatnonzero(sample.design.used)[chosen]
        sold = sample.share[table_rows] > 0
        weights = absorber.weighted(self.weights[chosen] * _in_selling_levels(absorber, sold)).weights
        assert weights is not None
        absorber = Absorber(absorber.effects)  # the user's weights are in `weights` now

        z = self.z[chosen]
        net_z = np.sqrt(weights)[:, None] * absorber.weighted(weights).remove(np.array(z, order="F"))
        triangle = factor.triangular(net_z)
        kept = factor.independent(triangle, range(z.shape[1]), np.sqrt(weights @ z**2))
        basis = factor.orthonormal(net_z, triangle, kept) if kept else net_z[:, :0]

        # With exact shares there is no sampling error to allow for.
        consumers = np.inf if are_exact(sample.table, sample.share) else sample.table.consumers[table_rows, None]
        inverse_counts = form.inverse_shares[table_rows] / consumers
        return CountProblem(
            invert=partial(_invert, form, self.theta, self.free, table_rows, inverse_counts),
            sold=sold,
            x=self.x[chosen],
            offsets=self.offsets[chosen],
            known=self.known[chosen],
            weights=weights,
            basis=basis,
            included=sum(k < self.included for k in kept),
            absorber=absorber,
            errors=errors,
            constraints=self.constraints,
        )

    def residuals(self, form: CountForm, problem: CountProblem, params: Floats, bread: Floats) -> CountResiduals:
        """The solved problem, for the check of the variance of xi.

        A nest's total N has the power a = mu / w in u, and holds the row's own count. So its sampling error adds
        (2 a + a^2) / N to the variance of ln u.
        """
        sample = self.sample
        used = sample.design.used
        point = problem.at(params)
        theta = self.theta.copy()
        theta[self.free] = params[len(params) - self.free.sum() :]
        power = form.to_nests @ (theta - form.neutral) / point.inverted.own[:, None]
        consumers = np.where(are_exact(sample.table, sample.share), np.inf, sample.table.consumers[used])
        return CountResiduals(
            u=point.u,
            count=np.where(problem.sold, consumers, 0) * sample.share[used],
            from_nests=np.sum((2 * power + power**2) * form.inverse_shares[used], axis=1) / consumers,
            absorber=problem.absorber.weighted(problem.weights),
            basis=problem.basis,
            bread=dict(zip(self.parameters()[0], bread)),
        )

    def start(self, problem: CountProblem, given: dict[str, float]) -> Floats:
        """The coefficients of 2SLS in logs on the rows that sold, at the starting theta."""
        theta = self.theta[self.free]
        weights = problem.sold * problem.weights
        columns = np.column_stack([self.z, self.x, problem.invert(theta).delta - self.known])
        columns = np.sqrt(weights)[:, None] * problem.absorber.weighted(weights).remove(np.asfortranarray(columns))
        # The triangular factor has the same cross-products as the rows.
        z, x, y = np.split(factor.triangular(columns), np.cumsum([self.z.shape[1], self.x.shape[1]]), axis=1)
        basis = np.linalg.qr(z)[0]
        scale = np.maximum(np.linalg.norm(x, axis=0), np.finfo(float).tiny)
        beta = np.linalg.lstsq(basis.T @ x / scale, basis.T @ y[:, 0])[0] / scale
        beta = np.array([given.get(name, value) for name, value in zip(self.linear.names, beta)])
        return np.concatenate([beta, np.zeros(self.offsets.shape[1]), theta])


def in_logs(sample: Sample, family: CountableFamily, form: CountForm, options: Options) -> Regression:
    """The regression in logs on the rows that sold, with no nesting. It shows which terms and instruments can serve."""
    logit = form.invert(form.neutral)
    held = options.fixed | {name: 0.0 for name in family.names if name in options.fixed}
    terms = ShareTerms(family.names, logit.delta, -logit.slopes, -logit.own_slopes[_kinds(logit).first])
    sold = sample.within(sample.share > 0)
    if not set(family.names) <= set(options.fixed):
        # The share term of a row that sold nothing does not exist, so it cannot be its own instrument.
        sold = replace(sold, design=replace(sold.design, instrumented=True))
    return regression.prepare(sold, terms, held)


def _kinds(logit: Inverted) -> Groups:
    """The rows, grouped by how the family's parameters weigh their own log share."""
    everyone = np.zeros(len(logit.delta), np.intp)
    return Groups.of(*(pd.factorize(column)[0] for column in logit.own_slopes.T), everyone)


def _invert(
    form: CountForm, theta: Floats, free: Mask, rows: Ints, inverse_counts: Floats, free_values: Floats
) -> Inverted:
    """Mean utility on some rows, less what the sampling error of its nests' totals adds to the mean of u.

    A nest's total N has the power a = mu / w in u. The row's own sale is part of it, so to first order it raises the
    mean of u by the fraction a (1 + a) / 2N. In utility that is w times as much, and summed over the row's nests

        bias = (sum of mu / N + sum of mu^2 / (w N)) / 2.

    `inverse_counts` is 1 / N, by row and kind of nest.
    """
    theta = theta.copy()
    theta[free] = free_values
    inverted = form.invert(theta).take(rows)
    mu = form.to_nests @ (theta - form.neutral)
    own = inverted.own[:, None]
    of_squares = inverse_counts @ mu**2
    bias = (inverse_counts @ mu + of_squares / inverted.own) / 2
    through_mu = (inverse_counts * (1 + 2 * mu / own)) @ form.to_nests
    through_own_weight = -of_squares[:, None] * inverted.own_slopes / own**2
    bias_slopes = (through_mu + through_own_weight) / 2
    return Inverted(
        delta=inverted.delta - bias,
        slopes=(inverted.slopes - bias_slopes)[:, free],
        own=inverted.own,
        own_slopes=inverted.own_slopes[:, free],
    )


def _in_selling_levels(absorber: Absorber, sold: Mask) -> Mask:
    """The rows for which something sold in their level of every effect."""
    selling = np.ones(len(sold), bool)
    for effect in absorber.effects:
        selling &= effect.any(sold)[effect.codes]
    return selling


def _informative(absorber: Absorber, sold: Mask, x: Floats, dropped: Floats) -> Mask:
    """The rows that no effect or dummy can fit exactly by running to minus infinity.

    A regressor that is collinear on the rows that sold, but not on the others, is such a dummy.
    """
    informative = _in_selling_levels(absorber, sold)
    if dropped.size:
        net = absorber.weighted(1.0 * sold).remove(np.asfortranarray(np.column_stack([x, dropped])))
        net_x, net_dropped = np.split(net, [x.shape[1]], axis=1)
        residuals = net_dropped - net_x @ np.linalg.lstsq(net_x[sold], net_dropped[sold])[0]
        is_spanned = np.abs(residuals) <= SPANNED * np.abs(dropped).max(axis=0)
        informative &= sold | is_spanned.all(axis=1)
    return informative


def _offsets(absorber: Absorber, informative: Mask, x: Floats, kind: Ints) -> Floats:
    """Dummies for the kinds of row after the first, as far as the regressors and effects do not span them."""
    if np.ptp(kind) == 0:
        return x[:, :0]
    dummies = (kind[:, None] == np.unique(kind)[1:]).astype(float)
    columns = np.asfortranarray(np.column_stack([x, dummies]))
    lengths = np.linalg.norm(columns, axis=0)
    triangle = factor.triangular(absorber.weighted(1.0 * informative).remove(columns)[informative])
    kept = factor.independent(triangle, range(columns.shape[1]), lengths)
    return dummies[:, [k - x.shape[1] for k in kept if k >= x.shape[1]]]
