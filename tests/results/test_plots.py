import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.report import plots
from tests import legible
from tests.cases import BY_NAME, CARS, CASES

LONG = r"Extra crunchy honey & nut clusters, family size, $5 \off $6, box "
pytestmark = pytest.mark.filterwarnings("error:constrained_layout")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def texts(labels):
    return [label.get_text() for label in labels]


def assert_legible(ax):
    """And the data get a fair part of the figure."""
    legible.assert_legible(ax)
    assert ax.get_position().width > 0.35 and ax.get_position().height > 0.35


@pytest.mark.long
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_model_plots_its_own_numbers(case):
    res = case.fit()
    names = res.params.index.drop("Intercept")
    ax = res.plot_params(alpha=0.1)
    assert texts(ax.get_yticklabels()) == list(names)
    assert_allclose(ax.lines[-1].get_xdata(), res.params[names])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], res.conf_int(0.1).loc[names])
    expected = res.elasticities(3).to_numpy()
    cross = ~np.eye(len(expected), dtype=bool)
    assert_allclose(res.plot_elasticities(3).images[-1].get_array()[cross], expected[cross])
    assert sum(bar.get_height() for bar in res.plot_elasticities().patches) == res.own_elasticities().count()
    assert len(res.counterfactual(merge=["A", "B"], markets=range(5)).plot().patches) == 4


@pytest.mark.expects("dependent-rows", "negative-costs", "inelastic-demand")
@pytest.mark.long
@pytest.mark.parametrize("prefix", ["", LONG], ids=["short", "long"])
def test_plots_are_legible_with_few_and_many_labels(cars, prefix):
    cars = cars.assign(**{name: prefix + cars[name].astype(str) for name in ("product", "firm", "region")})
    res = br.GNE(CARS, cars, market="year", nests=["region", "size_class"]).fit()
    assert_legible(res.plot_elasticities())
    assert_legible(res.plot_elasticities(1990))
    assert_legible(res.plot_elasticities(by="region"))
    assert_legible(res.plot_elasticities(by=["region", "size_class"]))
    assert_legible(res.plot_params("price"))
    assert_legible(br.Logit("share ~ price + firm", cars, market="year").fit().plot_params())
    assert_legible(res.counterfactual(merge=[prefix + "Ford", prefix + "GM"]).plot())


def test_the_mapping_is_legible():
    assert_legible(BY_NAME["fil"].fit().plot_mapping())


def test_thousands_of_parameters_fit_on_a_page():
    params = pd.Series(np.arange(3000.0)).rename("C(store)[T.{}]".format)
    ax = plots.estimates(params, pd.DataFrame({0: params - 1, 1: params + 1}), {}, None, 0.05, None)
    assert_legible(ax)
    step = ax.get_yticks()[1]
    assert ax.figure.get_figheight() < 11 and ax.get_ylabel() == f"One in {step} is labelled"
    assert texts(ax.get_yticklabels()) == [f"C(store)[T.{row}]" for row in ax.get_yticks()]


def test_shortened_labels_stay_distinct():
    data = BY_NAME["logit"].data()
    res = BY_NAME["logit"].fit(data.assign(firm="x" * 30 + data.firm + "y" * 90))
    labels = texts(res.plot_elasticities(by="firm").get_yticklabels())
    assert len(set(labels)) == 4 and max(len(line) for label in labels for line in label.splitlines()) < 70


def test_groups_of_two_columns_are_named_plainly(car_fit):
    ax = car_fit.plot_elasticities(by=["region", "size_class"])
    assert "EU, large" in texts(ax.get_yticklabels()) and "-0.00" not in texts(ax.texts)


@pytest.mark.expects("negative-costs")
def test_the_legend_and_values_are_clear_of_the_bars_and_names(car_fit):
    ax = car_fit.counterfactual(merge=["Ford", "GM"], markets=[1990]).plot()
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y1 <= ax.bbox.y0
    assert all(ax.bbox.x0 < text.get_window_extent().x0 < text.get_window_extent().x1 < ax.bbox.x1 for text in ax.texts)
    assert car_fit.counterfactual(tax=0.1, markets=[1990]).plot().get_legend() is None


@pytest.mark.expects("negative-costs")
def test_plots_draw_on_given_axes(car_fit):
    merger = car_fit.counterfactual(merge=["Ford", "GM"], markets=[1990])
    draws = [car_fit.plot_params, car_fit.plot_elasticities, merger.plot, BY_NAME["fil"].fit().plot_mapping]
    draws.append(lambda ax: car_fit.plot_elasticities(by="region", ax=ax))
    for draw, ax in zip(draws, plt.subplots(5)[1]):
        assert draw(ax=ax) is ax
    assert len(plt.get_fignums()) == 1


def test_an_unknown_parameter_is_refused(car_fit):
    with pytest.raises(br.DataError, match="Did you mean 'price'"):
        car_fit.plot_params(["prise"])
