"""A term means on new data what it meant in the fit, or is refused."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from tests.cases import CASES
from tests.designs.shop import ROW, SHOP, XI, fit, logit_shares, with_shares

pytestmark = pytest.mark.filterwarnings("error::bundlereg.BundleRegWarning")
FEW = with_shares(SHOP).head(36)


@contextmanager
def warns(*codes):
    with pytest.warns(br.BundleRegWarning) as caught:
        yield
    assert {found.message.code for found in caught} == set(codes)


def at_given_values(model):
    """A model with every parameter held."""
    names = [*model.internals.sample.design.names, *model.internals.family.names]
    values = dict(zip(names, np.linspace(0.1, 0.3, len(names)))) | {"price": -2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BundleRegWarning)
        return model.fit(None, fixed=values)


# Types


def test_a_category_stays_one_when_a_number_is_assigned(tmp_path):
    data = SHOP.astype({"pack": "category"})
    res = fit("share ~ price + x + pack | w", data, 0.5 * SHOP.pack)
    res.save(tmp_path / "fit.zip")
    gain = res.params["pack[T.3]"] - SHOP.pack.map({1: 0, 2: res.params["pack[T.2]"], 3: res.params["pack[T.3]"]})
    expected = logit_shares(res.mean_utility + gain, SHOP)
    assert expected.mean() == pytest.approx(0.1373, abs=5e-5)
    for result, three in [(res, 3), (res, 3.0), (res, "3"), (br.load(tmp_path / "fit.zip"), 3)]:
        assert_allclose(result.predict(data.assign(pack=three)), expected)
    with pytest.raises(br.DataError, match="new levels.*4"):
        res.predict(data.assign(pack=4))


@pytest.mark.parametrize("true", [True, 1, 1.0, "True", "1"])
def test_one_is_the_level_true(true):
    res = fit("share ~ price + x + C(promo) | w", SHOP, SHOP.promo)
    assert res.predict(SHOP.assign(promo=true)).mean() == pytest.approx(0.1227, abs=5e-5)


def test_a_gap_leaves_the_other_markets_their_levels():
    res = fit("share ~ price + x + C(promo) | w", SHOP, SHOP.promo)
    with warns("gaps-in-new-data", "missing-predictions"):
        found = res.predict(SHOP.assign(promo=np.where(ROW == 0, np.nan, 1)))
    assert_allclose(found[6:], res.predict(SHOP.assign(promo=True))[6:])


def test_a_number_stays_one_and_text_is_no_number():
    res = fit("share ~ price + x + pack + C(firm) | w")
    assert_allclose(res.predict(SHOP.assign(pack=pd.Categorical([5] * 1200))), res.predict(SHOP.assign(pack=5)))
    with pytest.raises(br.DataError, match="`pack` held numbers in the fit.*'large'"):
        res.predict(SHOP.assign(pack="large"))
    with pytest.raises(br.DataError, match="new levels.*7"):
        fit("share ~ price + kind | w", SHOP.assign(kind=np.where(SHOP.promo, "a", "b"))).predict(SHOP.assign(kind=7))


def _numbers(convert):
    return lambda column: convert(column) if column.dtype.kind in "fib" else column


TYPES = {
    "float": _numbers(lambda column: column.astype(float)),
    "int": lambda column: column.astype(int) if column.dtype == bool else column,
    "bool": _numbers(lambda column: column.astype(bool) if column.isin([0, 1]).all() else column),
    "single": lambda column: column.astype("float32") if column.dtype == float else column,
    "text": lambda column: column.astype(str),
    "object": lambda column: column.astype(object),
    "category": lambda column: column.astype("category"),
    "reversed": lambda column: column.astype(pd.CategoricalDtype(sorted(column.unique())[::-1])),
    "text category": lambda column: column.astype(str).astype("category"),
    "nullable": lambda column: column.convert_dtypes(),
    "arrow": lambda column: column.convert_dtypes(dtype_backend="pyarrow"),
}


def retyped(data, kind):
    return pd.DataFrame({name: TYPES[kind](data[name]) for name in data})


@pytest.mark.long
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_own_table_changes_nothing_in_any_type(case):
    data = case.data()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BundleRegWarning)
        res = case.model(data, f"share ~ {case.regressors}").fit(None, fixed=case.truth)
        rows = data[data.market < 2]
        expected, usual = res.predict()[rows.index], res.counterfactual(data=rows).notes
        for kind in TYPES:
            assert_allclose(res.predict(retyped(rows, kind)), expected, rtol=1e-6, err_msg=kind)
        for kind in ("float", "text category", "arrow"):
            after = res.counterfactual(data=retyped(rows, kind))
            assert_allclose(after.products.price_new, after.products.price, rtol=1e-7, err_msg=kind)
            assert after.notes == usual


@cache
def in_every_place(stored):
    """Models that use labels and true/false values in each argument that takes a term, and their table."""
    data = FEW.assign(size=FEW.pack / 10, on=1 * FEW.promo, odd=FEW.market % 2 == 1, cost=1.0)
    data = data.assign(**{name: TYPES[stored](data[name]) for name in ("pack", "promo", "size", "on", "odd")})
    formula = "share ~ price + x + C(promo) + C(size):x + price:C(on)"
    models = [
        br.GNE(formula, data, nests=["each(promo)", "pack"], absorb="odd"),
        br.BundleLogit(
            "share ~ price + x",
            data,
            random="C(promo) + C(pack):price",
            draws=8,
            bundles="distinct",
            synergy="same(pack) + C(odd)",
            exclude="same(size) & same(on)",
        ),
    ]
    return [at_given_values(model) for model in models], data


@pytest.mark.long
@pytest.mark.parametrize("stored", ["object", "text", "category"])
def test_changed_rows_give_the_same_shares_in_any_type(stored):
    results, data = in_every_place(stored)
    order = np.arange(36).reshape(6, 6)[:, ::-1].ravel()
    moved = data.assign(**{name: data[name].array.take(order) for name in ("pack", "promo", "size", "on")})
    plain = in_every_place("object")[1]
    plain = plain.assign(**{name: plain[name].array.take(order) for name in ("pack", "promo", "size", "on")})
    for res in results:
        expected = res.predict(moved)
        assert not np.allclose(expected, data.share)
        for kind in TYPES:
            assert_allclose(res.predict(retyped(plain.infer_objects(), kind)), expected, rtol=1e-6, err_msg=kind)


def test_an_entrant_takes_its_level_of_a_categorical_column():
    data = SHOP.astype({"pack": "category"})
    res = fit("share ~ price + x + pack | w", data, 0.5 * SHOP.pack)
    entrant = SHOP.head(1).assign(product=9, pack=3, cost=1.5)
    mixed = pd.concat([data.head(6), entrant], ignore_index=True)
    utility = res.params["Intercept"] + res.params[["price", "x"]] @ entrant.loc[0, ["price", "x"]]
    utilities = pd.Series([*res.mean_utility[:6], utility + res.params["pack[T.3]"]])
    assert_allclose(res.predict(mixed), logit_shares(utilities, mixed))
    found, expected = (res.counterfactual(data=new) for new in (mixed, mixed.astype({"pack": "category"})))
    pd.testing.assert_frame_equal(found.effects, expected.effects)


def test_an_order_of_categories_is_kept():
    grades = pd.CategoricalDtype(["low", "middle", "high"], ordered=True)
    data = FEW.assign(grade=pd.Categorical.from_codes(FEW.pack - 1, dtype=grades))
    res = at_given_values(br.GNE("share ~ price + I(grade > 'low')", data, nests="ordered(grade, width=2)"))
    assert_allclose(res.predict(data.astype({"grade": str})), data.share)
    high = pd.Categorical(["high"] * 36, dtype=grades)
    assert_allclose(res.predict(data.assign(grade="high")), res.predict(data.assign(grade=high)))


def test_an_ordered_nest_does_not_depend_on_which_markets_are_passed():
    res = at_given_values(br.GNE("share ~ price", FEW, nests="ordered(x)"))
    assert_allclose(res.predict(FEW.head(6)), FEW.share[:6])


# Terms that depend on other rows, or on the caller's variables


@pytest.mark.parametrize(
    "term",
    [
        *["I(hp > hp.median())", "I(hp == hp.max())", "I(hp > hp.min())", "C(hp > np.quantile(hp, 0.7))"],
        *["I(hp.clip(upper=hp.quantile(0.7)))", "I(1e-12 * (hp - hp.mean()))", "I(hp.rank())"],
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_on_changed_data(term):
    data = SHOP.assign(hp=ROW % 7)
    res = fit(f"share ~ price + x + {term} | w", data, data.hp > 3)
    first = data[data.market == 0]
    assert_allclose(res.predict(first), with_shares(data, data.hp > 3).share[:6])
    for call in (
        lambda: res.predict(first.assign(x=0)),
        lambda: res.counterfactual(data=first.assign(x=0)),
        lambda: res.elasticities(0, wrt="x"),
    ):
        with pytest.raises(br.FormulaError, match="depends on other rows"):
            call()


def test_a_cap_that_binds_only_in_new_rows_is_refused():
    res = fit("share ~ price + I(pack.clip(upper=pack.quantile(0.95))) | w")
    with pytest.raises(br.FormulaError, match="depends on other rows"):
        res.predict(pd.concat([SHOP.head(6), SHOP.head(1).assign(product=9, pack=9)]))


@pytest.mark.parametrize(
    "arguments",
    [
        {"random": "I(x > x.median())", "draws": 8},
        {"synergy": "both(x > x.median())"},
        {"synergy": "I(distance(x) > distance(x).median())"},
        {"exclude": "distance(x) > distance(x).median()"},
    ],
    ids=str,
)
def test_the_other_arguments_refuse_such_a_term_too(arguments):
    res = at_given_values(br.BundleLogit("share ~ price", FEW, bundles="distinct", **arguments))
    assert_allclose(res.predict(FEW), FEW.share)
    with pytest.raises(br.FormulaError, match="depends on other rows"):
        res.predict(FEW.head(6))


@pytest.mark.parametrize("arguments", [{"synergy": "total(center(x))"}, {"exclude": "distance(scale(x)) > 1"}], ids=str)
def test_a_transform_within_a_bundle_keeps_its_constants(arguments):
    res = at_given_values(br.BundleLogit("share ~ price", FEW, bundles="distinct", **arguments))
    assert_allclose(res.predict(FEW.head(6)), FEW.share[:6])


def test_a_function_that_has_changed_is_refused():
    def usd(amounts):
        return amounts * rate

    rate = 1
    res = br.Logit("share ~ usd(price) + x | w", with_shares(SHOP)).fit()
    assert res.own_elasticities().mean() == pytest.approx(-2.730, abs=5e-4)
    others = []
    for arguments in [{"random": "usd(x)"}, {"random": "usd(price)"}, {"synergy": "total(usd(x))"}]:
        draws = {"draws": 8} if "random" in arguments else {}
        others.append(at_given_values(br.BundleLogit("share ~ price", FEW, bundles="distinct", **arguments, **draws)))
    others.append(at_given_values(br.Logit("share ~ price + usd(x)", FEW)))
    rate = 2
    calls = [res.own_elasticities, res.predict, res.costs, lambda: res.counterfactual(merge=[0, 1])]
    calls += [lambda other=other: other.predict(FEW.assign(x=1)) for other in others]
    for call in calls:
        with pytest.raises(br.FormulaError, match="no longer gives the values that were fitted: `usd`"):
            call()
    rate = 1
    assert res.own_elasticities().mean() == pytest.approx(-2.730, abs=5e-4)


def test_a_dictionary_that_has_changed_for_few_rows_is_refused():
    deflator = dict.fromkeys(range(200), 1.0)
    res = br.Logit("share ~ I(price / market.map(deflator)) + x | w", with_shares(SHOP)).fit()
    deflator[77] = 2.0
    with pytest.raises(br.FormulaError, match="`deflator`"):
        res.own_elasticities()


# Kinks and jumps


@pytest.mark.parametrize("term", ["pmax(price - {}, 0)", "I(price.clip(lower={}))", "I((abs(price - {}) + price) / 2)"])
@pytest.mark.parametrize("kink", [30, 29.97, 29.99 + 0.02999 * 2 / 3, 29.99001])
def test_a_slope_is_taken_on_its_own_side_of_a_kink(term, kink):
    data = SHOP.assign(price=np.floor(SHOP.price * 2) * 5 + 4.99)
    extra = 0.9 * data.price - 0.1 * np.maximum(data.price - 30, 0)
    res = fit(f"share ~ price + {term.format(kink)} + x", data, extra)
    slope = res.params.iloc[1] + res.params.iloc[2] * (data.price > kink)
    assert_allclose(res.own_elasticities(), slope * data.price * (1 - with_shares(data, extra).share), rtol=1e-6)
    if kink == 30:
        assert res.own_elasticities()[1] == pytest.approx(-2.131, abs=5e-4)


def test_a_price_on_a_kink_warns():
    res = fit("share ~ price + pmax(price - 3, 0) + x", SHOP.assign(price=SHOP.price.round(1)))
    with warns("at-a-kink"):
        res.own_elasticities()
    with warns("at-a-kink"):
        res.counterfactual(markets=[0])


def test_a_characteristic_on_a_kink_warns():
    res = fit("share ~ price + x + pmax(x - 0.1, 0) | w", SHOP.assign(x=SHOP.x.mask(ROW == 0, 0.1)), SHOP.x.clip(0.1))
    with warns("at-a-kink"):
        res.elasticities(0, wrt="x")
    res.elasticities(1, wrt="x")


def dear(price):
    return price**2 + (price > 3.3)


@pytest.mark.parametrize(
    "term", ["price.gt(3)", "np.greater(price, 3)", "np.heaviside(price - 3, 0)", "I(price.astype(int))", "dear(price)"]
)
def test_a_jump_is_refused_however_it_is_spelt(term):
    res = br.Logit(f"share ~ price + {term} + x", with_shares(SHOP)).fit()
    with pytest.raises(br.FormulaError, match="jumps as price moves"):
        res.own_elasticities()


@pytest.mark.parametrize("term", ["log(income - price)", "I(1 / (income - price))", "sqrt(abs(price - 3))"])
def test_a_term_that_is_only_steep_is_no_jump(term):
    model = br.Logit(f"share ~ price + {term}", with_shares(SHOP).assign(income=SHOP.price + 1 + SHOP.z**2))
    assert np.isfinite(at_given_values(model).own_elasticities()).all()


# Utilities that the data do not determine

STORES = SHOP.assign(store=ROW // 60, product=ROW % 6 + 6 * (ROW >= 600))
EFFECTS = [
    ("", ["store", "product"]),
    ("+ C(store)", "product"),
    ("+ C(product)", "store"),
    ("+ C(store) + C(product)", None),
]


def with_entrant(row):
    return pd.concat([STORES.head(6), STORES.loc[[row]].assign(market=0, store=0, cost=1.5)])


def quiet_fit(*given, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.DataWarning)
        return fit(*given, **arguments)


@pytest.mark.parametrize(("dummies", "absorb"), EFFECTS)
def test_effects_that_the_data_do_not_link_are_refused(dummies, absorb):
    res = quiet_fit(f"share ~ price + x {dummies} | w", STORES, absorb=absorb)
    for new in (with_entrant(600), with_entrant(605), STORES.head(6).assign(store=19)):
        with pytest.raises(br.IdentificationError, match="do not determine"):
            res.predict(new)
        with pytest.raises(br.IdentificationError, match="do not determine"):
            res.counterfactual(data=new)
    absorbed = fit("share ~ price + x | w", STORES, absorb=["store", "product"])
    linked = STORES.assign(store=STORES.store // 10 * 10 + 9)
    for xi in (True, False):
        assert_allclose(res.predict(linked, xi=xi), absorbed.predict(linked, xi=xi))


def test_a_dropped_column_warns_only_where_it_parts_from_the_others():
    data = SHOP.assign(double=2 * SHOP.x)
    res = quiet_fit("share ~ price + x + double | w", data)
    expected = fit("share ~ price + x | w").predict(data.assign(x=1))
    assert_allclose(res.predict(data.assign(x=1, double=2)), expected)
    for change in ({"x": 1}, {"double": 1}):
        with warns("dropped-column-changed"):
            res.predict(data.assign(**change))


def test_a_characteristic_that_displaced_a_dummy_cannot_change():
    res = quiet_fit("share ~ price + pack + C(product) | w")
    with pytest.raises(br.IdentificationError, match="do not determine"):
        res.predict(SHOP.assign(pack=3))


def test_a_level_that_left_the_regression_spoils_only_its_markets():
    data = STORES.assign(w=STORES.w.mask(STORES.store == 0))
    dummies = quiet_fit("share ~ price + x + C(store) | w", data)
    absorbed = quiet_fit("share ~ price + x | w", data, absorb="store")
    with warns("gaps-in-new-data", "missing-predictions"):
        assert_allclose(dummies.predict(xi=False), absorbed.predict(xi=False))


# Tables that may not be what was meant


@pytest.mark.parametrize("xi", [True, False])
def test_part_of_a_known_market_warns_in_predict_alone(xi):
    res = fit("share ~ price + x | w")
    with warns("incomplete-markets"):
        res.predict(SHOP.head(), xi=xi)
    res.predict(SHOP.head(12), xi=xi)
    res.predict(SHOP.head().assign(market=-1), xi=xi)
    assert not res.counterfactual(data=SHOP.head()).notes.codes


@pytest.mark.parametrize("data", [SHOP, SHOP.assign(xi=XI)], ids=["without xi", "with xi"])
def test_a_changed_xi_of_an_existing_product_warns(data):
    res, rows = fit("share ~ price + x | w", data), data.head(6)
    with warns("unused-xi-column"):
        res.predict(rows.assign(xi=1.0))
    with warns("unused-xi-column"):
        assert "unused-xi-column" in res.counterfactual(data=rows.assign(xi=1.0)).notes.codes
    res.predict(rows.assign(xi=res.resid))
    res.predict(pd.concat([rows, rows.head(1).assign(product=9, xi=1.0)]))


# Formulas that may not say what was meant


@pytest.mark.parametrize(
    "formula",
    [
        "x + promo + price:promo | price ~ w + w:promo",
        "x + I(price^2) + [log(price) ~ w]",
        "price + x + promo + price:promo | w + x + promo + price:promo",
        "x + z:x | price + z ~ w + I(w^2)",
        "x | price + z ~ w + z:x",
    ],
)
def test_an_exogenous_term_in_an_endogenous_column_warns(formula):
    with pytest.warns(br.BundleRegWarning) as caught:
        br.Logit(f"share ~ {formula}", with_shares(SHOP))
    assert "endogenous-as-exogenous" in {found.message.code for found in caught}


def test_the_advised_formula_is_silent_and_unbiased():
    res = fit("share ~ x + promo | price + price:promo ~ w + w:promo", SHOP.assign(price=3 + SHOP.w + XI))
    assert abs(res.tvalues["price:promo"]) < 2


@pytest.mark.parametrize("instruments", ["segment + country", "C(pack)", "segment:country", "product + market"])
def test_instruments_that_are_all_factors_warn(instruments):
    data = with_shares(SHOP).assign(segment=np.where(SHOP.w > 0, "a", "b"), country=pd.Categorical(SHOP.market % 3))
    with warns("factors-as-instruments"):
        br.Logit(f"share ~ price | {instruments}", data)
    for formula in (f"share ~ 1 | price ~ {instruments}", f"share ~ price | w + {instruments}"):
        br.Logit(formula, data)


@pytest.mark.parametrize("term", ["blp(hausman(price))", "blp(log(hausman(price)))", "cost_sums(blp(x))"])
def test_a_built_instrument_within_another_says_why_it_fails(term):
    with pytest.raises(br.FormulaError, match="builds instruments, and cannot stand inside another"):
        br.NestedLogit(f"share ~ price | {term}", with_shares(SHOP), nests="pack")
