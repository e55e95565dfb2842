"""Where a policy hurts, and its totals over markets, against sums over `products`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import BY_NAME, PACKS
from tests.expected import cached

CASE = BY_NAME["nested"]
MERGE = ["A", "B"]


@cached()
def fit():
    """B has left the odd markets, and markets differ in size."""
    data = CASE.data().query("market < 60").eval("trips = 100.5 + market").eval("region = market % 3")
    data = data.assign(firm=data.firm.mask((data.firm == "B") & (data.market % 2 == 1), "E"))
    return data, CASE.model(data, size="trips").fit(fixed={"x": 0.8})


@cached()
def merger():
    return fit()[1].counterfactual(merge=MERGE, draws="delta")


def rows():
    new = merger().products
    table = new.assign(units=new.quantity * fit()[0].trips, percent=100 * (new.price_new / new.price - 1))
    return table.assign(meet=new.groupby("market").firm.transform(lambda firms: set(MERGE) <= set(firms)))


def test_the_distribution_is_by_units_sold():
    table = rows()
    parties = table[table.firm.isin(MERGE)]
    groups = [parties[parties.meet], parties, table.drop(parties.index), table]
    found = merger().distribution()
    assert list(found.index) == ["merging firms, where they meet", "merging firms", "other firms", "all"]
    for (_, row), group in zip(found.iterrows(), groups):
        group = group.sort_values("percent")
        reached = group.units.cumsum() / group.units.sum()
        expected = [group.percent[reached >= level].iloc[0] for level in (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1 - 1e-12)]
        expected += [group.units[group.percent > rise].sum() / group.units.sum() for rise in (1, 5, 10)]
        assert_allclose(row, expected, atol=1e-9)
    assert found.above_5.iloc[0] > found.above_5.iloc[1] > 0


def test_the_summary_counts_the_markets_in_which_the_parties_meet():
    count = rows().groupby("market").meet.first().sum()
    assert merger().summary().facts["Parties meet"].startswith(f"in {count} of 60 markets, where their median")
    assert "Parties meet" not in fit()[1].counterfactual(tax=0.1, markets=[0]).summary().facts


def test_the_worst_markets_lose_most():
    markets = merger().markets
    worst = merger().worst(3)
    assert_allclose(
        worst.consumer_surplus_change, (markets.consumer_surplus_new - markets.consumer_surplus).nsmallest(3)
    )
    first = rows().query(f"market == {worst.index[0]}")
    assert worst.price_percent.iloc[0] == pytest.approx(np.average(first.percent, weights=first.units * first.price))
    assert worst.parties_meet.all() and (worst.consumer_surplus_change_lower < worst.consumer_surplus_change).all()


def test_without_surplus_they_are_those_where_prices_rise_most():
    res = br.Logit("share ~ log(price) + x | w", fit()[0]).fit()
    rises = res.counterfactual(merge=MERGE).worst(100).price_percent
    assert len(rises) == 60 and rises.is_monotonic_decreasing


def test_the_histogram_adds_up_to_all_units():
    ax = merger().plot(kind="distribution")
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(100) and "meet" in ax.get_xlabel()


def test_the_plot_leaves_out_rivals_that_hardly_move():
    data = fit()[0]
    data = data.assign(firm=data.firm.where(data.firm.isin(MERGE), data["product"]))
    ax = br.Logit(CASE.formula.split("|")[0] + "| w", data).fit().counterfactual(merge=MERGE).plot()
    names = [tick.get_text() for tick in ax.get_yticklabels()]
    assert set(names[:2]) == set(MERGE) and len(names) == 5 < data.firm.nunique()


def test_a_trait_of_markets_divides_consumer_surplus_and_every_row_has_an_interval():
    data, res = fit()
    found = merger().effects_by("region")
    alone = res.counterfactual(merge=MERGE, markets=data.region == 1, draws="delta").effects.xs("all", level="firms")
    measures = ["price", "quantity", "profit", "consumer surplus"]
    assert_allclose(found.xs(1, level="region").loc[measures], alone.loc[measures, found.columns], rtol=1e-6)
    assert "consumer surplus" not in merger().effects_by("a").index


def test_an_overall_total_has_the_interval_of_the_sum():
    total = merger().total(1, overall=True).iloc[0]
    quantity = merger().effects.loc[("quantity", "all")]
    assert_allclose(total, quantity[["before", "after", "change_lower", "change_upper"]])
    by_nest = merger().total("sugar", by="a", overall=True)
    assert_allclose(by_nest[["total", "total_new"]], merger().total("sugar", by="a").groupby("a").sum().iloc[:, :2])


@pytest.mark.expects("missing-owners")
def test_an_overall_total_leaves_an_unsolved_market_out_of_both_sides():
    data = fit()[0]
    res = CASE.model(data.assign(firm=data.firm.mask(data.index == 0))).fit()
    found = res.counterfactual(merge=MERGE)
    assert_allclose(found.total("sugar", overall=True).iloc[0], found.total("sugar").drop(0).sum())
    assert 0 not in found.worst(100).index


def test_an_overall_total_by_basket():
    found = PACKS.fit().counterfactual(pricing="linear", markets=[0, 1])
    expected = found.total(1, by="basket").groupby("basket", sort=False).sum()
    pd.testing.assert_frame_equal(found.total(1, by="basket", overall=True).loc["all"], expected)
