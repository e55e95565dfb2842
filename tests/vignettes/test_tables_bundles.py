"""Wang's tables, made by the vignette from a relabelled and reshuffled file, against the share formula itself."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bundlereg.datasets import applications
from tests.expected import expecting

pytestmark = pytest.mark.long
VIGNETTE = Path(__file__).parents[2] / "vignettes" / "tables_bundles.py"


@pytest.fixture(scope="module")
@expecting("dependent-rows", "weak-instruments", "surplus-unit", "negative-new-prices")
def run(tmp_path_factory):
    sales = applications.cereal_and_milk_sales()
    sales["store"] = "No. " + (9 - sales.store).astype(str)
    sales["week"] = pd.Timestamp("2008-01-07") + pd.to_timedelta(7 * sales.week, "D")
    sales["product"] = "UPC " + (7 * sales["product"] % 45).astype(str)
    sales["firm"] = sales.firm.str[::-1] + " & Co."
    file = tmp_path_factory.mktemp("wang") / "sales.csv"
    sales.sample(frac=1, random_state=0).to_csv(file, index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(applications, "cereal_and_milk_sales", lambda: pd.read_csv(file))
        return runpy.run_path(str(VIGNETTE))


def test_table_3_has_the_papers_cells(run):
    table, fits = run["table_3"], run["fits"]
    assert list(table) == ["IV regression", "Model I", "Model II", "Full model"]
    assert (table != "").sum().to_list() == [1, 12, 13, 22]
    assert table["Full model"].eq("-inf").sum() == 2
    granola = fits["Full model"].params["synergy[either(grain == 'granola')]"]
    assert table["Full model"]["granola, gamma2"].startswith(f"{granola:.3f} (")
    assert all(fit.converged for fit in fits.values())
    assert fits["Model I"].objective > fits["Model II"].objective > fits["Full model"].objective


def test_the_synergy_is_equation_14(run):
    full, about = run["fits"]["Full model"], run["data"].groupby("product").first()
    bundles = full.synergies().drop_duplicates("bundle")
    gamma = full.params.filter(like="synergy[").to_numpy()
    for bundle, found in zip(bundles.bundle, bundles.synergy):
        j, r = about.loc[list(bundle)].sort_values("category").itertuples()
        terms = [1, j.grain == "multi", j.grain == "granola", r.fat == "skimmed", r.fat == "low", j.flavoured]
        terms += [r.flavoured, j.flavoured * r.flavoured, j.fortified * r.flavoured, j.fortified * r.fortified]
        assert found == pytest.approx(gamma @ np.array(terms, float))


#: By table of the full model: a cereal's label and a milk's, and the rows of the data that each stands for.
CELLS = {
    4: ("granola", "grain == 'granola'", "skimmed", "fat == 'skimmed'"),
    5: ("unflavoured", "flavoured == 0", "chocolate", "flavoured == 1"),
    6: ("fortified", "fortified == 1", "unflavoured", "flavoured == 0"),
    7: ("A & Co.", "firm == 'A & Co.'", "X & Co.", "firm == 'X & Co.'"),
}


@pytest.mark.parametrize("number", [4, 5, 6, 7, 11, 12, 13, 14])
def test_a_rows_sales_answer_a_columns_prices(run, number):
    data, table = run["data"], run["tables"][number]
    fit = run["fits"]["Full model" if number in CELLS else "Model II"]
    cereal, is_cereal, milk, is_milk = CELLS[number if number in CELLS else number - 7]
    responding = data.eval(f"category == 'cereal' and {is_cereal}")
    raised = data.eval(f"category == 'milk' and {is_milk}")
    counted = responding & raised.groupby(data.market).transform("any")

    def log_sales(step):
        share = fit.predict(data.assign(price=data.price * np.exp(step * raised)))
        return np.log(share[counted].groupby(data.market).sum())

    expected = ((log_sales(1e-5) - log_sales(-1e-5)) / 2e-5).mean()
    assert table.loc[f"cereal, {cereal}", f"milk, {milk}"] == pytest.approx(expected, rel=1e-5)
    assert table.loc[f"milk, {milk}", f"cereal, {cereal}"] != pytest.approx(expected, rel=1e-4)  # a transpose fails


@pytest.mark.expects("surplus-unit", "negative-new-prices")
def test_table_8_has_a_row_for_each_model_and_firms_that_count_pounds(run):
    data, full, table = run["data"], run["fits"]["Full model"], run["table_8"]
    assert list(table) == ["cereal", "milk", "consumer surplus"]
    assert_allclose(table.loc["Model I"], 0, atol=1e-6)
    assert (data[data.market.isin(run["complete"])].groupby("market").cereal.sum() == 25).all()

    after = full.counterfactual(merge=run["merging"], markets=run["complete"]).products
    rows = data.loc[after.index]
    spent = after[["price", "price_new"]].mul(rows.pounds, axis=0).groupby(rows.category).sum()
    assert_allclose(table.loc["Full model"][spent.index], 100 * (spent.price_new / spent.price - 1))

    merged = rows.firm.isin(run["merging"])

    def profit(step):
        price = after.price_new + step * (merged & (rows.category == "cereal"))
        return ((price - after.cost_new) * full.predict(rows.assign(price=price)) * rows.potential)[merged].sum()

    assert (profit(1e-5) - profit(-1e-5)) / 2e-5 == pytest.approx(0, abs=1e-6 * profit(0))


def test_tables_9_and_10_have_a_row_for_each_product(run):
    assert run["products"].groupby("category").size().to_dict() == {"cereal": 25, "milk": 20}
