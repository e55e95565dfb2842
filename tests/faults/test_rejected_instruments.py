"""The tutorial's cars, whose instruments disagree, and whose twenty years are few clusters."""

import numpy as np
import pytest
from scipy import optimize

import bundlereg as br
from bundlereg.inference.weak import WeakSets
from tests.designs.coverage_designs import Design
from tests.expected import cached

FEW = "blp(air) + nest_sums(air)"
MANY = "blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)"
BOTH = ("model", "year")
DEAL = {"merge": ["Chrysler", "Ford"], "markets": 1990}


@cached("weak-instruments", "few-clusters-for-instruments", "j-rejects")
def fit(instruments, *clusters):
    formula = f"share ~ price + hpwt + air + mpd + space | {instruments}"
    cars = br.datasets.load("automobiles")
    return br.GNE(formula, cars, nests=["region", "size_class"], market="year", absorb="year").fit(cluster=[*clusters])


def warning(res, code):
    return next(note for note in res.notes if note.code == code)


@pytest.mark.long
def test_a_mergers_range_is_over_the_valid_part_of_a_set_that_leaves_out_the_estimate():
    res = fit(FEW, *BOTH)
    with pytest.warns(br.IdentificationWarning, match="nearly empty, and leaves out the estimate") as caught:
        effects = res.counterfactual(**DEAL, draws="weak").effects
    assert len(caught) == 1 and not np.isinf(effects).any(axis=None)

    sets = WeakSets.of(res.internals.estimator, res.internals.estimate)
    statistic = sets.of_endogenous

    def rise(offset):
        params = sets.drawn(statistic.params(offset)).params
        return res.at(params.to_dict()).counterfactual(**DEAL).effects.percent["price", "merging firms"]

    def room(offset):
        return statistic.critical_value(0.05) - statistic.evaluate(np.append(1, -offset)[None]).value[0]

    greatest = optimize.minimize(
        lambda offset: -rise(offset),
        statistic.minimum()[1],
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-4, "ftol": 1e-4},
    )
    found = effects.loc["price", "merging firms"]
    assert found.percent_upper == pytest.approx(-greatest.fun, rel=0.03) and found.percent_upper < found.percent
    assert 0 <= found.percent_lower < 0.01  # margins vanish as the nests' mu sum to one


def test_the_parameters_set_warns_that_it_is_nearly_empty():
    with pytest.warns(br.IdentificationWarning, match="do not read it as precision"):
        fit(FEW, *BOTH).conf_int(kind="weak")


@pytest.mark.expects("weak-instruments", "unbounded-effects")
def test_an_effect_is_unbounded_only_on_the_side_where_it_has_no_limit():
    """In a logit, a merger's rise is inverse to the price coefficient, which here runs from minus infinity to zero."""
    res = Design(strength=1).sample("Logit", 3)[0].fit()
    found = res.counterfactual(merge=[0, 1], markets=[0], draws="weak").effects.loc["price", "merging firms"]
    assert 0 <= found.percent_lower < 0.01 and found.percent_upper == np.inf


def test_too_few_years_leave_the_f_that_is_clustered_by_model():
    res = fit(MANY, *BOTH)
    by_model = fit(MANY, "model").first_stage.conditional_f["price"]
    assert f"price ({by_model:.1f})" in warning(res, "weak-instruments")
    assert "conditional F without the coarser clusters" in warning(res, "weak-instruments")
    assert "liml" not in warning(res, "weak-instruments")
    assert "conditional F without clusters" in warning(fit(MANY, "year"), "weak-instruments")


@pytest.mark.expects("empty-set", "set-with-hole")
@pytest.mark.parametrize(("clusters", "is_empty"), [(("model",), True), (BOTH, False)])
def test_a_set_is_advised_only_if_it_is_not_empty(clusters, is_empty):
    res = fit(MANY, *clusters)
    advice = warning(res, "weak-instruments")
    assert res.conf_int(kind="weak").isna().all(axis=None) == is_empty
    assert ("draws='weak'" not in advice) == (advice.remedy is None) == is_empty


@pytest.mark.parametrize("instruments", [FEW, MANY])
def test_few_clusters_do_not_hide_that_j_rejects_without_them(instruments):
    res = fit(instruments, *BOTH)
    verdict = res.checks().set_index("code").loc["j-rejects"]
    assert verdict.status == "not made" and (verdict.detail in res.notes) == (res.overidentification.pvalue > 0)
    assert f"it rejects (p = {fit(instruments, 'model').overidentification.pvalue:.2g})" in verdict.detail
