"""FIL's linear fit, checked against its cost shifters."""

from dataclasses import replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.errors import IdentificationError, IdentificationWarning, listing
from bundlereg.estimators import degeneracy
from bundlereg.estimators.interface import Estimate
from bundlereg.estimators.linear import Linear
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import OwnParametersLackInstruments, Regression
from bundlereg.families.flexible import cost_sums
from bundlereg.families.flexible.family import FlexibleFamily
from bundlereg.formula.design import Design
from bundlereg.formula.instruments import builder_of
from bundlereg.notes import Notes
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Sample

#: The chance that a normal variable is more than 3 from zero.
LEVEL = 0.0027


class CheckedLinear(Linear):
    """`written` is the design of the formula, before the lasso took the place of its instruments."""

    family: FlexibleFamily

    def __init__(self, sample: Sample, family: FlexibleFamily, written: Design) -> None:
        super().__init__(sample, family)
        self._predicted = sample.design is not written
        self.shifters = written.shifters

    def regression(self, options: Options, notes: Notes) -> Regression:
        try:
            return super().regression(options, notes)
        except OwnParametersLackInstruments as error:
            if self._predicted:  # the lasso's predictions are no cost shifters, so nothing may be built from them
                raise IdentificationError(f"{error} Or fit with cost shifters alone, and without the lasso.") from None
            raise

    def estimate(self, options: Options, notes: Notes) -> Estimate:
        estimate, used = super().estimate(options, notes), self.sample.design.used
        if notes.silent or not self.shifters:
            return estimate
        try:
            shifts = self.sample.cost_shifts({name: np.where(used, z, np.nan) for name, z in self.shifters.items()})
        except IdentificationError:  # these shifters could not serve alone
            return estimate
        from_costs = [builder_of(name) == "cost_sums" for name in estimate.instruments]
        if any(from_costs):
            self._review_shifters(shifts, estimate)
        if not all(from_costs) and not estimate.fixed:
            self._review_cost_moment(shifts, estimate)
        return estimate

    def _review_shifters(self, shifts: CostShifts, estimate: Estimate) -> None:
        """The regression's check for price in disguise, on the shifters before `cost_sums` changed them."""
        design = self.sample.design
        terms = [name for name in design.names if name in estimate.endogenous]
        net = shifts.net(np.column_stack([design.x[:, [design.names.index(name) for name in terms]], shifts.shifters]))
        triangle = factor.triangular(net)
        kept = factor.independent(triangle, range(len(terms), net.shape[1]), np.linalg.norm(net, axis=0))
        if terms:
            raw = replace(self.sample, design=replace(design, z=shifts.shifters, instrument_names=shifts.names))
            places = {name: k for k, name in enumerate(terms)}, {shifts.names[k - len(terms)]: k for k in kept}
            degeneracy.review_first_stage(raw, triangle, [], *places, estimate.notes)

    def _review_cost_moment(self, shifts: CostShifts, estimate: Estimate) -> None:
        """Warn if xi is correlated with the shifters, once both are net of the regressors and the products' layout."""
        design, table = self.sample.design, self.sample.table
        try:
            shifts = cost_sums.beyond(shifts, cost_sums.layout(self.family.proximity))
        except IdentificationError:  # they are characteristics, and not costs
            return
        xi = self.family.mean_utility(estimate.params) - design.explained(estimate.params)
        moment = (shifts.moved * shifts.net(xi[:, None])[:, 0])[design.used]
        # Costs and quality may both persist in a product, so the moment must fail however the rows are clustered.
        clusters = [self.sample.rows_by_market, *estimate.options.errors.clusters]
        if table.roles.product in table.columns:
            clusters.append(Groups.of(table.products.codes[design.used]))
        if all(_differs_from_zero(groups.sum(moment)) for groups in clusters):
            names = listing(shifts.names, 3)
            estimate.notes.warn(
                f"The fit is at odds with how shares answer `{names}`: the other instruments outweigh that, and are "
                "invalid where FIL only approximates demand. Elasticities and merger effects may be far off. Fit with "
                f"cost shifters alone, as in `... | cost_sums({names})`, and without the lasso.",
                IdentificationWarning,
            )


def _differs_from_zero(sums: Floats) -> bool:
    """Student's test of the clusters' sums."""
    from scipy.special import stdtrit

    count = len(sums)
    return count > 1 and bool(abs(sums.mean()) > stdtrit(count - 1, 1 - LEVEL / 2) * sums.std(ddof=1) / np.sqrt(count))
