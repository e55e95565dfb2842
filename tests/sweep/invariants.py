"""What must hold of any case that is not refused."""

import contextlib
import random
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.inference.draws import valid_kind
from tests import brute
from tests.sweep.economy import EVERY_CHANGE, SINGLE_CHANGES, Calls, View, recorded
from tests.sweep.options import OPTIONS
from tests.sweep.plan import parts_of

#: Closed forms agree to rounding. A search stops where its objective is flat, and so do the weights of count moments.
EXACT, SEARCHED = 1e-6, 2e-3


@dataclass
class Run:
    """A case's result, its counterfactual or the refusal of that, and the warnings of each."""

    calls: Calls
    res: br.Results
    warnings: list
    after: br.Counterfactual | br.BundleRegError
    later_warnings: list

    @property
    def codes(self):
        return {warning.code for warning in self.warnings + self.later_warnings}

    @property
    def tolerance(self):
        return SEARCHED if self.res.objective is not None or self.calls.model.get("zeros") == "counts" else EXACT

    @property
    def is_estimate(self):
        """A fit that says that it has no estimate need not be the same twice."""
        return self.res.converged and "note" not in self.res.tidy()


def calls_of(case, view=View(), without=None):  # noqa: B008
    calls = Calls.plain(case.model, view)
    for option in case.options:
        if option.key != without:
            option.apply(calls)
    return calls


def run(calls, model=(), fit=(), counterfactual=()):
    with recorded() as first:
        res = calls.build(**dict(model)).fit(**calls.fit | dict(fit))
    with recorded() as later:
        try:
            after = res.counterfactual(**calls.change() | dict(counterfactual))
        except br.BundleRegError as refusal:
            after = refusal
    return Run(calls, res, first, after, later)


def answers(found):
    """The figures that depend on no unit, origin, order or label."""
    res, price = found.res, found.calls.price
    shifted = res.params.index.str.contains(r"Intercept\]?$|\[T\.") & ~res.params.index.str.startswith("synergy")
    figures = {"t": np.sort(res.tvalues[~shifted]), "elasticities": res.own_elasticities().sort_index()}
    figures["diagnostics"] = res.glance()[["min_conditional_f", "overid_statistic"]].to_numpy(float)
    if res.bse[[price, "x"]].gt(0).all():
        # Two bootstrap draws cannot test two restrictions. The test must then be refused in every view.
        with contextlib.suppress(br.DataError):
            figures["wald"] = res.wald_test(np.eye(len(res.params))[res.params.index.isin([price, "x"])]).statistic
    if isinstance(found.after, br.Counterfactual):
        figures["effects"] = found.after.effects.percent
    return figures


def assert_same(one, other, tolerance, what):
    assert one.keys() == other.keys(), what
    for name in one:
        assert_allclose(other[name], one[name], rtol=tolerance, atol=tolerance, err_msg=f"{what}: {name}")


def units_origin_order_and_labels_change_nothing(case, found):
    def compare(view):
        other = run(calls_of(case, view))
        assert_same(answers(found), answers(other), found.tolerance, view)
        assert other.codes == found.codes, view

    try:
        compare(EVERY_CHANGE)
    except (AssertionError, br.BundleRegError):
        for view in SINGLE_CHANGES:  # to name the change that matters
            compare(view)
        raise


def dummies_do_as_absorbed_effects(case, found):
    if not (absorbed := found.calls.model.get("absorb")):
        return
    terms = "".join(f" + C({name})" for name in np.atleast_1d(absorbed))
    calls = replace(found.calls, effects=found.calls.effects + terms)
    other = calls.build(absorb=None).fit(**calls.fit | {"cov_type": None})
    options = found.res.internals.estimate.options
    is_efficient = options.steps != 1 or options.reweight_at_start  # that weight also counts the dummies' own moments
    assert_near(found, other.params[found.res.params.index], errors=1 if is_efficient else 0)


def assert_near(found, params, errors):
    """Other estimates are the fit's, to its tolerance and so many standard errors."""
    beyond = (params - found.res.params).abs() - found.tolerance * (1 + found.res.params.abs())
    if errors and (beyond > 0).any():
        bse = errors_of(found)
        beyond = (beyond - errors * bse)[bse > 0]
    assert not (beyond > 0).any(), beyond[beyond > 0]


def errors_of(found):
    """The fit's standard errors, or analytic ones where it has none, or only those of a handful of draws."""
    if found.res.cov_type.startswith(("none", "bootstrap")):
        default = (
            {"cov_type": "bootstrap", "reps": 10} if found.calls.name == "ZeroShareBounds" else {"cov_type": "robust"}
        )
        return found.calls.build().fit(**found.calls.fit | default).bse
    return found.res.bse


