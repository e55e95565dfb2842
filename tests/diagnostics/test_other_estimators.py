"""Fits whose trouble used to depend on which estimator met it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.datasets.monardo import DESIGNS
from tests.designs.textbook import PEOPLE, tasted
from tests.diagnostics.test_crossing import leave_one_out


@pytest.mark.expects("idle-micro-moment")
@pytest.mark.parametrize(
    ("kind", "arguments", "fixed"),
    [
        (br.Logit, {"supply": "cost ~ C(brand)"}, None),
        (br.Logit, {"micro": [br.Micro("sugar", 7.5, 500, "buys")]}, None),
        (br.BLP, {"random": "price", "lognormal": "price", "draws": 10}, {"sigma[price]": 0.1}),
    ],
    ids=["supply", "micro", "lognormal"],
)
def test_a_searched_price_that_instruments_itself_is_refused(kind, arguments, fixed):
    data = br.datasets.simulated("Logit").data.assign(loo=leave_one_out)
    with pytest.raises(br.IdentificationError, match="sign reversed"):
        kind("share ~ price | loo", data, absorb="brand", **arguments).fit(fixed=fixed)


@pytest.mark.expects("few-non-buyers")
def test_small_counts_are_reported_beside_a_cost_equation():
    data, arguments, _ = br.datasets.simulated("PONL")
    data = data.assign(consumers=30, share=np.random.default_rng(0).binomial(30, data.share) / 30)
    formula, held = "share ~ price + C(brand) | hausman_iv", {"lambda": 0.7}
    with pytest.warns(br.BundleRegWarning) as caught:
        br.PONL(formula, data, supply="cost ~ C(brand)", **arguments).fit(fixed=held)
    (remedy,) = [warning.message.remedy for warning in caught if warning.message.code == "small-counts"]
    mended = br.PONL(formula, data, **arguments | remedy.arguments).fit(fixed=held)
    assert abs(mended.params["price"] + 1.5) < 2 * mended.bse["price"]


@pytest.mark.long
def test_fil_checks_its_cost_moment_beside_a_cost_equation():
    data = DESIGNS["1(b)"].sample(0)
    with pytest.warns(br.BundleRegWarning) as caught:
        br.FIL("share ~ price + x | w + nest_sums(x, w)", data, proximity="x", supply="cost ~ x + w").fit()
    assert "cost-moment-fails" in [warning.message.code for warning in caught]


def test_an_identity_is_refused_beside_a_cost_equation():
    model = br.NestedLogit("share ~ price | w + z", tasted(), nests="seg", absorb="market:seg", supply="cost ~ w | z")
    with pytest.raises(br.IdentificationError, match="is an identity"):
        model.fit()


@pytest.mark.expects("imputed-prices")
def test_count_moments_need_instruments_for_their_nests():
    tuna = br.datasets.load("tuna").assign(g=1)
    with pytest.raises(br.IdentificationError, match=r"rho\[g\].*0 usable instruments"):
        br.NestedLogit("share ~ price", tuna, nests="g", size="trips", zeros="counts").fit()
    data, arguments, _ = br.datasets.simulated("PONL")
    with pytest.raises(br.IdentificationError, match="lambda.*0 usable instruments"):
        br.PONL("share ~ price", data, zeros="counts", **arguments).fit()


def test_a_sigma_that_runs_away_is_stopped_and_flagged():
    """The goods' total share all but ignores how good they are, which only an enormous sigma explains."""
    generator = np.random.default_rng(0)
    w, x, xi = generator.normal(size=(3, 400))
    data = pd.DataFrame({"market": np.arange(400) // 4, "firm": np.arange(400) % 4, "price": 3 + w / 2, "w": w, "x": x})
    odds = np.exp(x - data.price + xi / 10)
    total = odds.groupby(data.market).transform("sum")
    data["share"] = odds / total * (0.5 + np.log(total) / 1e5)
    with pytest.warns(br.BundleRegWarning) as caught:
        res = br.BLP("share ~ price + x | w + blp(x, w)", data, random="1").fit()
    assert "runaway-fit" in [warning.message.code for warning in caught] and not res.converged
    marked = res.tidy().set_index("term").query("note == 'ran away'")
    assert len(marked) and marked["std.error"].isna().all() and (marked.estimate < 200).all()


def test_the_search_stops_at_the_horizon_and_goes_on_over_the_others(monkeypatch):
    monkeypatch.setattr("bundlereg.families.search.HORIZON", 0.05)
    model = br.BLP("share ~ price | w + I(w^2) + blp(w)", tasted(), **PEOPLE)
    with pytest.warns(br.ConvergenceWarning, match=r"pi\[price:inc\] runs to"):
        res = model.fit(start={"pi[price:inc]": 0.001})
    assert pd.isna(res.bse["pi[price:inc]"]) and not res.converged
    assert_allclose(model.fit(fixed=res.params.iloc[-1:]).params, res.params, rtol=1e-7)
