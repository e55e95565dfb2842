"""The four policies do what the vignette says of them."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from tests.expected import expecting

pytestmark = pytest.mark.long

SCRIPT = Path(__file__).parents[2] / "vignettes" / "sugar_policies.py"


@pytest.fixture(scope="module")
def made():
    with pytest.MonkeyPatch.context() as patch, expecting():
        patch.setattr(plt, "show", lambda: plt.close("all"))
        return runpy.run_path(str(SCRIPT))


def test_the_receipts_give_back_the_true_parameters(made):
    res = made["result"]
    assert all(abs(res.params[name] - value) < 3 * res.bse[name] for name, value in made["truth"].items())


def test_the_cuts_are_equal_but_for_the_nearest_cap(made):
    ban, tax, floor, cap = made["cut"]
    assert_allclose([tax, floor], ban, rtol=1e-3)
    assert abs(cap / ban - 1) == pytest.approx((made["by_cap"] / made["target"] - 1).abs().min())
    assert all(found.converged for found in made["solved"].values())


def test_each_policy_is_obeyed(made):
    ban, _, floor, cap = (found.bundles for found in made["solved"].values())
    is_sugary_pack = ban.bundle.map(lambda of: len(set(of)) == 1 and of[0] in made["sugary"])
    litres = ban.bundle.map(len)
    per_litre = (ban.price_new / litres)[is_sugary_pack].groupby([ban.market, ban.bundle.str[0]])
    assert_allclose(per_litre.min(), per_litre.max())
    assert (floor.price_new / litres)[is_sugary_pack].min() == pytest.approx(made["least"])
    assert list(cap.share_new == 0) == list(is_sugary_pack & (litres > made["most"]))


def test_the_intervals_hold_the_effects_at_the_true_parameters(made):
    for name, policy in made["policies"].items():
        true = made["true_fit"].counterfactual(**policy).effects.change["consumer surplus", "all"]
        found = made["solved"][name].effects.loc["consumer surplus", "all"]
        assert found.change_lower < true < found.change_upper


def test_the_findings_in_its_text(made):
    money = made["per_kg"].change.unstack().loc[list(made["policies"])]
    ban, tax, floor, _ = money.index
    assert_allclose(money["total surplus, $"].drop(ban), money["total surplus, $"][tax], rtol=0.1)
    private = money["consumer surplus, $"] + money["profit, $"]
    assert private.idxmin() == tax and money["tax revenue, $"][tax] == pytest.approx(-private[tax] / 2, rel=0.1)
    assert money["profit, $"].idxmax() == floor
    assert money["consumer surplus, $"][ban] == pytest.approx(-money["profit, $"][ban], rel=0.2)
