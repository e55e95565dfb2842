"""A search whose objective has all but stopped falling ends."""

import pytest

import bundlereg as br


@pytest.mark.long
@pytest.mark.expects("inelastic-demand", "weak-instruments", "dependent-rows")
def test_a_taste_that_the_effects_absorb_does_not_keep_the_search_going(reference):
    """Without other tastes, sigma[Intercept] moves only the market effects. So the minimum is the logit's."""
    cars = reference("european_cars").eval("share = qu / (pop / 4)")
    cars["market"] = cars.groupby(["country", "year"]).ngroup()
    formula = (
        "share ~ princ + horsepower + fuel + width + height + domestic"
        " | blp(horsepower, fuel, width, height) + differentiation(horsepower, fuel)"
    )
    roles = {"market": "market", "product": "co", "price": "princ", "absorb": ["co", "market"]}
    res = br.BLP(formula, cars, random="1 + princ + horsepower", **roles).fit()
    logit = br.Logit(formula, cars, **roles).fit()
    assert res.converged and res.internals.estimate.details["evaluations"] < 80
    assert res.params["princ"] == pytest.approx(logit.params["princ"], rel=1e-3)
    assert "weak-instruments" in res.notes.codes
