"""The tables of Iaria and Wang, against the paper's equations written out for one market and group at a time."""

import contextlib
import io
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.expected import expecting

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")]

SCRIPT = Path(__file__).parents[2] / "vignettes" / "tables_baskets.py"
DATA_LINE = "data, bundles = applications.soft_drinks(stores=4, months=10)"
WEIGHT = pd.Series({"single": 0.25, "multi": 0.75})
TRIPS_A_YEAR = pd.Series({"average": 1 / (0.25 / 63.9 + 0.75 / 72.9), "single": 63.9, "multi": 72.9})


def run(*changes):
    """The vignette's variables, after each (old, new) line of its source is changed."""
    source = SCRIPT.read_text(encoding="utf-8")
    for old, new in changes:
        assert source.count(old) == 1
        source = source.replace(old, new)
    names = {}
    with expecting(), contextlib.redirect_stdout(io.StringIO()):
        exec(compile(source, SCRIPT, "exec"), names)
    plt.close("all")
    return SimpleNamespace(**names)


@pytest.fixture(scope="module")
def vignette():
    return run()


@pytest.fixture(scope="module")
def baskets(vignette):
    """Every basket that was bought, single units too, with its utility, price and cost."""
    res = vignette.res
    rows = vignette.data.assign(delta=res.mean_utility, cost=res.costs())
    delta = rows.set_index(["market", "group", "product"]).delta.to_dict()
    singles = rows.assign(bundle=[(product,) for product in rows["product"]])
    costs = pd.concat([singles, res.pack_costs()]).set_index(["market", "bundle"]).cost.to_dict()
    larger = res.predict_bundles().merge(res.synergies())
    larger["delta"] = [
        row.synergy + sum(delta[row.market, row.group, product] for product in row.bundle)
        for row in larger.itertuples()
    ]
    larger["cost"] = [
        costs[market, bundle] if len(set(bundle)) == 1 else sum(costs[market, (product,)] for product in bundle)
        for market, bundle in zip(larger.market, larger.bundle)
    ]
    frame = pd.concat([singles, larger], ignore_index=True)[["market", "group", "bundle", "delta", "price", "cost"]]
    return frame.assign(litres=frame.bundle.map(len))


def alpha(vignette):
    return pd.Series({group: -vignette.res.params[f"price:C(group)[{group}]"] for group in WEIGHT.index})


def demand(vignette, baskets, price, tax=0):
    """By market and group, the sums for one trip at these prices, under specification (iii)."""
    products = vignette.data.groupby("product")[["major", "sugar"]].first()
    slopes = alpha(vignette)
    sums = {}
    for (market, group), rows in baskets.assign(new=price).groupby(["market", "group"]):
        nesting = vignette.res.params[[f"lambda[{group}:{major}]" for major in products.major]].to_numpy()
        units = np.array([[bundle.count(product) for product in products.index] for bundle in rows.bundle])
        litres = units.sum(axis=1)
        delta = (rows.delta - slopes[group] * (rows.new - rows.price)).to_numpy()
        terms = (units / litres[:, None] * np.exp(delta)[:, None]) ** (1 / nesting)
        nests = terms.sum(axis=0) ** nesting
        share = (terms / terms.sum(axis=0)) @ nests / (1 + nests.sum())
        sugar = units @ products.sugar.to_numpy()
        profit = share * (rows.new - rows.cost - tax * sugar).to_numpy()
        sums[market, group] = {
            "single units": share[litres == 1].sum(),
            "larger baskets": share[litres > 1] @ litres[litres > 1],
            "litres": share @ litres,
            "other litres": share @ units @ (products.sugar == 0),
            "sugar": share @ sugar,
            "buyers": share.sum(),
            "profit": profit.sum(),
            "single profit": profit[litres == 1].sum(),
            "spent": share @ rows.new,
            "utility": np.log1p(nests.sum()),
        }
    frame = pd.DataFrame(sums).T.unstack()
    for name in frame.columns.unique(0):
        frame[name, "average"] = frame[name] @ WEIGHT
    return frame


def new_prices(baskets, policy):
    singles = policy.products.assign(bundle=[(product,) for product in policy.products["product"]])
    prices = pd.concat([singles, policy.bundles])[["market", "group", "bundle", "price_new"]]
    return baskets.merge(prices, how="left").price_new


def loss(vignette, before, after):
    """Equations 54 and 56: the loss of utility over alpha, both of which are means for the average household."""
    slopes = alpha(vignette)
    slopes["average"] = slopes @ WEIGHT
    return (before["utility"] - after["utility"]) / slopes


