"""Every check crossed with every estimator: it runs wherever it applies, and finds its trouble there."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from bundlereg.diagnostics.design import DESIGN
from bundlereg.diagnostics.draws import DRAWS
from bundlereg.diagnostics.solution import SOLUTION
from bundlereg.notes import Finding, Remedy
from tests.cases import BY_NAME
from tests.expected import cached

STAGES = DESIGN, SOLUTION, DRAWS
SUPPLY = {"supply": "cost ~ C(brand)"}
#: By estimator: the simulated data, the class, and its further arguments.
ESTIMATORS = {
    "linear": ("NestedLogit", br.NestedLogit, {}),
    "fil": ("FIL", br.FIL, {}),
    "gmm": ("BundleLogit", br.BundleLogit, {}),
    "c2sls": ("PONL", br.PONL, {}),
    "counts": ("NestedLogit", br.NestedLogit, {"zeros": "counts", "size": "everyone"}),
    "bounds": ("NestedLogit", br.ZeroShareBounds, {"size": "everyone"}),
    "supply": ("NestedLogit", br.NestedLogit, SUPPLY),
    "micro": ("NestedLogit", br.NestedLogit, {"micro": [br.Micro("second(segment) == segment", 0.45, 300, "buys")]}),
}
ALL = set(ESTIMATORS)
ANALYTIC, SEARCHING, JOINT = ALL - {"bounds"}, {"gmm", "supply", "micro"}, {"supply", "micro"}
#: The estimators to which each check applies, under some of the `SETTINGS`. Any other check applies to all.
ONLY = {
    "few-non-buyers": {"counts"},
    "weak-cells": {"bounds"},
    "many-cells": {"bounds"},
    "sales-in-lumps": {"bounds"},
    "moving-variance": {"counts"},
    "differs-on-large-sales": {"counts", "bounds"},
    "jackknife-falls-short": (),  # it needs the jackknife
    "placeholder-in-unsold-rows": (),  # it needs zeros
    "imputed-prices": (),  # it needs the column `price_imputed`
    "two-way-bootstrap": (),  # it needs two ways and a bootstrap at once
    "other-cells": (),  # it needs later draws of a stored fit
    **dict.fromkeys(
        ["cells-of-own-price", "small-cells", "set-identified", "no-product-sells-well", "leans-on-slack"], ("bounds",)
    ),
    **dict.fromkeys(["runaway-fit", "stalled-parameter", "runaway-draws"], SEARCHING | {"bounds"}),
    **dict.fromkeys(["floored-costs", "exogenous-output", "idle-cost-equation"], ("supply",)),
    **dict.fromkeys(["noisy-weight", "few-clusters-for-instruments", "few-rows"], ANALYTIC),
    **dict.fromkeys(["few-clusters", "two-way-covariance"], ANALYTIC),
    **dict.fromkeys(["liml-no-remedy", "liml-errors"], ("linear", "fil")),
    "blocks-disagree": JOINT,
    "j-rejects": (),  # it needs a moment to spare
    "nesting-near-one": ALL - {"gmm"},
    **dict.fromkeys(["idle-micro-moment", "micro-equal-markets"], ("micro",)),
    "unused-ownership": (),  # it needs PyBLP's columns
    # These need a formula without instruments, a calibration, three effects, or later draws, and are provoked below.
    **dict.fromkeys(["unused-instruments", "missed-targets", "overlapping-effects"], ()),
    **dict.fromkeys(["rough-parametric-draws", "noisy-shares"], ()),
}
SETTINGS = [
    {},
    {"cluster": ["market", "product"], "steps": 1, "constrained": True},
    {"cluster": "market", "steps": "iterate"},
    {"cov_type": "bootstrap", "reps": 3},
]


@cached()
def sample(name):
    data, arguments, _ = br.datasets.simulated(name)
    data = data[data.period < 12].assign(everyone=1e6, noise=lambda of: np.random.default_rng(5).normal(size=len(of)))
    if name == "PONL":
        arguments["bundles"] = arguments["bundles"].query("market < 60")
    return data, arguments


def model(estimator, formula="share ~ price | hausman_iv", columns=None, **more):
    name, kind, own = ESTIMATORS[estimator]
    data, arguments = sample(name)
    if estimator == "micro":  # so that the regression has a moment to spare
        formula += " + cost_sums(hausman_iv)"
    return kind(formula, data.assign(**columns or {}), **{"absorb": "brand"} | arguments | own | more)


def fit(estimator, *given, options=None, **arguments):
    """The result, and the codes that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.BundleRegWarning)
        default = {"cov_type": None} if estimator == "bounds" else {}
        res = model(estimator, *given, **arguments).fit(**default | (options or {}))
    return res, [warning.message.code for warning in caught if isinstance(warning.message, br.BundleRegWarning)]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_check_runs_under_each_estimator_to_which_it_applies(estimator, monkeypatch):
    for stage in STAGES:
        monkeypatch.setattr(
            stage, "checks", [replace(one, examine=lambda _, c=one: Finding(c.code)) for one in stage.checks]
        )
    raised = set()
    liml = [{"cov_type": "nonrobust", "method": "fuller"}] if estimator in ONLY["liml-errors"] else []
    for options in SETTINGS + liml:
        if estimator == "bounds":
            options = {"cov_type": None} | options | {"steps": 1}
        res, codes = fit(estimator, options=options)
        table = res.checks()
        assert list(table) == ["code", "status", "detail"]
        assert sorted(table.code[table.status == "warning"]) == sorted(codes)
        raised |= set(codes)
    every = {one.code for stage in STAGES for one in stage.checks}
    assert raised & every == {code for code in every if estimator in ONLY.get(code, ALL)}