def holding_a_parameter_leaves_the_others(case, found):
    res, held = found.res, found.calls.fit.get("fixed", {})
    name = random.Random(str(case)).choice(
        [of for of in [found.calls.price, "x", *res.model.own_names] if of not in held]
    )
    other = found.calls.build().fit(**found.calls.fit | {"fixed": held | {name: res.params[name]}, "cov_type": None})
    assert_near(found, other.params, errors=2)


def retyped(table, roles):
    """The same values in other types."""
    kinds = {"a": float, "c": "Int64", "kids": int, "sugar": float, "n": float, "x": "Float64", "b": "category"}
    kinds |= {roles.get("product", "product"): "category", roles.get("market", "market"): float}
    return table.astype(kinds)


def its_own_table_changes_nothing(case, found):
    res, table = found.res, found.calls.seen(found.calls.data)
    try:
        shares = res.predict()
    except br.InvalidModelError:
        return
    assert_allclose(
        res.predict(retyped(table, found.calls.roles))[shares.notna()], shares.dropna(), rtol=1e-6, atol=1e-12
    )
    with contextlib.suppress(br.InvalidModelError):
        same = res.counterfactual(data=retyped(table, found.calls.roles))
        assert same.description == "none"
        assert_allclose(same.effects.percent.dropna(), 0, atol=1e-4)


def stored_and_derived_results_keep_all_settings(case, found):
    res = found.res.assuming(conduct=0.1)
    with tempfile.TemporaryDirectory() as folder:
        res.save(Path(folder) / "fit")
        loaded = br.load(Path(folder) / "fit")
    settings = replace(res.internals.settings, n_jobs=1, progress="auto")
    assert loaded.internals.settings == settings
    assert res.internals.settings.arguments == found.res.internals.settings.arguments
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.checks(), found.res.checks())
    if isinstance(found.after, br.Counterfactual):
        again = loaded.assuming().counterfactual(**found.calls.change())
        pd.testing.assert_frame_equal(again.effects, found.after.effects, rtol=1e-5, atol=1e-7)
    with contextlib.suppress(br.BundleRegError):
        optimal = res.with_optimal_instruments().fit(n_jobs=1, progress="auto").internals.settings
        assert replace(optimal, start=settings.start) == replace(settings, cov_type=settings.cov_type or "robust")


def every_number(found):
    parts = [pd.Series(found.res.notes), found.res.tidy(), found.res.glance(), found.res.own_elasticities()]
    if isinstance(found.after, br.Counterfactual):
        parts += [found.after.effects, found.after.products]
    return [part.to_csv(float_format="%.12g") for part in parts]


def names_the_default(key, found):
    """Clustered errors have HC1's factor already, and a constrained fit's draws are resamples.

    The option `category` sets `bundles` itself.
    """
    if key == "bundles":
        return "category" in found.calls.model
    if key == "fit.cov_type=HC1":
        return "cluster" in found.calls.fit
    return (
        key == "counterfactual.draws=resample"
        and valid_kind(found.res.internals.estimator, found.res.internals.estimate) == "resample"
    )


def an_argument_has_an_effect_or_says_so(case, found):
    """Of one option that no other needs, drawn by the case's name."""
    needed = {need for option in case.options for need in option.needs}
    candidates = [key for key in case.keys if key not in needed and not OPTIONS[key].is_neutral]
    candidates = [key for key in candidates if not names_the_default(key, found)]
    if not candidates or "unused-argument" in found.codes:
        return
    key = random.Random(str(case)).choice(candidates)
    if OPTIONS[key].call == "counterfactual" and not isinstance(found.after, br.Counterfactual):
        return
    with contextlib.suppress(br.BundleRegError):
        # `found` has gathered notes from the other invariants, so it would differ from any fresh run.
        given, left_out = run(calls_of(case)), run(calls_of(case, without=key))
        assert every_number(left_out) != every_number(given), f"{key} does nothing"


def no_firm_gains_once_bundles_are_removed(case, found):
    """In one market, with those of the case's other changes that leave each firm free to maximise its own profit."""
    if "remove_bundles" not in found.calls.counterfactual or not isinstance(found.after, br.Counterfactual):
        return
    kept = ("remove_bundles", "merge", "firm", "efficiency", "cost", "tax", "tax_rate", "remove", "data", "bundle_cost")
    policy = {name: value for name, value in found.calls.change().items() if name in kept} | {"markets": [1]}
    after = found.res.counterfactual(**policy)
    if not after.converged:
        return
    packs = None
    if case.model == "PONL":
        keys = [found.calls.roles.get("market", "market"), "bundle"]
        packs = found.res.pack_costs()[keys].merge(after.bundles[[*keys, "price_new"]].dropna().drop_duplicates())
        packs["firm"] = packs.bundle.str[0].map(after.products.groupby("product").firm_new.first())
    brute.assert_no_gain_from_other_prices(found.res, policy, after, packs)