def assert_row(row, expected):
    assert_allclose(row, expected[row.index], rtol=1e-6)


def assert_cell(text, fit, term):
    estimate, error = (float(number.strip("()")) for number in text.split())
    assert estimate == pytest.approx(fit.params[term], abs=6e-5)
    assert error == pytest.approx(fit.bse[term], abs=6e-5)


def test_table_1_and_figure_2_count_trips(vignette, baskets):
    sums = demand(vignette, baskets, baskets.price).mean()
    table = vignette.table1
    assert table["Trips with a purchase, %"] == pytest.approx(100 * sums["buyers", "average"])
    assert table["Litres a household-year"] == pytest.approx(sums["litres", "average"] * TRIPS_A_YEAR["average"])
    for bars, group in zip(vignette.figure2.containers, WEIGHT.index, strict=True):
        assert table[f"Litres a household-year, {group}"] == pytest.approx(sums["litres", group] * TRIPS_A_YEAR[group])
        assert bars.get_label() == group
        assert bars[0].get_height() == pytest.approx(100 * sums["single units", group] / sums["buyers", group])


@pytest.mark.parametrize(("table", "amount", "trimmed"), [("table2", "price", 0), ("table5", "cost", 1)])
def test_tables_2_and_5_are_slopes_in_litres(vignette, table, amount, trimmed):
    rows = vignette.goods.assign(left=vignette.goods[amount] / vignette.goods.litres)
    rows = rows[rows.left.between(*np.percentile(rows.left, [trimmed, 100 - trimmed]))]
    effects = "C(product) + C(store) + C(period)"
    overall = smf.ols(f"left ~ litres + {effects}", rows).fit()
    by_firm = smf.ols(f"left ~ litres:firm + {effects}", rows).fit()
    found = getattr(vignette, table)
    assert_cell(found.loc["Overall", "(1)"], overall, "litres")
    for firm in "ABCD":
        assert_cell(found.loc[f"Firm {firm}", "(2)"], by_firm, f"litres:firm[{firm}]")
    assert found.loc["Rows", "(1)"] == f"{len(rows):,}"
    assert found.loc["R squared", "(2)"] == f"{by_firm.rsquared:.3f}"


def test_table_3_frees_lambda_column_by_column_and_finds_the_truth(vignette):
    assert [len(fit.params.filter(like="lambda")) for fit in vignette.fits.values()] == [1, 2, 4]
    assert vignette.res is vignette.fits["(iii)"]
    truth = [-1, -0.75, 0.88, 0.88, 0.88, 0.88]
    assert ((vignette.res.params - truth).abs() < 3 * vignette.res.bse).all()


def test_table_4_has_quantities_in_rows_and_prices_in_columns(vignette, baskets):
    step = 1e-5
    for prices, rises in {"single units": baskets.litres == 1, "larger baskets": baskets.litres > 1}.items():
        up = demand(vignette, baskets, baskets.price * (1 + step * rises))
        down = demand(vignette, baskets, baskets.price * (1 - step * rises))
        expected = (np.log(up / down) / (2 * step)).median()
        for quantity, row in vignette.table4.xs(prices, axis=1, level="price").iterrows():
            assert_row(row, expected[quantity])


def test_each_error_stands_with_its_own_cell(vignette):
    def one_cell(fit):
        return fit.basket_elasticities().loc[("single", "single units"), "larger baskets"]

    alone = vignette.res.bootstrap(one_cell, reps=vignette.DRAWS, kind="parametric")
    assert vignette.errors4.loc["single units", ("single", "larger baskets")] == pytest.approx(alone.bse.item())
    assert (vignette.errors67 > 0).equals(vignette.tables67.notna())


