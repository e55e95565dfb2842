"""What each method for sparse sales cannot bear, measured on one fit.

A measure counts only if it is beyond chance and large enough to matter.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.data.zeros import are_exact
from bundlereg.diagnostics.sparse.forecast import SalesForecast
from bundlereg.diagnostics.sparse.large_sales import LargeSales
from bundlereg.diagnostics.sparse.simulation import SimulatedBounds
from bundlereg.errors import BundleRegError
from bundlereg.estimators import regression
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.notes import NotMade, silenced
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.sampling import bootstrap, sales
from bundlereg.numerics.sampling.bootstrap import Draws
from bundlereg.numerics.sampling.sales import Lumps, Measured
from bundlereg.parallel import SERIAL
from bundlereg.sample import Sample

#: A bias of this many standard errors takes a 95% interval's coverage down to 91%.
TOLERATED_MOVE = 0.6
#: The level of each test. It is low, since several checks share a budget of 5% for false alarms.
LEVEL = 0.002
#: The measures are approximations, so a bias under this part of a price coefficient is never reported.
NEGLIGIBLE_PART = 0.01
#: The same for a nesting parameter, which has no units.
NEGLIGIBLE_NESTING = 0.01
#: Lumps must exceed what is allowed for by this factor. It is about that of one buyer in four taking two units.
MATERIAL_LUMP = 1.35
#: The cautious measure of the lumps must agree by this many of its larger standard errors.
CONFIRMED = 1.3
#: Lumps bias the log of the sales by about half of one over the number of buyers. From this many, that is harmless.
MANY_BUYERS = 50
#: So many units are that many buyers at twenty units each. Larger lumps would be a misfit of the forecast.
MANY_UNITS = 1000
#: Lumps matter if over this part of the rows have fewer. It is a round number.
FEW_ROWS = 0.05
#: The simulation of the slack makes draws in batches, until the verdict is clear or it has made the most.
DRAWS_IN_A_BATCH = 5
MOST_DRAWS = 40
#: A simulated mean is clear of a threshold at this many of its standard errors.
CLEAR = 2.5
#: A bias from many cells matters from this part of the parameter, even where the standard error hides it.
LARGE_PART = 0.05
#: The jackknife falls short if it leaves this part of the cells' bias, as it does once a fifth of their variation is
#: noise. The formula overstates what is left below that, so the part was set by simulation.
JACKKNIFE_LEAVES = 0.35
#: What it leaves matters from this part of the parameter, however large the standard error that it has brought.
MATERIAL_PART = 0.03
#: Products' slopes differ if their standard deviation, less what noise adds, is this part of their mean size.
SLOPES_DIFFER = 0.1
#: Bounds on mean utility that are further apart than this leave a share open by a factor of e, and say little.
WIDEST_USEFUL_BOUNDS = 1
#: So many rows are ample to tell a continuous regressor from a dummy.
ROWS_TO_TELL_DUMMIES = 2000


class Bias(NamedTuple):
    """How far the parameter with this `name` is off, in its own units and in the fit's standard errors."""

    name: str
    size: float
    in_errors: float


