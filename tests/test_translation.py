"""The errors agree with PyBLP's and pyfixest's as the manual's page on other packages says."""

import numpy as np
import pyblp
import pyfixest as pf
import pytest

import bundlereg as br


@pytest.mark.expects("dependent-rows", "negative-costs", "weak-instruments")
def test_standard_errors_agree_with_the_peers():

    pyblp.options.verbose = False
    cereal = br.datasets.load("nevo")
    model = br.Logit("share ~ price | z0 + z1", cereal, absorb="product")
    res, clustered = model.fit(), model.fit(cluster="city")

    names = {"market": "market_ids", "firm": "firm_ids", "price": "prices", "share": "shares", "city": "clustering_ids"}
    names |= {"z0": "demand_instruments0", "z1": "demand_instruments1"}
    problem = pyblp.Problem(pyblp.Formulation("prices", absorb="C(product)"), cereal.rename(columns=names))
    peer = {kind: problem.solve(method="1s", se_type=kind) for kind in ("robust", "unadjusted", "clustered")}
    n, df, G = res.nobs, res.df_resid, cereal["city"].nunique()
    assert np.allclose(res.bse, peer["robust"].beta_se)
    assert np.allclose(model.fit("nonrobust").bse, peer["unadjusted"].beta_se * np.sqrt(n / df))
    assert np.allclose(clustered.bse, peer["clustered"].beta_se * np.sqrt(G / (G - 1) * (n - 1) / df))
    assert np.allclose(res.markups(), peer["robust"].compute_markups().ravel())
    diversion = peer["robust"].compute_diversion_ratios(market_id="C01Q1")
    assert np.allclose(res.diversion_ratios("C01Q1")["outside"], diversion.diagonal())

    cereal["y"] = np.log(cereal["share"] / (1 - cereal.groupby("market")["share"].transform("sum")))
    both = pf.ssc(k_fixef="full", G_df="conventional")
    for fit, vcov, ssc in [
        (model.fit("nonrobust"), "iid", None),
        (model.fit("HC1"), "hetero", None),
        (clustered, {"CRV1": "city"}, None),
        (model.fit(cluster="product"), {"CRV1": "product"}, pf.ssc(k_fixef="full")),
        (model.fit(cluster=["city", "product"]), {"CRV1": "city+product"}, both),
    ]:
        assert np.allclose(fit.bse, pf.feols("y ~ 1 | product | price ~ z0 + z1", cereal, vcov=vcov, ssc=ssc).se())
