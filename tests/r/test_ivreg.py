"""R's formulas give the estimates of AER::ivreg and the errors of sandwich, which ivreg.R froze in ivreg.csv."""

import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br

FROZEN = pd.read_csv(Path(__file__).with_name("ivreg.csv"), comment="#")
ERRORS = {
    "classical": {"cov_type": "nonrobust"},
    "HC0": {},
    "HC1": {"cov_type": "HC1"},
    "one_way": {"cluster": "firm"},
    "two_way": {"cluster": ["firm", "year"]},
}


@pytest.fixture
def data(cars):
    def total(column, *by):
        return cars.groupby(["year", *by])[column].transform("sum")

    return cars.assign(
        rival_hpwt=total("hpwt") - total("hpwt", "firm"),
        rival_space=total("space") - total("space", "firm"),
        own_hpwt=total("hpwt", "firm") - cars.hpwt,
        nest_space=total("space", "size_class") - cars.space,
        **{"fuel.economy": cars.mpg},
    )


def as_r_names_it(name):
    name = {"Intercept": "(Intercept)", "rho[size_class]": "log_within"}.get(name, name)
    name = re.sub(r"\[(?:T\.)?(\w+)\]", r"\1", name)
    return name.replace("C(", "factor(").replace(" ** ", "^").replace("`", "")


@pytest.mark.expects(
    "dependent-rows", "few-clusters", "rising-demand", "weak-instruments", "inelastic-demand", "j-rejects"
)
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("case", FROZEN.case.unique())
def test_agrees_with_ivreg(data, case, errors, monkeypatch):
    theirs = FROZEN[FROZEN.case == case].set_index("term")
    formula = "share ~ " + theirs.right_side.iloc[0]
    if case == "nested":
        model = br.NestedLogit(formula, data, market="year", nests="size_class")
    else:
        model = br.Logit(formula, data, market="year")
    if errors == "two_way" and not theirs.two_way_is_positive.all():
        # sandwich leaves negative eigenvalues in place, so the comparison is with our covariance before its repair.
        with pytest.warns(br.BundleRegWarning, match="negative eigenvalues"):
            model.fit(**ERRORS[errors])
        monkeypatch.setattr("bundlereg.estimators.assessment.has_negative_eigenvalue", lambda covariance: False)
    ours = model.fit(**ERRORS[errors]).tidy().set_index("term").rename(as_r_names_it)
    assert sorted(ours.index) == sorted(theirs.index)
    assert_allclose(ours["estimate"][theirs.index], theirs["estimate"], rtol=1e-8)
    assert_allclose(ours["std.error"][theirs.index], theirs[errors], rtol=1e-8)
