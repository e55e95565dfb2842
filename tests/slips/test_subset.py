"""`subset=`: whole markets are left out, and other rows leave the regression but stay in the shares."""

import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.cli import main
from bundlereg.files import archive
from bundlereg.notes import silenced
from tests.cases import BY_NAME

FORMULA = "share ~ price + x | w + blp(x)"
SLOW = ("blp", "bundles-households", "bounds", "counts", "ponl-packs", "fil")
NAMES = ["nested", "ponl", *(pytest.param(name, marks=pytest.mark.long) for name in SLOW)]


@pytest.fixture(scope="module")
def data():
    data = BY_NAME["logit"].data().sample(frac=1, random_state=0)
    return data.assign(period=data.market % 10, place=data.market // 10)


def stored(res):
    return br.load(archive.to_bytes(res.record()))


@pytest.mark.parametrize("name", NAMES)
def test_whole_markets_give_the_fit_of_data_without_them(name):
    case = BY_NAME[name]
    data = case.data().sample(frac=1, random_state=0).assign(heavy=lambda of: 1 + of.c)
    kept = data.market.between(10, 49)
    tables = {key: table.query("10 <= market <= 49") for key, table in case.tables(data).items()}
    shared = {"weights": "heavy", "absorb": "c"}
    options = {"cluster": data.sugar, "fixed": {"x": 0.8}} | ({"reps": 3} if name == "bounds" else {})
    with silenced():
        res = stored(case.model(data, subset=kept, **shared).fit(**options))
        cut = case.model(data[kept], **tables | shared).fit(**options | {"cluster": "sugar"})
        assert_allclose(res.params, cut.params, rtol=1e-9)
        assert_allclose(res.bse, cut.bse, rtol=1e-7)
        assert res.notes == cut.notes
        pd.testing.assert_series_equal(res.markups(), cut.markups().reindex(data.index))

        tax = 0.1 * data.c if name != "ponl-packs" else 0 * data.c + 0.1
        better = data.assign(x=data.x + 0.1)
        markets = data.market.between(5, 12)
        expected = cut.counterfactual(tax=tax[kept], data=better[kept], markets=markets[kept]).products
        for given in (tax, tax.to_numpy()):
            found = res.counterfactual(tax=given, data=better, markets=markets).products
            pd.testing.assert_frame_equal(found, expected)


def every_result(res, data):
    """All that a result and a merger give without arguments, and some that need one. A refusal counts as a result."""
    merger = res.counterfactual(merge=["A", "B"], reps=2)
    calls = {
        "screens": lambda: res.merger_screens(["A", "B"], efficiency=0.01 * data.c),
        "monopolist": lambda: res.hypothetical_monopolist(data.a == 0),
        "costs": lambda: res.assuming(costs=data.cost).counterfactual(tax=0.1).effects,
        "by": lambda: res.elasticities(by="a"),
        "total": lambda: merger.total(data.x),
        "no xi": lambda: res.predict(xi=False),
    }
    for owner in (res, merger, merger.after):
        for member in dir(owner):
            if not member.startswith(("_", "plot", "record", "with_", "assuming", "get_")):
                calls[f"{type(owner).__name__}.{member}"] = partial(without_arguments, owner, member)
    for name, call in calls.items():
        try:
            yield name, call()
        except br.BundleRegError as error:
            yield name, type(error)


def without_arguments(owner, member):
    found = getattr(owner, member, None)
    if not inspect.ismethod(found):
        return found
    parameters = inspect.signature(found).parameters.values()
    return None if any(parameter.default is parameter.empty for parameter in parameters) else found()


@pytest.mark.long
@pytest.mark.parametrize("name", ["nested", "fil", "bundles", "bounds", "counts", "ponl", "ponl-packs"])
def test_every_result_is_that_of_data_without_the_other_markets(name):
    case = BY_NAME[name]
    data = case.data()
    kept = data.market.between(10, 39)
    tables = {key: table.query("10 <= market <= 39") for key, table in case.tables(data).items()}
    options = {"reps": 3} if name == "bounds" else {}
    with silenced():
        found = dict(every_result(case.model(data, subset=kept).fit(**options), data))
        expected = dict(every_result(case.model(data[kept], **tables).fit(**options), data[kept]))
    for member, value in expected.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            is_by_row = len(found[member]) == len(data)
            assert (found[member][kept] if is_by_row else found[member]).equals(value), member
        elif isinstance(value, type):
            assert found[member] is value, member


@pytest.mark.parametrize("name", NAMES)
def test_other_rows_leave_the_regression_as_if_they_had_no_weight(name):
    case = BY_NAME[name]
    data = case.data().query("market < 40").assign(chosen=lambda of: of.sugar > 3)
    tables = {key: table.query("market < 40") for key, table in case.tables(data).items()}
    with silenced():
        res = stored(case.model(data, subset="chosen", **tables).fit(None))
        weighted = case.model(data.astype({"chosen": float}), weights="chosen", **tables).fit(None)
        assert_allclose(res.params, weighted.params, rtol=1e-6)
        assert_allclose(res.own_elasticities(), weighted.own_elasticities(), rtol=1e-5)
        assert res.notes.codes == [code for code in weighted.notes.codes if code != "zero-weights"]
        assert_allclose(res.predict(data), weighted.predict(data), rtol=1e-6)


def test_against_linearmodels_with_instruments_built_by_hand(data):
    res = br.NestedLogit(
        "share ~ price + x + C(b) | w + hausman(w, by=period) + nest_sums(x)",
        data,
        nests="a",
        subset="place >= 3 & firm != 'A'",
    ).fit(cluster="market")

    kept = data[data.place >= 3].copy()
    nests = kept.groupby(["market", "a"])
    elsewhere = kept.groupby(["product", "period"]).w
    kept["y"] = np.log(kept.share / (1 - kept.groupby("market").share.transform("sum")))
    kept["within"] = np.log(kept.share / nests.share.transform("sum"))
    kept["others"] = nests.x.transform("size") - 1
    kept["their_x"] = nests.x.transform("sum") - kept.x
    kept["elsewhere"] = (elsewhere.transform("sum") - kept.w) / (elsewhere.transform("size") - 1)
    rows = kept[kept.firm != "A"]
    formula = "y ~ 1 + x + C(b) + [price + within ~ w + elsewhere + others + their_x]"
    expected = IV2SLS.from_formula(formula, rows).fit(cov_type="clustered", clusters=rows.market, debiased=True)
    names = res.params.rename({"rho[a]": "within"}).index
    assert_allclose(res.params, expected.params[names], rtol=1e-8)
    assert_allclose(res.bse, expected.std_errors[names], rtol=1e-8)
    assert res.resid.index.equals(rows.index) and not res.notes
    assert f"place >= 3 & firm != 'A' ({len(rows):,} of {len(data):,} rows)" in str(res.summary())


@pytest.mark.long
def test_the_ways_to_give_it(data):
    chosen = (data.place >= 3) & (data.firm != "A")
    expected = br.Logit(FORMULA, data, subset=chosen).fit()
    first = 3  # noqa: F841  (a condition uses it)
    for given in [
        chosen.sort_index(),
        chosen.to_numpy(),
        list(chosen),
        chosen.astype(int),
        chosen.astype("boolean").mask(~chosen),
        "my rows",
        "(place >= first) & (firm != 'A')",
        "place >= 3 and not firm == 'A'",
        "!(place < 3) & firm %in% c('B', 'C', 'D')",
    ]:
        res = br.Logit(FORMULA, data.assign(**{"my rows": chosen}), subset=given).fit()
        assert_allclose(res.params, expected.params, rtol=1e-12)
        assert str(stored(res).summary()) == str(res.summary())
        assert res.with_optimal_instruments().fit().nobs == res.with_errors("HC1").nobs == chosen.sum()


def test_what_is_no_choice_of_rows_is_refused(data):
    for given, message in [
        ("place >= 99", "true in no row"),
        ("plaice > 3", "In `subset`.*place"),
        ("place", "true or false for each"),
        ("firm", "true or false for each"),
        ("place = 3", "In `subset`"),
        ("", "subset"),
        (True, "true or false for each"),
        (data.index[:50], "isin"),
        ((data.place > 3).iloc[5:], "not on the data's index"),
        (data[["kids"]], "true or false for each"),
    ]:
        with pytest.raises(br.BundleRegError, match=message):
            br.Logit(FORMULA, data, subset=given)


def test_markets_that_are_left_out_are_not_checked(data):
    spoilt = pd.concat([data, data[data.market == 0]], ignore_index=True)
    spoilt.loc[spoilt.market == 1, "share"] = np.nan
    spoilt.loc[spoilt.market == 2, "share"] = 0.9
    spoilt.loc[spoilt.market == 3, "market"] = np.nan
    res = stored(br.Logit(FORMULA, spoilt, subset="market > 3").fit())
    assert_allclose(res.params, br.Logit(FORMULA, data[data.market > 3]).fit().params)
    assert res.counterfactual(data=spoilt.assign(x=0), markets=[5]).converged


def test_rows_outside_it_may_lack_what_the_regression_needs(data):
    data = data.assign(heavy=np.where(data.sugar > 0, 1, -1), w=data.w.mask(data.sugar == 0))
    arguments = {"subset": "sugar > 0", "weights": "heavy", "missing": "raise"}
    res = br.Logit("share ~ price + x + log(sugar) | w + I(1 / sugar)", data, **arguments).fit()
    assert res.nobs == (data.sugar > 0).sum() and not res.notes
    assert_allclose(res.predict(data), data.share)
    assert res.counterfactual(merge=["A", "B"]).converged


@pytest.mark.parametrize("outside", ["A", "C"])
def test_a_level_that_has_no_chosen_row(data, outside):
    subset = data.firm != outside
    res = br.Logit("share ~ price + x + C(firm) | w", data, subset=subset).fit()
    absorbed = br.Logit("share ~ price + x | w", data, subset=subset, absorb="firm").fit()
    assert_allclose(res.bse[["price", "x"]], absorbed.bse)
    assert not res.notes.codes and "no row in `subset`" in res.notes[0]
    for fit in (res, absorbed):
        assert_allclose(fit.predict(data), data.share)
    ours, theirs = (fit.counterfactual(merge=["A", "C"], data=data.assign(x=data.x + 1)) for fit in (res, absorbed))
    pd.testing.assert_frame_equal(ours.products, theirs.products)
    with pytest.warns(br.DataWarning, match="Dropped as collinear with the other regressors: twice"):
        br.Logit("share ~ price + x + twice + C(firm) | w", data.assign(twice=2 * data.x), subset=subset).fit()
    with pytest.raises(br.IdentificationError, match="price term"):
        br.Logit("share ~ price:C(firm) + x | w:C(firm)", data, subset=subset).fit()


def test_a_market_that_was_left_out_is_predicted_as_a_new_one(data):
    res = br.Logit(FORMULA, data, subset="place < 10").fit()
    held_out = data.place >= 10
    assert res.predict().isna().equals(held_out)
    share = res.predict(data.drop(columns="xi"))
    assert_allclose(share[~held_out], data.share[~held_out])
    utility = np.exp(res.params["Intercept"] + res.params["price"] * data.price + res.params["x"] * data.x)
    assert_allclose(share[held_out], (utility / (1 + utility.groupby(data.market).transform("sum")))[held_out])
    with pytest.raises(br.DataError, match="`subset=` left every market"):
        res.counterfactual(data=data[held_out])
    with pytest.raises(br.DataError, match="`subset=` left market 120 out"):
        res.elasticities(120)


@pytest.mark.expects("zeros-dropped")
def test_beside_dropped_zeros(data):
    data = data.assign(share=data.share.mask(data.sugar == 3, 0))
    res = stored(br.Logit(FORMULA, data, subset="place > 4 & a != 1", zeros="drop").fit())
    kept = data[(data.place > 4) & (data.share > 0)]
    cut = br.Logit(FORMULA, kept, subset="a != 1").fit()
    assert_allclose(res.params, cut.params)
    assert_allclose(res.predict(data)[data.place > 4], data.share[data.place > 4])
    found = res.counterfactual(data=data.assign(x=0), tax=0.1 * data.c).products
    pd.testing.assert_frame_equal(found, cut.counterfactual(data=kept.assign(x=0), tax=0.1 * kept.c).products)


@pytest.mark.long
def test_a_cost_equation_has_the_same_rows(data):
    arguments = {"supply": "cost ~ w | x + blp(x)"}
    res = br.Logit(FORMULA, data, subset="place > 4 & a != 1", **arguments).fit()
    kept = data[data.place > 4].assign(heavy=lambda of: 1.0 * (of.a != 1))
    with silenced("zero-weights"):
        assert_allclose(res.params, br.Logit(FORMULA, kept, weights="heavy", **arguments).fit().params, rtol=1e-6)


@pytest.mark.long
def test_calibrate_and_simulate(data):
    data = data.eval("margin = 1 - cost / price").assign(
        share=data.share / data.groupby("market").share.transform("sum")
    )
    targets = {"margins": "margin", "market_elasticity": -0.5}
    with silenced("missed-targets"):
        res = stored(br.Logit.calibrate("share ~ price", data, subset="market == 7", **targets))
        assert_allclose(res.params, br.Logit.calibrate("share ~ price", data[data.market == 7], **targets).params)
    params = {"Intercept": 0, "price": -1}
    simulated = br.Logit.simulate("share ~ price", data, params=params, subset="market == 7")
    pd.testing.assert_frame_equal(simulated, br.Logit.simulate("share ~ price", data, params=params))


def test_on_the_command_line(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), FORMULA, "--subset", "place >= 3", "--merge", "A", "B"]) == 0
    assert f"{(data.place >= 3).sum():,} in 120 markets" in capsys.readouterr().out
