"""The vignette's own tables, made from a user's file, against finite differences and plain counting."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

from bundlereg.datasets import applications
from tests.expected import expecting

pytestmark = pytest.mark.long

SCRIPT = Path(__file__).parents[2] / "vignettes" / "tables_gne.py"
STEP = 1e-5
#: The sample is small, and the nested logits are wrong on purpose.
CODES = ["weak-instruments", "dependent-rows", "invalid-parameters"]


@pytest.fixture(scope="module")
def users_table(tmp_path_factory):
    """Other labels, other sizes and another order, read from a CSV."""
    data = applications.dominicks_cereal(stores=8, months=20).query("product % 10 != 0")
    data["product"] = "cereal " + (100 - data["product"]).astype(str)
    data["brand"] = data.brand.map(dict(zip("ABCDEF", ["Zed's", "Young & Co", "Xu", "West", "Vale", "Urban"])))
    data["segment"] = data.segment.map({"family": 4, "health": 3, "kids": 2, "taste": 1})
    data["store"] = "store " + data.store.astype(str)
    data["month"] += 199_100
    path = tmp_path_factory.mktemp("gne") / "cereals.csv"
    data.sample(frac=1, random_state=0).to_csv(path, index=False)
    return pd.read_csv(path)


@pytest.fixture(scope="module")
def made(users_table):
    with pytest.MonkeyPatch.context() as patch, expecting(*CODES, "j-rejects"):
        patch.setattr(applications, "dominicks_cereal", users_table.copy)
        patch.setattr(plt, "show", lambda: plt.close("all"))
        return runpy.run_path(str(SCRIPT))


def responses(made, model, moving_type):
    """Each row's elasticity in the price of each product of one type, by finite differences of `predict`."""
    data = made["data"]
    parts = []
    for product in data["product"][data.type == moving_type].unique():
        moves = data["product"] == product
        dearer = made["fits"][model].predict(data.assign(price=data.price * np.exp(STEP * moves)))
        parts.append(data.assign(elasticity=np.log(dearer / data.share) / STEP, is_own=moves))
    return pd.concat(parts)


@pytest.fixture(scope="module")
def moving_type(made):
    """A type of two products, so that it has a cross elasticity with itself."""
    return made["products"].type.value_counts().loc[lambda count: count == 2].index.min()


def test_table_1_is_the_papers_regression_with_robust_errors(made, users_table):
    data = users_table.copy()
    for _, market in data.groupby(["store", "month"]):
        same_firm = market.brand.to_numpy()[:, None] == market.brand.to_numpy()
        same_segment = market.segment.to_numpy()[:, None] == market.segment.to_numpy()
        other = ~np.eye(len(market), dtype=bool)
        data.loc[market.index, "z1"] = (same_firm & other) @ market.promotion
        data.loc[market.index, "z2"] = ~same_firm @ market.promotion
        data.loc[market.index, "z3"] = (same_firm & other & same_segment) @ market.promotion
        data.loc[market.index, "z4"] = (~same_firm & same_segment) @ market.promotion

    def total(*within):
        return data.groupby(["store", "month", *within]).share.transform("sum")

    def dummies(name, first=0):
        return pd.get_dummies(data[name], prefix=name, dtype=float).iloc[:, first:]

    cost = data.sugar * data.sugar_price
    blocks = [dummies("brand").mul(z, axis=0) for z in (cost, data.z1, data.z2)]
    blocks += [dummies("segment").mul(z, axis=0) for z in (data.z3, data.z4)]
    blocks += [dummies("segment", 1).mul(cost, axis=0)]
    instruments = np.column_stack(blocks)
    controls = data[["promotion", "sugar", "energy", "fibre", "lipid", "sodium", "protein"]].assign(constant=1.0)
    controls = controls.join([dummies(name, 1) for name in ("segment", "brand", "store", "month")])
    # The part of the instruments that the controls do not span, so that linearmodels finds none redundant.
    partialled = instruments - controls.to_numpy() @ np.linalg.lstsq(controls, instruments)[0]
    basis, singular, _ = np.linalg.svd(partialled, full_matrices=False)
    basis = basis[:, singular > 1e-6]

    subnest = total("brand", "segment")
    terms = {
        "GNE": [data.share / total("segment"), data.share / total("brand")],
        "3NL1": [subnest / total("segment"), data.share / subnest],
        "3NL2": [subnest / total("brand"), data.share / subnest],
    }
    rows = {"Price": "price", "Promotion": "promotion", "Constant": "constant"}
    rows |= {"Segment/nest (mu1)": "mu1", "Brand/subnest (mu2)": "mu2"}
    for model, (first, second) in terms.items():
        endogenous = pd.DataFrame({"price": data.price, "mu1": np.log(first), "mu2": np.log(second)})
        fit = IV2SLS(np.log(data.share / (1 - total())), controls, endogenous, basis).fit(debiased=False)
        for label, name in rows.items():
            assert made["table1"].loc[label, model] == f"{fit.params[name]:.4f} ({fit.std_errors[name]:.4f})"
        assert made["table1"].loc["RMSE", model] == f"{np.sqrt(np.mean(fit.resids**2)):.3f}"


