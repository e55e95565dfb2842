"""Monardo's tables as the vignette makes them: a row for each model, and the paper's six columns in its order."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from bundlereg.datasets.monardo import DESIGNS
from tests.expected import expecting

pytestmark = pytest.mark.long

SCRIPT = Path(__file__).parents[2] / "vignettes" / "flexible_logit.py"
TABLES = ["table1a", "table1b", "table2a", "table2b", "table3", "table4a", "table4b"]
STEP = 1e-5
#: Most of the vignette's models are wrong on purpose.
CODES = ["restrictions-rejected", "negative-costs", "cost-moment-fails", "no-equilibrium", "inelastic-demand"]


@pytest.fixture(scope="module")
def made():
    with pytest.MonkeyPatch.context() as patch, expecting(*CODES):
        patch.setattr(plt, "show", lambda: plt.close("all"))
        return runpy.run_path(str(SCRIPT))


@pytest.mark.parametrize("name", TABLES)
def test_in_our_rows_and_the_papers_all_firms_are_two_that_merge_and_three_others(made, name):
    merger = made[name]["merger, %"]
    assert merger["all firms"].tolist() == pytest.approx(
        (0.4 * merger.merging + 0.6 * merger.others).tolist(), abs=1e-3
    )
    assert (merger.merging > merger.others).all()


@pytest.mark.expects("j-rejects")
def test_the_logits_row_is_its_closed_form(made):
    data = DESIGNS["1(a)"].sample(0)
    alpha = -made["estimate"]("Logit", data, DESIGNS["1(a)"]).params["price"]
    price = data.price.to_numpy().reshape(100, 25)
    share = data.share.to_numpy().reshape(100, 25)
    firm = data.firm.to_numpy()[:25]

    def margins(shares, owner):
        return 1 / (alpha * (1 - shares @ (owner[:, None] == owner)))

    margin = margins(share, firm)
    new_price = price
    for _ in range(500):
        weight = share * np.exp(-alpha * (new_price - price))
        new_share = weight / (1 - share.sum(axis=1) + weight.sum(axis=1))[:, None]
        new_price = (new_price + price - margin + margins(new_share, np.maximum(firm, 1))) / 2
    rise = 100 * (new_price / price - 1)
    expected = [
        np.mean(-alpha * price * (1 - share)),
        np.mean(alpha * price * share),
        100 * np.mean(margin / price),
        rise.mean(),
        rise[:, firm < 2].mean(),
        rise[:, firm >= 2].mean(),
    ]
    assert made["table1a"].loc["Logit", "ours"].tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("name", "design"), [("table2a", "2(a)"), ("table3", "3"), ("table4a", "4(a)")])
def test_the_true_rows_elasticities_are_finite_differences(made, name, design):
    data = DESIGNS[design].sample(0)
    truth = DESIGNS[design].truth(data)
    before = truth.predict()
    own = []
    cross = []
    for product in range(25):
        moves = data.groupby("market").cumcount() == product
        elasticity = np.log(truth.predict(data.assign(price=data.price * np.exp(STEP * moves))) / before) / STEP
        own.append(elasticity[moves].mean())
        cross.append(elasticity[~moves].mean())
    row = made[name].loc["True", "ours"]
    assert row["elasticity"].tolist() == pytest.approx([np.mean(own), np.mean(cross)], rel=1e-3)
