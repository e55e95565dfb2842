"""FIL: speed beside PyBLP's fit of the same data, and memory in large markets."""

import pandas as pd
import pyblp
from measure import allocated, main, report, resident_gb, timed

import bundlereg as br
from bundlereg.datasets.monardo import COSTS, DESIGNS, products

pyblp.options.verbose = False
#: Two markets are too few for cost shifters alone.
BOTH = COSTS + " + cost_sums(w) + nest_sums(x, w)"


def against_pyblp() -> None:
    """Design 1(a). PyBLP takes one GMM step with differentiation instruments and the rule that made the data."""
    data = DESIGNS["1(a)"].sample(0)

    def peer() -> pyblp.ProblemResults:
        theirs = data.rename(columns={"market": "market_ids", "firm": "firm_ids", "share": "shares", "price": "prices"})
        sums = pyblp.build_differentiation_instruments(pyblp.Formulation("0 + x + w"), theirs, version="quadratic")
        theirs = theirs.assign(**{f"demand_instruments{k}": z for k, z in enumerate([data.w, *sums.T])})
        formulas = pyblp.Formulation("1 + prices + x"), pyblp.Formulation("0 + x")
        problem = pyblp.Problem(formulas, theirs, integration=pyblp.Integration("product", 9))
        return problem.solve(sigma=3.0, method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}))

    slow, theirs = timed(peer, 1)
    expected = theirs.extract_diagonals(theirs.compute_elasticities()).mean()
    for name, lasso in (("FIL", False), ("FIL with the lasso", True)):
        fast, res = timed(lambda lasso=lasso: br.FIL(COSTS, data, proximity="x", lasso=lasso).fit(), 3)
        ours = res.own_elasticities().mean()  # of another model than PyBLP's, so only printed
        detail = f"{fast:.3f} s against {slow:.1f} s; own elasticities {ours:.2f} and {expected:.2f}"
        report(f"{name} on design 1(a), times faster than PyBLP", slow / fast, least=20, detail=detail)


def large_markets() -> None:
    truth = {"Intercept": -5.0, "price": -1.0, "x": 1.0, "gamma[0]": 1e-4, "gamma[1]": 4e-4}
    data = products(0, 8, 2000).eval("price = cost + 1")
    data = br.FIL.simulate(BOTH, data, params=truth, xi="xi", proximity="x", degree=1)

    def work(rows: pd.DataFrame) -> None:
        res = br.FIL(BOTH, rows, proximity="x", degree=1).fit()
        assert res.own_elasticities().notna().all()

    few, many = (allocated(lambda rows=rows: work(rows)) for rows in (data[data.market < 2], data))
    report(
        "FIL, markets of 2,000: memory for 8 markets over that for 2",
        many / few,
        most=1.1,
        detail=f"{many / 2**30:.2f} GB",
    )
    res = br.FIL(BOTH, data, proximity="x", degree=1).fit(fixed=truth)
    seconds, merger = timed(lambda: res.counterfactual(merge=[0, 1], markets=[0]), 1)
    assert merger.converged
    report(
        "FIL, markets of 2,000: fit, elasticities and a merger, peak GB",
        resident_gb(),
        most=2,
        detail=f"{seconds:.0f} s a merger",
    )


if __name__ == "__main__":
    main(against_pyblp, large_markets)
