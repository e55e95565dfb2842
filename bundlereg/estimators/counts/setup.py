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
from bundlereg.sample import Sample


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
        kinds = _kinds(form.invert(form.neutral))

        regressors = [name for name in linear.names if name in design.names]
        exogenous = [name for name, flag in zip(regressors, linear.endogenous) if not flag]
        dropped, constant = (
            [name for name in design.names if (name in among) == wanted]
            for among, wanted in ((linear.shown, False), (fixed, True))
        )
        x = design.columns(regressors)
        sold = sample.share[design.used] > 0
        alive = _informative(sample.absorber, sold, x, design.columns(dropped))
        offsets = _offsets(sample.absorber, alive, x, kinds.codes[design.used])
        z = np.column_stack([design.columns(exogenous), offsets, design.columns(linear.instruments)])
        consumers = sample.table.consumers[design.used]
        weights = precisions(sample.share[design.used] * consumers, consumers, z, sample.absorber, alive)

        given = options.start | fixed
        free = np.array([name not in fixed for name in family.names], bool)
        theta = np.array([given.get(name, value) for name, value in zip(family.names, form.neutral)])
        constraints = None
        if options.constrained and family.names:
            constraints = family.constraints().given(~free, theta)
        known = design.columns(constant) @ np.array([fixed[name] for name in constant])
        included = len(exogenous) + offsets.shape[1]
        constraints = constraints if free.any() else None
        return cls(sample, family, linear, x, offsets, known, z, included, weights, theta, free, constraints)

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
        place = np.flatnonzero(sample.design.used)[chosen]
        sold = sample.share[place] > 0
        weights = absorber.weighted(self.weights[chosen] * _in_selling_levels(absorber, sold)).weights
        assert weights is not None
        absorber = Absorber(absorber.effects)
        z = np.sqrt(weights)[:, None] * absorber.weighted(weights).remove(np.array(self.z[chosen], order="F"))
        triangle = factor.triangular(z)
        kept = factor.independent(triangle, range(z.shape[1]), np.sqrt(weights @ self.z[chosen] ** 2))
        basis = factor.orthonormal(z, triangle, kept) if kept else z[:, :0]
        # With exact shares there is no sampling error to allow for.
        exact = are_exact(sample.table, sample.share)
        thinness = form.inverse_shares[place] / (np.inf if exact else sample.table.consumers[place, None])
        invert = partial(_invert, form, self.theta, self.free, place, thinness)
        parts = self.x[chosen], self.offsets[chosen], self.known[chosen], weights, basis
        return CountProblem(
            invert, sold, *parts, sum(k < self.included for k in kept), absorber, errors, self.constraints
        )

    def start(self, problem: CountProblem, given: dict[str, float]) -> Floats:
        """The coefficients of 2SLS in logs on the rows that sold, at the starting theta."""
        theta = self.theta[self.free]
        live = problem.sold * problem.weights
        inverted = problem.invert(theta)
        root = np.sqrt(live)[:, None]
        data = np.column_stack([self.z, self.x, inverted.delta - self.known])
        data = root * problem.absorber.weighted(live).remove(np.asfortranarray(data))
        z, x, y = np.split(factor.triangular(data), np.cumsum([self.z.shape[1], self.x.shape[1]]), axis=1)
        basis = np.linalg.qr(z)[0]
        scale = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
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


def _invert(form: CountForm, held: Floats, free: Mask, rows: Ints, thinness: Floats, values: Floats) -> Inverted:
    """Mean utility on some rows, less what the sampling error of its nests' totals adds to the mean of u.

    A total N of which the row's own sale is part raises that mean by a (1 + a) / 2N, where a is its power in u.
    """
    theta = held.copy()
    theta[free] = values
    found = form.invert(theta).take(rows)
    mu = form.to_nests @ (theta - form.neutral)
    own = found.own[:, None]
    first = thinness @ mu
    second = thinness @ mu**2
    excess = (first + second / found.own) / 2
    slopes = ((thinness * (1 + 2 * mu / own)) @ form.to_nests - second[:, None] * found.own_slopes / own**2) / 2
    return replace(
        found, delta=found.delta - excess, slopes=(found.slopes - slopes)[:, free], own_slopes=found.own_slopes[:, free]
    )


def _in_selling_levels(absorber: Absorber, sold: Mask) -> Mask:
    return np.logical_and.reduce([np.ones(len(sold), bool), *(of.any(sold)[of.codes] for of in absorber.effects)])


def _informative(absorber: Absorber, sold: Mask, x: Floats, dropped: Floats) -> Mask:
    """The rows that no effect or dummy can fit exactly by running to minus infinity.

    A regressor that is collinear on the rows that sold, but not on the others, is such a dummy.
    """
    alive = _in_selling_levels(absorber, sold)
    if dropped.size:
        net = absorber.weighted(1.0 * sold).remove(np.asfortranarray(np.column_stack([x, dropped])))
        kept, rest = np.split(net, [x.shape[1]], axis=1)
        rest = rest - kept @ np.linalg.lstsq(kept[sold], rest[sold])[0]
        alive &= sold | (np.abs(rest) <= 1e-6 * np.abs(dropped).max(axis=0)).all(axis=1)
    return alive


def _offsets(absorber: Absorber, alive: Mask, x: Floats, kind: Ints) -> Floats:
    """Dummies for the kinds of row after the first, as far as the regressors and effects do not span them."""
    if np.ptp(kind) == 0:
        return x[:, :0]
    dummies = (kind[:, None] == np.unique(kind)[1:]) * 1.0
    data = np.asfortranarray(np.column_stack([x, dummies]))
    lengths = np.linalg.norm(data, axis=0)
    triangle = factor.triangular(absorber.weighted(1.0 * alive).remove(data)[alive])
    kept = factor.independent(triangle, range(data.shape[1]), lengths)
    return dummies[:, [k - x.shape[1] for k in kept if k >= x.shape[1]]]
