"""Results of the bound estimator."""

import pandas as pd

from bundlereg.errors import DataError
from bundlereg.results.results import Results
from bundlereg.results.special.bundles import BundleResults


class BoundResults(Results):
    """Elasticities, costs and counterfactuals use the shares that the model's `shrink` chooses.

    `fixed_effects` are the estimator's own. That of a product which rarely sells is only one end of a wide range.
    """

    def identified_set(self) -> pd.DataFrame:
        """Each coefficient's `lower` and `upper` end over the criterion's minimisers, beside the `estimate`.

        The three are equal where the minimiser is unique. The set is that of this sample, and no confidence region.
        With free random coefficients it is a first-order approximation.
        """
        if self._estimate.ranges is None:
            raise DataError("The identified set is not computed for bootstrap draws. Ask the original result for it.")
        return self._estimate.ranges.assign(estimate=self.params)[["lower", "upper", "estimate"]]


class BundleBoundResults(BoundResults, BundleResults):
    """The bound estimator's results, with the bundles' own figures."""