def test_a_positive_rivers_vuong_statistic_favours_gne(made):
    rmse = made["table1"].loc["RMSE"].astype(float)
    for model, statistic in made["tests"].statistic.items():
        assert np.sign(statistic) == np.sign(rmse[model] - rmse["GNE"]) != 0


def test_table_6_numbers_the_types_by_brand_and_then_segment(made, users_table):
    types = sorted(set(zip(users_table.brand, users_table.segment)))
    assert list(made["table6"].itertuples(name=None)) == [(k, *pair) for k, pair in enumerate(types, 1)]


def test_table_7_has_groups_in_its_rows_and_counts_each_product_once(made, users_table):
    products = users_table.drop_duplicates("product")
    groups = {("brand", "Zed's"): products[products.brand == "Zed's"], ("total", ""): products}
    for row, group in groups.items():
        sodium = group.sodium.to_numpy()
        assert made["table7"].loc[row, "sodium"] == f"{sodium.mean():.2f} ({sodium.std(ddof=1):.2f})"
        assert made["table7"].loc[row, "N"] == len(group)


def test_table_8_weights_markets_by_their_size(made, users_table):
    volume = users_table.share * users_table.servings
    chosen = users_table["product"] == "cereal 99"
    expected = [100 * np.average(chosen, weights=sales) for sales in (volume * users_table.price, volume)]
    assert made["table8"].loc["cereal 99", ["dollars", "volume"]].tolist() == pytest.approx(expected)


def test_table_9s_row_is_the_type_whose_price_rises(made, moving_type):
    rows = responses(made, "GNE", moving_type)
    cross = rows[~rows.is_own].groupby("type").elasticity.mean().to_numpy()
    table = made["table9"]
    assert table.loc[moving_type].tolist() == pytest.approx([rows.elasticity[rows.is_own].mean(), *cross], abs=1e-4)
    assert np.abs(table[moving_type] - cross).max() > 0.01


@pytest.mark.parametrize(("model", "group"), [("3NL1", "segment"), ("3NL2", "brand")])
def test_table_10s_row_is_the_type_whose_price_rises(made, moving_type, model, group):
    rows = responses(made, model, moving_type)
    in_subgroup = rows.type == moving_type
    in_group = rows[group] == made["table6"].loc[moving_type, group]
    kinds = [rows.is_own, in_subgroup & ~rows.is_own, in_group & ~in_subgroup, ~in_group]
    expected = [rows.elasticity[kind].mean() for kind in kinds]
    assert made["table10"].loc[moving_type, model].tolist() == pytest.approx(expected, abs=1e-4)
