"""The checks of a counterfactual: their codes, their remedies, and how one is added."""

import warnings

import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.diagnostics.counterfactual import COUNTERFACTUAL
from bundlereg.notes import Finding, check
from tests.cases import BY_NAME

CASE, MARKETS = BY_NAME["logit"], [0, 1, 2]


def raised(res, **changes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.BundleRegWarning)
        found = res.counterfactual(markets=MARKETS, **changes)
    return found, {warning.message.code: warning.message for warning in caught}


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({"merge": ["A", "B"]}, []),
        ({"merge": ["A", "B"], "tax": 0.1}, []),
        ({"tax_rate": 5}, ["tax-rate-in-percent"]),
        ({"tax": -9}, ["negative-new-prices"]),
        ({"conduct": 0.3, "cost": "cost"}, ["conduct-with-costs"]),
    ],
)
def test_a_change_raises_its_own_codes_and_no_others(changes, codes):
    found, caught = raised(CASE.fit(), **changes)
    assert list(caught) == found.notes.codes == codes


@pytest.mark.parametrize("column", ["price", "cost"])
def test_the_remedy_for_an_unused_column_imposes_it(column):
    data = CASE.data().query("market in @MARKETS")
    data[column] *= 1.1
    remedy = raised(CASE.fit(), data=data)[1][f"unused-{column}-column"].remedy
    found, caught = raised(CASE.fit(), data=data, **remedy.arguments)
    assert remedy.call == "counterfactual" and not caught
    assert_allclose(found.products[f"{column}_new"], data[column])


@pytest.mark.parametrize("owner", ["stage", "family"])
def test_a_new_check_is_one_function(owner, monkeypatch):
    @check("large-rise", br.DataWarning)
    def large_rise(played):
        """No price doubles."""
        doubles = played.outcome.after.price > 2 * played.outcome.before.price
        return Finding("A price doubles.") if doubles.any() else None

    res = CASE.fit()
    if owner == "stage":
        monkeypatch.setattr(COUNTERFACTUAL, "checks", [*COUNTERFACTUAL.checks, large_rise])
    else:
        monkeypatch.setattr(type(res.internals.family), "change_checks", lambda _: [large_rise])
    assert list(raised(res, tax=0.1)[1]) == []
    assert list(raised(res, tax=10)[1]) == ["large-rise"]
