import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests import brute
from tests.cases import BY_NAME


@pytest.fixture
def data():
    return BY_NAME["gne-terms"].data().query("market < 20").sample(frac=1, random_state=0)


def built(call, data):
    return br.Logit(f"share ~ price | {call}", data).internals.sample.design.z


def for_pyblp(data):
    return pd.DataFrame({"market_ids": data.market, "firm_ids": data.firm, "x": data.x, "w": data.w})


def test_blp_agrees_with_pyblp(data):
    assert_allclose(
        built("blp(x, w)", data), pyblp.build_blp_instruments(pyblp.Formulation("x + w"), for_pyblp(data)), atol=1e-12
    )


@pytest.mark.parametrize("kind", ["quadratic", "local"])
def test_differentiation_agrees_with_pyblp(data, kind):
    expected = pyblp.build_differentiation_instruments(pyblp.Formulation("0 + x + w"), for_pyblp(data), version=kind)
    assert_allclose(built(f"differentiation(x, w, kind='{kind}')", data), expected, atol=1e-12)


@pytest.mark.parametrize("by", ["", ", by=zone", ", by='zone'", ", by=['zone']"])
def test_hausman_is_the_mean_price_elsewhere(data, by):
    data["zone"] = data.market % 3 if by else 0
    expected = [
        data.price[(data["product"] == row["product"]) & (data.zone == row.zone) & (data.market != row.market)].mean()
        for _, row in data.iterrows()
    ]
    assert_allclose(built(f"hausman(price{by})", data)[:, 0], expected)


def test_nest_sums_cover_each_share_term(data):
    case = BY_NAME["gne-terms"]
    model = case.model(data, "share ~ price | nest_sums(x)")
    found = pd.DataFrame(model.internals.sample.design.z, data.index, model.internals.sample.design.instrument_names)
    rows = data[data.market == 5]
    for name in model.own_names:
        together = sum(np.outer(members, members) * 1.0 for members, _ in brute.gne_nests(rows, {name: 1}))
        np.fill_diagonal(together, 0)
        assert_allclose(found.loc[rows.index, f"nest_sums(x)[{name[3:-1]}: x]"], together @ rows.x, atol=1e-12)
        assert_allclose(found.loc[rows.index, f"nest_sums(x)[{name[3:-1]}: count]"], together.sum(axis=1))


def test_builders_take_expressions_and_interact(data):
    assert_allclose(built("blp(log(w))", data), built("blp(v)", data.assign(v=np.log(data.w))))
    assert_allclose(built("blp(x):w", data), built("blp(x)", data) * data[["w"]].to_numpy())


@pytest.mark.expects("missing-values", "rising-demand", "weak-instruments")
def test_a_gap_in_a_summed_column_costs_no_other_rows(data):
    data.loc[data.index[0], "x"] = np.nan
    assert br.Logit("share ~ price + x | blp(x) + differentiation(x)", data).fit().nobs == len(data) - 1