def no_firm_gains_within_floors_and_caps(case, found):
    """Each firm moves all its single prices a little, as far as the limits allow, while every other price stays."""
    change = found.calls.change()
    limits = {name: change[name] for name in ("price_floor", "price_cap") if name in change}
    if not limits or not isinstance(found.after, br.Counterfactual):
        return
    kept = ("merge", "firm", "efficiency", "cost", "tax", "tax_rate", "remove", "data", "bundle_cost")
    policy = {name: value for name, value in change.items() if name in kept} | {"markets": [1, 2, 3]}
    after = found.res.counterfactual(**policy, **limits)
    if not after.converged:
        return
    singles = after.products
    table = found.res.internals.sample.table.columns.frame.loc[singles.index]
    floor, cap = (table[limits[name]] if name in limits else None for name in ("price_floor", "price_cap"))
    if case.model == "PONL":
        keys = [found.calls.roles.get("market", "market"), "bundle"]
        packs = found.res.pack_costs()[keys].merge(after.bundles[[*keys, "price_new"]].dropna().drop_duplicates())
        policy["pack_price"] = packs.assign(price=packs.price_new)
    moves = np.random.default_rng(0).normal(size=len(singles))[singles.groupby("product").ngroup().to_numpy()]
    for firm in singles.firm_new[singles.quantity_new > 0].unique():
        for step in (-1e-4, 1e-4, 0.2):
            price = (singles.price_new * np.exp(step * moves * (singles.firm_new == firm))).clip(floor, cap)
            profit = found.res.counterfactual(**policy, price=price).firms.profit_new[firm]
            assert profit <= after.firms.profit_new[firm] * (1 + 1e-9), firm


def remedies_work(case, found):
    for warning in found.warnings + found.later_warnings:
        if (remedy := warning.remedy) is None:
            continue
        if remedy.call == "conf_int":
            assert found.res.conf_int(**remedy.arguments).shape == (len(found.res.params), 2)
        elif remedy.call in ("model", "fit", "counterfactual"):
            changes = {remedy.call: remedy.arguments}
            if "zeros" in remedy.arguments:  # count moments refuse classical errors, and say so
                changes["fit"] = {"cov_type": "robust", "reps": 200, "seed": 0}
            followed = run(found.calls, **changes)
            assert warning.code not in followed.codes, warning
            assert remedy.call != "counterfactual" or isinstance(followed.after, br.Counterfactual), followed.after
        else:
            getattr(found.res, remedy.call)(**remedy.arguments)


#: These hold of any fit, and the others of one that has an estimate.
ALWAYS = [its_own_table_changes_nothing, stored_and_derived_results_keep_all_settings, remedies_work]
OF_AN_ESTIMATE = [
    units_origin_order_and_labels_change_nothing,
    dummies_do_as_absorbed_effects,
    holding_a_parameter_leaves_the_others,
    an_argument_has_an_effect_or_says_so,
    no_firm_gains_once_bundles_are_removed,
    no_firm_gains_within_floors_and_caps,
]


def broken(case):
    """By invariant, how the case breaks it; and whether it was refused in whole or in part."""
    try:
        found = run(calls_of(case))
    except br.BundleRegError as refusal:
        return {}, refusal
    failures = {}
    for invariant in ALWAYS + OF_AN_ESTIMATE * found.is_estimate:
        try:
            with recorded():
                invariant(case, found)
        except (AssertionError, br.BundleRegError) as failure:
            failures[invariant.__name__] = failure
    return failures, found.after if isinstance(found.after, br.BundleRegError) else None


def failures_of(case):
    """Those of `broken`. A refusal must not hide a case's other pairs, so its parts are tried in turn."""
    failures, refusal = broken(case)
    failures = {f"{case}: {name}": failure for name, failure in failures.items()}
    if refusal is not None and len(case.keys) > 2:
        for part in parts_of(case, is_refused):
            failures |= failures_of(part)
    return failures


def is_refused(case):
    try:
        return isinstance(run(calls_of(case)).after, br.BundleRegError)
    except br.BundleRegError:
        return True
