"""What users hold: results and counterfactuals, with their labels."""

import sys

from bundlereg.results.special import baskets, bounds, bundles, flexible

# Release 0.1 gave these modules other names, which keep working.
basket_results = baskets
bound_results = bounds
bundle_results = bundles
mapping_results = flexible
for _name in ("basket_results", "bound_results", "bundle_results", "mapping_results"):
    sys.modules[f"{__name__}.{_name}"] = globals()[_name]
