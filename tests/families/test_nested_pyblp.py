import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import bundlereg as br

pyblp.options.verbose = False


@pytest.mark.expects("dependent-rows", "negative-costs", "weak-instruments", "inelastic-demand")
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("steps", [1, 2])
def test_logit_and_nested_logit_agree_with_pyblp(nested, steps):
    data = br.datasets.load("nevo").query("city <= 20").reset_index(drop=True)
    data["closeness"] = data.groupby(["market", "mushy"]).sugar.transform("sum") - data.sugar
    columns = [f"z{k}" for k in range(6)] + ["closeness"]
    theirs = pd.DataFrame(
        {"market_ids": data.market, "firm_ids": data.firm, "shares": data.share, "prices": data.price}
    )
    theirs = theirs.assign(sugar=data.sugar, **{f"demand_instruments{k}": data[name] for k, name in enumerate(columns)})
    formula = "share ~ price + sugar | " + " + ".join(columns)
    model = br.NestedLogit(formula, data, nests="mushy") if nested else br.Logit(formula, data)
    res = model.fit(steps=steps)
    problem = pyblp.Problem(
        pyblp.Formulation("1 + prices + sugar"), theirs.assign(nesting_ids=data.mushy) if nested else theirs
    )
    search = {"rho": 0.5, "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-10})} if nested else {}
    peer = problem.solve(method=f"{steps}s", center_moments=False, **search)

    assert_allclose(res.params, np.append(peer.beta, peer.rho), rtol=1e-6)
    assert_allclose(res.bse, np.append(peer.beta_se, peer.rho_se), rtol=1e-6)
    assert_allclose(res.elasticities("C01Q1"), peer.compute_elasticities(market_id="C01Q1"), rtol=1e-6)
    costs = peer.compute_costs()
    assert_allclose(res.costs(), costs.ravel(), rtol=1e-6, atol=1e-9)
    assert_allclose(res.consumer_surplus(), peer.compute_consumer_surpluses().ravel(), rtol=1e-6)
    prices = peer.compute_prices(firm_ids=data.firm.replace(2, 1), costs=costs)
    merger = res.counterfactual(merge=[1, 2])
    assert_allclose(merger.products.price_new, prices.ravel(), rtol=1e-6)
    assert_allclose(merger.markets.consumer_surplus_new, peer.compute_consumer_surpluses(prices).ravel(), rtol=1e-6)
    hhi = peer.compute_hhi(data.firm.replace(2, 1), peer.compute_shares(prices))
    assert_allclose(merger.markets.hhi_new, hhi.ravel(), rtol=1e-6)
