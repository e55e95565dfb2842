"""Numbers in terms, quoted names and dates, in every argument that takes a formula."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME

DATA = BY_NAME["logit"].data().query("market < 30").reset_index(drop=True)
AGENTS = pd.DataFrame({"x": [0.1, 0.9, 0.4, 0.2], "w": [3.0, 1, 7, 2]})
DAYS = 18_262.0 + 7 * DATA.market


def regressors(formula, data):
    return br.Logit(formula, data).internals.sample.design.x


@pytest.mark.expects("dependent-rows", "inelastic-demand")
@pytest.mark.parametrize("others", ["hpwt", "hpwt + C(region)"])
def test_a_number_times_price_leaves_the_elasticities_alone(others):
    cars = br.datasets.load("automobiles")
    plain, scaled = (br.Logit(f"share ~ {p} + {others}", cars, market="year").fit() for p in ("price", "2:price"))
    assert_allclose(scaled.params["price"], plain.params["price"] / 2)
    assert_allclose(scaled.own_elasticities(), plain.own_elasticities())


@pytest.mark.parametrize("terms", ["2:log(price) + 0.5:x", "price:3:C(b) + 2:x:C(a)", "2:3:price + 4:C(a):C(b)"])
def test_a_number_in_a_term_holds_on_new_data(terms):
    bare = " + ".join(":".join(f for f in term.split(":") if not f[0].isdigit()) for term in terms.split(" + "))
    plain, scaled = (br.Logit(f"share ~ {text}", DATA).fit() for text in (bare, terms))
    new = DATA.assign(price=DATA.price * 1.1, x=DATA.x + 0.3)
    assert list(scaled.params.index) == list(plain.params.index)
    assert_allclose(scaled.predict(new), plain.predict(new))
    assert_allclose(scaled.own_elasticities(), plain.own_elasticities())


def bundle_shares(x, w, data, agents):
    """Predictions on changed data from a model that has the two terms in every argument."""
    model = br.BundleLogit(
        f"share ~ price + {x} + {w} | blp({x}, {w})",
        data.assign(share=data.share / 4),
        random=f"~ {x} + {w}",
        demographics={"1": f"{x} + {w}"},
        agents=agents,
        draws=8,
        bundles="distinct",
        synergy=f"0 + total({x}) + distance({w})",
        exclude=f"distance({x}) > 2",
    )
    names = [*model.internals.sample.design.names, *model.internals.family.names]
    res = pickle.loads(pickle.dumps(model.fit(None, fixed=dict(zip(names, np.linspace(-0.3, 0.2, len(names)))))))
    return names, res.predict(data.assign(price=data.price + 0.2), xi=False), model.internals.sample.design.z


@pytest.mark.expects("inelastic-demand")
@pytest.mark.parametrize(
    ("columns", "spelt", "shown"),
    [
        (("fat %", "fat #"), ("`fat %`", "`fat #`"), ("`fat %`", "`fat #`")),
        (("a b", "a b c"), ('Q("a b")', "`a b c`"), ("Q('a b')", "`a b c`")),
        (("yield", "class"), ("yield", "`class`"), ("Q('yield')", "Q('class')")),
        (("m²", "µg"), ("`m²`", "µg"), ("`m²`", "`µg`")),
        (("it's (net)", 'a"b'), ("`it's (net)`", '`a"b`'), ("`it's (net)`", '`a"b`')),
    ],
)
def test_quoted_names_work_as_plain_ones_everywhere(columns, spelt, shown):
    data, renamed = DATA.query("market < 6"), dict(zip("xw", columns))
    expected = bundle_shares("scale(x)", "scale(w)", data, AGENTS)
    terms = [f"scale({name})" for name in spelt]
    names, *found = bundle_shares(*terms, data.rename(columns=renamed), AGENTS.rename(columns=renamed))
    assert names[2:4] == [f"scale({name})" for name in shown]
    for ours, theirs in zip(found, expected[1:]):
        assert_allclose(ours, theirs)


def test_a_number_in_a_term_holds_in_the_other_arguments():
    def shares(two):
        model = br.BundleLogit(
            "share ~ price",
            DATA.query("market < 6").eval("share = share / 4"),
            random=two.format("price"),
            demographics={"x": two.format("w")},
            agents=AGENTS / 10,
            draws=8,
            bundles="distinct",
            synergy="0 + " + two.format("same(b)"),
        )
        res = model.fit(None, fixed={"Intercept": 0, "price": -2} | dict.fromkeys(model.internals.family.names, 0.1))
        return res.own_elasticities(), res.predict(DATA.query("market == 9"), xi=False)

    for ours, theirs in zip(shares("2:{}"), shares("I(2 * {})")):
        assert_allclose(ours, theirs)


def test_a_term_without_columns_survives_new_data():
    res = br.Logit("share ~ price + C(one) + poly(x, 0)", DATA.assign(one=1)).fit()
    assert_allclose(res.predict(DATA.assign(one=1)), DATA.share)


def test_ifelse_may_give_text():
    res = br.Logit("share ~ price + ifelse(x > 0, 'high', 'low')", DATA).fit()
    expected = br.Logit("share ~ price + I(x <= 0)", DATA).fit()
    assert res.params.index[-1] == "ifelse(x > 0, 'high', 'low')[T.low]"
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(DATA.assign(x=-1)), expected.predict(DATA.assign(x=-1)))


STORED = {
    **{unit: lambda dates, unit=unit: dates.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "zoned": lambda dates: dates.dt.tz_localize("America/Chicago"),
    "objects": lambda dates: dates.dt.date,
    "arrow": lambda dates: dates.dt.date.astype("date32[pyarrow]"),
    "periods": lambda dates: dates.dt.to_period("D"),
    "categories": lambda dates: dates.astype("category"),
}


@pytest.mark.parametrize("stored", STORED)
def test_dates_count_in_days_however_they_are_stored(stored):
    dates = pd.to_datetime(DAYS, unit="D")
    data = DATA.assign(date=STORED[stored](dates))
    x = regressors("share ~ 0 + as.numeric(date) + I(date / 7) + center(date) + log(date)", data)
    assert_allclose(x, np.column_stack([DAYS, DAYS / 7, DAYS - DAYS.mean(), np.log(DAYS)]), atol=1e-9)
    res = br.Logit("share ~ price + poly(date, 2)", DATA.assign(date=dates)).fit()
    assert_allclose(res.predict(data), DATA.share)


@pytest.mark.expects("missing-values")
def test_a_missing_date_is_a_gap_and_a_bare_one_is_refused():
    data = DATA.assign(date=pd.to_datetime(DAYS.mask(DATA.index == 3), unit="D"))
    x = regressors("share ~ 0 + as.numeric(date) + I(date - date.min())", data)
    assert_allclose(x, np.column_stack([DAYS, DAYS - DAYS.min()]) + np.where(DATA.index == 3, np.nan, 0)[:, None])
    for term in ("date", "date:x"):
        with pytest.raises(br.FormulaError, match=r"`as.numeric\(date\)` for a trend in days, or `C\(date\)`"):
            regressors(f"share ~ {term}", data)


@pytest.mark.parametrize("basis", ["poly(x, 2)", "bs(x, df=4)"])
def test_a_bundles_total_takes_one_column(basis):
    with pytest.raises(br.FormulaError, match="makes several"):
        br.BundleLogit("share ~ price", DATA, bundles="distinct", synergy=f"total({basis})")