def test_tables_6_and_7_follow_appendix_h4(vignette, baskets):
    price = new_prices(baskets, vignette.policies["ban on all"])
    is_single = baskets.litres == 1
    before = demand(vignette, baskets, baskets.price)
    after = demand(vignette, baskets, price)
    singles_alone = demand(vignette, baskets, price.where(is_single, baskets.price))
    change = after - before
    ratio = after / before
    cv = loss(vignette, before, after)
    single_cv = loss(vignette, before, singles_alone)
    per_trip = {
        "Litres": change["litres"],
        "Litres: single units": change["single units"],
        "Litres: larger baskets": change["larger baskets"],
        "Profit": change["profit"],
        "Profit: single units": change["single profit"],
        "Profit: larger baskets": change["profit"] - change["single profit"],
        "CV": cv,
        "CV: single units": single_cv,
        "CV: larger baskets": cv - single_cv,
    }
    fractions = {
        "Litres, %": ratio["litres"] - 1,
        "Litres given a purchase, %": ratio["litres"] / ratio["buyers"] - 1,
        "Chance of a purchase, %": ratio["buyers"] - 1,
        "CV / expenditure, %": cv / before["spent"],
    }
    table = vignette.tables67.droplevel(0)
    for name, amount in per_trip.items():
        assert_row(table.loc[name], amount.median() * TRIPS_A_YEAR)
    for name, fraction in fractions.items():
        assert_row(table.loc[name], 100 * fraction.median())
    rise = baskets.assign(rise=price - baskets.price).groupby([is_single, "market", "bundle"]).rise.first()
    for name, single in {"Price of single units": True, "Price of larger baskets": False}.items():
        assert table.loc[name, "average"] == pytest.approx(rise[single].groupby("market").mean().median())


def test_table_8_has_a_policy_in_each_column_and_a_tax_that_matches_the_ban(vignette, baskets):
    table = vignette.table8
    before = demand(vignette, baskets, baskets.price)
    for (name, policy), tax in zip(vignette.policies.items(), [0, 0, vignette.tax], strict=True):
        after = demand(vignette, baskets, new_prices(baskets, policy), tax)
        percent = 100 * (after / before - 1).median().xs("average", level=1)
        cv = loss(vignette, before, after)["average"]
        # Every sugary drink has the same sugar, so their litres move with it.
        expected = [*percent[["sugar", "litres", "sugar", "other litres", "profit"]]]
        expected += [cv.median() * TRIPS_A_YEAR["average"], 100 * (cv / before["spent", "average"]).median()]
        assert_allclose(table[name], expected, rtol=1e-6)
    assert table.iloc[0, 2] == pytest.approx(table.loc["Sugar, %", "ban on sugary"], abs=0.005)


def test_table_9_and_figure_3_have_a_group_in_each_column(vignette):
    rows = vignette.synergies.eval("firms = producers - 1").eval("kinds = products - 1")
    line = "synergy_net ~ firms:C(group) + kinds:C(group) + C(litres):C(group) + C(store) + C(period)"
    fit = smf.ols(line, rows).fit()
    for group, panel in zip(WEIGHT.index, vignette.axes[1], strict=True):
        terms = [f"firms:C(group)[{group}]", f"kinds:C(group)[{group}]"]
        own = rows[rows.group == group]
        assert_allclose(vignette.table9[group], [own.synergy_net.mean(), *fit.params[terms]], atol=1e-5)
        assert_allclose(vignette.errors9[group], [own.synergy_net.std(), *fit.bse[terms]], rtol=1e-3)
        assert_allclose(panel.lines[0].get_ydata(), own.groupby("litres").synergy_net.mean())


def test_one_changed_line_runs_it_on_a_relabelled_and_reshuffled_csv(vignette, tmp_path):
    columns = "market store period group trips trips_a_year product firm major sugar share price wholesale display"
    homes = {"single": "alone", "multi": "large family"}
    drinks = {f"d{number:02}": f"Brand {'QWERTYUIOPAS'[number]}" for number in range(12)}

    def save(frame, name):
        frame = frame.assign(group=frame.group.map(homes), market="m" + (97 - frame.market).astype(str))
        frame.sample(frac=1, random_state=0).to_csv(tmp_path / name, index=False)
        return f"pd.read_csv({str(tmp_path / name)!r})"

    data = vignette.data[columns.split()]
    data = data.assign(product=data["product"].map(drinks), firm=data.firm + " Inc.", store=data.store + 700)
    data["major"] = np.where(data.major, "big", "small")
    bundles = vignette.bundles.assign(bundle=[" + ".join(map(drinks.get, row)) for row in vignette.bundles.bundle])
    line = f"data, bundles = {save(data, 'data.csv')}, {save(bundles, 'bundles.csv')}"
    other = run((DATA_LINE, line), ("DRAWS = 8", "DRAWS = 2"))

    for name in ("table4", "tables67", "table8", "table9"):
        expected = getattr(vignette, name).rename(columns=homes)
        assert_allclose(getattr(other, name).loc[expected.index, expected.columns], expected, atol=1e-5)
    for name in ("table2", "table5"):
        assert getattr(other, name).to_numpy().tolist() == getattr(vignette, name).to_numpy().tolist()
    assert_allclose(sorted(other.table1.values()), sorted(vignette.table1.values()))