@dataclass(frozen=True)
class SparseFit:
    """An estimate by the bounds or by count moments. The bounds' standard errors come from their `draws`."""

    estimator: Estimator
    estimate: Estimate
    draws: Draws | None = None

    @cached_property
    def forecast(self) -> SalesForecast:
        return SalesForecast.of(self.estimator.sample)

    @cached_property
    def errors(self) -> ErrorAssumption:
        return replace(self.estimator.analytic_errors(self.estimate.options), kind="robust")

    def errors_on(self, sample: Sample) -> ErrorAssumption:
        """The same assumption on a sample that keeps some of the fit's rows."""
        kept = sample.design.used[self.estimator.sample.design.used]
        return replace(self.errors, clusters=tuple(Groups.of(way.codes[kept]) for way in self.errors.clusters))

    @cached_property
    def judged(self) -> list[str]:
        """The free price terms, or if there are none the continuous regressors, and the free nesting parameters."""
        design = self.estimator.sample.design
        first_rows = design.x[:ROWS_TO_TELL_DUMMIES]
        continuous = (name for name, column in zip(design.names, first_rows.T) if len(np.unique(column)) > 2)
        nesting = [name for name in self.estimator.family.names if name not in self.searched.index]
        names = [*(design.regressors.price_names or continuous), *nesting]
        return [name for name in names if name in self.estimate.params and name not in self.estimate.fixed]

    @cached_property
    def searched(self) -> pd.Series:
        """The scale of each parameter that the bounds search over: random coefficients and synergies."""
        estimator = self.estimator
        if not isinstance(estimator, Bounds):
            return pd.Series([], dtype=float)
        return regression.search_of(estimator.sample, estimator.family, self.estimate.options.fixed).scale

    @cached_property
    def influences(self) -> dict[str, Floats]:
        """For count moments, each row's part in the error of each judged parameter."""
        counts = self.estimate.evidence.counts
        assert counts is not None
        return {name: counts.influence(name) for name in self.judged}

    def standard_error(self, name: str) -> float:
        if self.draws is None:
            return sales.error_of_total(self.influences[name], self.errors)
        return float(np.nanstd(self._drawn(name), ddof=1))

    def _drawn(self, name: str) -> Floats:
        assert self.draws is not None
        return np.array(self.draws.values)[:, self.estimate.params.index.get_loc(name)]

    # What counts.

    def critical_value(self, tests: int = 1) -> float:
        """Student's, with Bonferroni's allowance for several tests."""
        from scipy.special import stdtrit

        rows = self.estimator.sample.design.nobs
        independent = [rows, *(way.effective_count for way in self.errors.clusters)]
        if self.draws is not None:
            independent.append(len(self.draws.values))
        return float(stdtrit(max(min(independent) - 1, 1), 1 - LEVEL / (2 * tests)))

    def tolerance(self, name: str) -> float:
        """The largest bias that does not matter."""
        return max(TOLERATED_MOVE * self.standard_error(name), self._negligible(name))

    def _negligible(self, name: str) -> float:
        is_nesting = name in self.estimator.family.names
        return NEGLIGIBLE_NESTING if is_nesting else NEGLIGIBLE_PART * abs(self.estimate.params[name])

    def worst(self, biases: dict[str, Measured]) -> Bias | None:
        """The largest of the biases that are beyond chance and matter."""
        critical = self.critical_value(max(len(biases), 1))
        return self._largest(
            self._bias(name, bias.value)
            for name, bias in biases.items()
            if abs(bias.value) > critical * bias.error and abs(bias.value) > self.tolerance(name)
        )

    @staticmethod
    def _largest(biases: Iterable[Bias]) -> Bias | None:
        return max(biases, key=lambda bias: bias.in_errors, default=None)

    def _bias(self, name: str, size: float) -> Bias:
        error = self.standard_error(name)
        return Bias(name, size, abs(size) / error if error > 0 else np.inf)

    # Lumps.

    @cached_property
    def lumps(self) -> Lumps | NotMade:
        sample = self.estimator.sample
        if are_exact(sample.table, sample.observed.recorded):
            return NotMade("The shares are not counts.")
        forecast = self.forecast
        if np.mean(forecast.mean < MANY_UNITS) <= FEW_ROWS:
            return NotMade("Sales are too large for lumps to matter.")
        lumps = sales.lumps(
            forecast.count, forecast.mean, forecast.dispersion, forecast.z, forecast.effects, self.errors
        )
        return NotMade("Expected sales vary too little to tell.") if lumps is None else lumps

    def has_lumps_over(self, allowed: float) -> bool:
        """Whether sales come in larger lumps than that, in rows with so few buyers that it matters."""
        if isinstance(self.lumps, NotMade):
            return False
        size, cautious = self.lumps
        is_clear = size.value - allowed > self.critical_value() * size.error
        is_confirmed = cautious.value - allowed > CONFIRMED * cautious.error
        has_few_buyers = np.mean(self.forecast.mean < MANY_BUYERS * size.value) > FEW_ROWS
        return bool(size.value > MATERIAL_LUMP * allowed and is_clear and is_confirmed and has_few_buyers)

    @cached_property
    def lump(self) -> float:
        """The lump that the other measures allow for: one, unless the data say otherwise."""
        return self.lumps.size.value if isinstance(self.lumps, Lumps) and self.has_lumps_over(1) else 1.0

    @property
    def breaks_the_upper_bound(self) -> bool:
        """Whether the lumps exceed the sales that the upper bound adds, and the largest bundle of one product."""
        added_sales = self._bounds.added_sales
        return self.has_lumps_over(max(added_sales.upper, 2 * added_sales.tightest))

    # A variance of xi that moves.

    @cached_property
    def variance_biases(self) -> dict[str, Measured]:
        counts = self.estimate.evidence.counts
        assert counts is not None
        return counts.bias_from_variance(self.judged, self.lump, self.errors)

    # The rows that sell well.

    @cached_property
    def large_sales(self) -> LargeSales | NotMade:
        family = self.estimator.family
        params = self.estimate.params
        if not self.estimate.converged:
            return NotMade("The fit did not converge.")
        if self.estimate.options.constrained and self.searched.empty and family.names:
            if family.constraints().binding(params[list(family.names)].to_numpy()).any():
                return NotMade("A constraint binds, which 2SLS would not obey.")
        try:
            with silenced():
                return LargeSales.of(self.estimator, self.estimate, self.forecast, self.lump, self.searched)
        except BundleRegError as error:
            return NotMade(f"There is no 2SLS to compare with. {error}")

    @cached_property
    def gaps(self) -> dict[str, Measured]:
        """The estimate less 2SLS on the large rows. The two share their data, and the error allows for that."""
        large = self.large_sales
        if isinstance(large, NotMade):
            return {}
        names = [name for name in self.judged if name in large.params]
        if not names:
            return {}
        if self.draws is None:
            errors = [
                sales.error_of_total(self.influences[name] - large.influence(name), self.errors) for name in names
            ]
        else:
            errors = self._errors_of_gaps(large, names)
        small_sample = np.sqrt(large.sample.design.nobs / large.free_rows)
        return {
            name: Measured(self.estimate.params[name] - large.params[name], small_sample * error)
            for name, error in zip(names, errors)
        }

    def _errors_of_gaps(self, large: LargeSales, names: list[str]) -> list[float]:
        """From the bootstrap's own resamples, on which 2SLS moves by the sum of the drawn rows' influences."""
        assert self.draws is not None
        options = self.estimate.options
        clusters = self.estimator.clusters(options)
        by_cell = clusters.cells.sum(np.column_stack([large.influence(name) for name in names]))
        again = bootstrap.run(
            lambda generator: clusters.counts(generator) @ by_cell, options.reps, options.seed, SERIAL
        )
        moves = np.array(again.values)[self.draws.succeeded]

        held = list(large.xi_slopes)
        drawn_held = np.array([self._drawn(name) for name in held]).reshape(len(held), len(moves))
        return [
            float(np.nanstd(self._drawn(name) - move - large.response(name, held) @ drawn_held, ddof=1))
            for name, move in zip(names, moves.T)
        ]

    def on_large_rows(self, name: str) -> float | None:
        """The same method's estimate on the large rows alone, if it has one."""
        large = self.large_sales
        assert isinstance(large, LargeSales)
        if large.chosen.all():
            return float(self.estimate.params[name])
        options = replace(self.estimate.options.assuming(large.errors), start=dict(self.estimate.params), starts=1)
        try:
            with silenced():
                return float(self.estimator.on(large.sample).again(options).params[name])
        except BundleRegError:
            return None

    def variance_bias_on_large_rows(self, name: str) -> Bias | None:
        """The bias that count moments have there, or would have. Logs measure it more sharply than counts do."""
        large = self.large_sales
        assert isinstance(large, LargeSales)
        own_weight = self.estimator.family.own_weight(self.estimate.params)
        return self.worst({name: large.bias_from_variance(name, own_weight, self.lump)})

    @cached_property
    def differing_slopes(self) -> tuple[str, Floats] | None:
        """The one price term and its coefficient for each product on the large rows, if those differ."""
        from scipy.special import chdtri

        large = self.large_sales
        sample = self.estimator.sample
        terms = sample.design.regressors.price_names
        if isinstance(large, NotMade) or len(terms) != 1 or terms[0] not in large.params:
            return None
        if not sample.table.has_products:
            return None
        slopes, errors = large.slopes_by_product(terms[0])
        if len(slopes) < 2 or not errors.all():
            return None
        precision = errors**-2.0
        mean = np.average(slopes, weights=precision)
        statistic = precision @ (slopes - mean) ** 2
        # Without differences the statistic is chi-squared. Each unit of their variance adds about the precisions' sum.
        variance = (statistic - (len(slopes) - 1)) / precision.sum()
        differ = statistic > chdtri(len(slopes) - 1, LEVEL) and variance > (SLOPES_DIFFER * mean) ** 2
        return (terms[0], slopes) if differ else None

    # The bounds' slack and their cells. These raise an error if a criterion has no minimum.

    @property
    def _bounds(self) -> Bounds:
        assert isinstance(self.estimator, Bounds)
        return self.estimator

    @property
    def has_tight_cell(self) -> bool:
        return self.estimate.evidence.figures["narrowest_bounds"] <= WIDEST_USEFUL_BOUNDS

    def _simulation(self) -> SimulatedBounds:
        return SimulatedBounds(self._bounds, self.estimate, self.forecast, self.lump, self.judged)

    @cached_property
    def slack_biases(self) -> dict[str, Measured]:
        """Each with the error of its simulation."""
        simulation = self._simulation()
        tolerances = np.array([self.tolerance(name) for name in simulation.names])
        draws: list[Floats] = []
        while True:
            draws += [simulation.error_from_slack() for _ in range(DRAWS_IN_A_BATCH)]
            bias = np.mean(draws, axis=0)
            error = np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))
            is_clear = np.abs(np.abs(bias) - tolerances) > CLEAR * error
            if is_clear.all() or len(draws) >= MOST_DRAWS:
                return {name: Measured(*pair) for name, *pair in zip(simulation.names, bias, error)}

    @property
    def slack_bias(self) -> Bias | None:
        return self._largest(
            self._bias(name, bias.value)
            for name, bias in self.slack_biases.items()
            if abs(bias.value) > max(self.tolerance(name), CLEAR * bias.error)
        )

    @cached_property
    def cell_bias(self) -> Bias | None:
        """The bias from many cells, if the fit has not taken that off."""
        endogenous = self.estimate.identification.endogenous
        if self._bounds.jackknife or not endogenous:
            return None
        sizes = self._bounds.bias_from_cells(self.estimate)
        names = [*self.estimator.sample.design.regressors.price_names, *endogenous]
        free = [name for name in sizes.index if name in names and name not in self.estimate.fixed]
        by_halves = [self._bias(name, sizes[name]) for name in free]
        biases = [bias for bias in by_halves if TOLERATED_MOVE / 2 < bias.in_errors < np.inf]
        if not biases or not self.searched.empty:  # the formula knows no noise in a searched parameter's column
            return self._largest(bias for bias in biases if bias.in_errors > TOLERATED_MOVE)

        # Halves also differ by chance, most of all where markets differ in size. So they are averaged with the formula.
        found = []
        for name, size, _ in biases:
            by_formula = self._cell_biases_by_formula.get(name, (size, 0.0))[0]
            bias = self._bias(name, (size + by_formula) / 2)
            large = max(LARGE_PART * abs(self.estimate.params[name]), self._negligible(name))
            if bias.in_errors > TOLERATED_MOVE or min(abs(by_formula), abs(bias.size)) > large:
                found.append(bias)
        return self._largest(found)

    @cached_property
    def _cell_biases_by_formula(self) -> dict[str, tuple[float, float]]:
        """By parameter, the bias from many cells and what the jackknife leaves of it."""
        simulation = self._simulation()
        return dict(zip(simulation.names, zip(*simulation.bias_from_cells())))

    @cached_property
    def left_by_jackknife(self) -> Bias | None:
        """The bias from many cells that the jackknife leaves, or would leave."""
        if not self.estimate.identification.endogenous:
            return None
        found = []
        for name, (whole, left) in self._cell_biases_by_formula.items():
            material = MATERIAL_PART * abs(self.estimate.params[name])
            tolerance = max(min(self.tolerance(name), material), self._negligible(name))
            if abs(left) > max(JACKKNIFE_LEAVES * abs(whole), tolerance):
                found.append(self._bias(name, left))
        return self._largest(found)
