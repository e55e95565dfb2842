"""The rate at which hard random markets are solved, for each design. Run `python -m studies.random_markets`."""

import warnings

import bundlereg as br
from tests.designs.random_markets import (
    DESIGNS,
    MIXTURES,
    POLICIES,
    markets,
    solve,
    solve_mixture,
    worst_error,
    worst_slope,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", br.BundleRegWarning)
    data = markets(2000, seed=0)
    for design in DESIGNS | MIXTURES:
        for policy in POLICIES:
            res, found = (solve if design in DESIGNS else solve_mixture)(data, design, policy)
            if design in DESIGNS:
                error = worst_error(data, design, policy, found.products)
            else:
                error = worst_slope(data, res, policy, found.products)
            print(f"{design:36}{policy:22}solved {found.markets.converged.mean():7.2%}   worst error {error:.0e}")