def leave_one_out(data):
    prices = data.groupby("brand").price
    return (prices.transform("sum") - data.price) / (prices.transform("size") - 1)


#: By code: the formula, new columns, and the arguments of `fit`.
TROUBLES = {
    "collinear-regressors": ("share ~ price + noise + I(2 * noise) | hausman_iv", {}, {}),
    "column-from-price": ("share ~ price + square | hausman_iv", {"square": lambda of: (of.price - 3) ** 2}, {}),
    "instrument-follows-price": ("share ~ price | hausman_iv + cube", {"cube": lambda of: of.price**3}, {}),
    "perfect-first-stage": ("share ~ price | near", {"near": lambda of: of.price + 0.01 * of.noise}, {}),
    "blank-label": ("share ~ price + C(kind) | hausman_iv", {"kind": lambda of: np.where(of.noise > 0, "a", "")}, {}),
    "rising-demand": ("share ~ price | hausman_iv", {}, {"fixed": {"price": 0.5}}),
    "inelastic-demand": ("share ~ price | hausman_iv", {}, {"fixed": {"price": -0.05}}),
    "extreme-elasticities": ("share ~ price | hausman_iv", {"price": lambda of: of.price + 100}, {}),
    "rests-on-few-clusters": (
        "share ~ price + event | hausman_iv",
        {"event": lambda of: 1.0 * (of.market == 0)},
        {"cov_type": "bootstrap", "reps": 3},
    ),
    "few-clusters-to-resample": (
        "share ~ price | hausman_iv",
        {},
        {"cov_type": "bootstrap", "reps": 3, "cluster": "period"},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("code", TROUBLES)
def test_the_same_trouble_is_found_under_each_estimator(code, estimator):
    formula, columns, options = TROUBLES[code]
    if code == "rising-demand" and estimator == "supply":
        with pytest.raises(br.ConvergenceError, match="no cost"):
            fit(estimator, formula, columns, options=options)
        return
    of_price = ("rising-demand", "inelastic-demand", "extreme-elasticities")
    if code in (*of_price, "instrument-follows-price", "column-from-price", "perfect-first-stage"):
        name = ESTIMATORS[estimator][0]
        own = br.datasets.simulated(name).params.filter(regex=r"^(rho|gamma|synergy|lambda)")
        own = own.rename(lambda of: of.replace("rho", "mu")) if estimator == "bounds" else own
        options = options | {"fixed": dict(own) | options.get("fixed", {})}
    res, codes = fit(estimator, formula, columns, options=options)
    assert code in codes and res.checks().set_index("code").status[code] == "warning"


@pytest.mark.long
@pytest.mark.expects("differs-on-large-sales")
@pytest.mark.parametrize("name", ["nested", "fil", "bundles", "ponl", "counts"])
def test_an_invalid_instrument_is_found_under_each_estimator(name):
    case = BY_NAME[name]
    data = case.data().assign(bad=lambda of: of.xi + np.random.default_rng(5).normal(0, 0.5, len(of)))
    with pytest.warns(br.IdentificationWarning, match="J rejects.*the instruments disagree"):
        case.model(data, f"{case.formula} + bad").fit()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_price_that_instruments_itself_is_refused_under_each_estimator(estimator):
    with pytest.raises(br.IdentificationError, match="`loo` is `price` itself with the sign reversed"):
        fit(estimator, "share ~ price | loo + noise + I(noise^2) + I(noise^3)", {"loo": leave_one_out})


@pytest.mark.parametrize("estimator", ["linear", "counts", "bounds", "supply", "micro"])
def test_an_identity_is_refused_under_each_estimator(estimator):
    with pytest.raises(br.IdentificationError, match="is an identity"):
        fit(estimator, absorb="market:segment")


def test_the_checks_that_need_more_than_a_setting():
    data = sample("NestedLogit")[0]
    with pytest.warns(br.BundleRegWarning) as caught:
        br.Logit("share ~ price", data.assign(demand_instruments0=data.noise)).fit()
        br.Logit.calibrate(
            "share ~ price", data[data.market == 0].assign(margin=np.linspace(0.2, 0.6, 12)), margins="margin"
        )
        res = model("linear", size="few", columns={"few": 100, "share": lambda of: of.share.round(2).clip(0.01)})
        res.fit(constrained=True).counterfactual(tax=0.1, markets=0, reps=3, draws="parametric")
    assert {"unused-instruments", "missed-targets", "rough-parametric-draws", "noisy-shares"} <= {
        warning.message.code for warning in caught
    }
    three = model("linear", absorb=["brand", "city", "firm:city"]).fit().checks().set_index("code")
    assert three.status["overlapping-effects"] == "ok"


def test_a_new_check_is_one_short_function(monkeypatch):
    monkeypatch.setattr(SOLUTION, "checks", list(SOLUTION.checks))

    @SOLUTION.check("steep-demand", br.InvalidModelWarning, applies=lambda fit: "price" in fit.params)
    def steep_demand(fit):
        """The price coefficient is above -1."""
        remedy = Remedy("fit", fixed={"price": -0.9})
        return Finding(f"Demand is steep. Try {remedy}.", remedy) if fit.params["price"] < -1 else None

    for estimator in ESTIMATORS:
        assert "steep-demand" in fit(estimator)[1]
    with pytest.warns(br.InvalidModelWarning, match=r"Try `fit\(fixed=\{'price': -0.9\}\)`") as caught:
        res = model("linear").fit()
    assert "Demand is steep" in str(res.summary())
    followed = res.model.fit(**caught[0].message.remedy.arguments).checks().set_index("code").loc["steep-demand"]
    pd.testing.assert_series_equal(
        followed, pd.Series({"status": "ok", "detail": "The price coefficient is above -1."}), check_names=False
    )
