"""The text of every plot is whole, apart and inside the figure, and the user's figure stays theirs."""

import io
import pickle
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.report import plots
from bundlereg.report.figure import text
from bundlereg.report.figure.plot import Plot
from bundlereg.report.figure.shorten import shortened
from tests.legible import assert_legible, drawn_texts, faults

pytestmark = pytest.mark.filterwarnings("error:.*layout:UserWarning")
NAMES = [f"{brand} orange juice from concentrate, {size} oz" for brand in ("Sunny", "Grove") for size in range(8, 15)]
AWKWARD = ["_first", "$5 or $6", r"$\off$", r"a\$b", "5% & #1 {x}", "a^b~<c>"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def estimates(ax=None, names=NAMES, scale=1e-4):
    params = pd.Series(scale * np.linspace(-1, 1, len(names)), names)
    intervals = pd.DataFrame({0: params - scale, 1: params + scale})
    return plots.estimates(params, intervals, {names[1]: "ran away", names[2]: "fixed"}, None, 0.05, ax)


def price_changes(ax=None, names=NAMES):
    table = pd.DataFrame({"percent": np.linspace(12, -3, len(names)), "group": "other firms"}, names)
    table.iloc[:2, 1] = "merging firms"
    return plots.price_changes(table.assign(shown=True), ax)


def heat_map(ax=None, names=NAMES[:5]):
    values = np.random.default_rng(0).normal(size=(len(names), len(names)))
    return plots.heat_map(pd.DataFrame(values, names, names), ax)


def band(ax=None, column="grams_of_added_sugar_in_a_serving_of_twelve_ounces"):
    mapping = pd.DataFrame({"mu": [0, 0.1], "lower": [-0.1, 0], "upper": [0.1, 0.2]})
    return plots.band(mapping, column, 0.05, ax)


def histogram(ax=None):
    return plots.histogram(pd.Series(np.linspace(-3, -1, 50)), ax)


PLOTS = [estimates, price_changes, heat_map, band, histogram]


def users_plot(ax):
    ax.plot([0, 1], [0, 1000])
    ax.set(title="Mine", ylabel="my label")


def tick_labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_the_measure_finds_clipped_and_colliding_text():
    ax = plt.subplots()[1]
    ax.set_yticks([0.5, 0.51], NAMES[:2])
    ax.legend(ax.plot([0, 1]), ["over the line"])
    found = " ".join(faults(ax.figure))
    assert "is clipped" in found and "covers" in found and "lies on the data" in found


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_is_legible_on_its_own(plot):
    assert_legible(plot())


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_is_legible_in_a_plain_grid_and_moves_nothing_else(plot):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4))
    before = right.get_position().extents
    plot(left).set_title("Title")
    users_plot(right)
    assert_legible(left)
    assert left.get_position().width > 0.1
    assert_allclose(right.get_position().extents, before)
    assert figure.get_layout_engine() is None and figure.axes == [left, right] and plt.gca() is right


@pytest.mark.long
@pytest.mark.parametrize("layout", [None, "constrained", "tight", "compressed"])
def test_plots_are_legible_beside_each_other_under_the_users_engine(layout):
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout=layout)
    engine = figure.get_layout_engine()
    for plot, ax in zip([*PLOTS, users_plot], axes.flat):
        plot(ax)
    figure.suptitle("All of them")
    assert faults(figure) == []
    assert figure.get_layout_engine() is engine


@pytest.mark.long
def test_the_user_can_still_arrange_the_figure():
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4))
    heat_map(left)
    figure.colorbar(right.imshow([[0, 1]], aspect="auto"))
    assert_legible(left)
    figure.subplots_adjust(top=0.7)
    assert_legible(left)
    assert left.get_position().y1 == pytest.approx(0.7)
    figure.tight_layout()
    assert_legible(left)


@pytest.mark.long
def test_plots_are_legible_in_subfigures_and_on_axes_placed_by_hand():
    left, right = plt.figure(figsize=(9, 4)).subfigures(1, 2)
    estimates(left.subplots())
    assert_legible(price_changes(right.add_axes((0.05, 0.05, 0.9, 0.9))))


def test_axes_that_share_a_scale_stay_in_line():
    top, bottom = plt.subplots(2, sharex=True)[1]
    twin = estimates(top).twinx()
    assert_legible(top)
    assert top.get_position().x0 > 0.2
    assert_allclose([bottom.bbox.intervalx, twin.bbox.intervalx], [top.bbox.intervalx] * 2)
    assert_allclose(twin.bbox.intervaly, top.bbox.intervaly)


def test_two_fits_can_share_their_names():
    for ax in plt.subplots(1, 2, sharey=True, figsize=(8, 3))[1]:
        estimates(ax, [f"term {number}" for number in range(18)])
    assert_legible(ax)


@pytest.mark.long
def test_the_text_follows_the_figures_size_and_survives_every_way_of_saving():
    ax = price_changes(plt.subplots(figsize=(3.5, 2))[1])
    assert_legible(ax)
    shown = round(ax.get_ylim()[0] + 0.5)
    assert 2 <= shown < len(NAMES) and f"({shown} of 14)" in ax.get_ylabel().replace("\n", " ")
    assert list(ax.get_yticks()[:shown]) == list(range(shown))  # every bar has its name
    ax.figure.set_size_inches(12, 6)
    assert_legible(ax)
    assert set(tick_labels(ax.yaxis)) == set(NAMES) and ax.get_ylabel() == "Former owner"
    position = ax.get_position().extents
    for options in ({"format": "pdf"}, {"format": "svg"}, {"dpi": 50}, {"bbox_inches": "tight"}):
        ax.figure.savefig(io.BytesIO(), **options)
    assert_legible(ax)
    assert_allclose(ax.get_position().extents, position, atol=0.002)
    assert faults(pickle.loads(pickle.dumps(ax.figure))) == []


def test_what_the_user_sets_afterwards_is_kept():
    ax = price_changes(names=list("abc"))
    ax.set_xlabel(r"$\Delta p$")
    ax.set_yticks([0, 2], ["first", "last"])
    legend = ax.legend(loc="lower right")
    drawn = {shown.get_text() for shown in drawn_texts(ax.figure)}
    assert {r"$\Delta p$", "first", "last"} <= drawn and ax.get_legend() is legend
    ax.clear()
    assert "Former owner" not in {shown.get_text() for shown in drawn_texts(ax.figure)}


def test_a_size_and_an_angle_that_the_user_chose_are_kept():
    ax = heat_map(names=list("abc"))
    ax.tick_params(labelsize=14, labelrotation=45)
    ax.figure.draw_without_rendering()
    assert {(label.get_size(), label.get_rotation()) for label in ax.get_xticklabels()} == {(14, 45)}


def test_a_common_factor_is_clear_of_the_axis_label():
    ax = estimates(plt.subplots(figsize=(3, 2.5))[1], list("abcd"), scale=1e-8)
    assert_legible(ax)
    assert ax.xaxis.get_offset_text().get_text()


@pytest.mark.long
def test_ticks_that_grow_longer_as_the_axes_shrink_are_not_clipped():
    for height in (2.2, 2.4, 2.6):
        ax = plt.subplots(figsize=(3.5, height))[1]
        assert_legible(plots.band(pd.DataFrame({"mu": [0.01, 0.1], "lower": 0.0, "upper": 0.1}), "sugar", 0.05, ax))


def test_small_cross_elasticities_show_their_digits():
    ax = plots.heat_map(pd.DataFrame([[-2.0, 0.0042], [0.0013, -1.5]]), None)
    assert [shown.get_text() for shown in ax.texts] == ["-2.00", "0.0042", "0.0013", "-1.50"]


def new_plot(names):
    """All that a plot has to do."""
    plot = Plot(None, xlabel=f"Share of {names[1]}")
    plot.rows(names)
    plot.legend({name: plot.ax.barh(row, 1) for row, name in enumerate(names)})
    return plot.finish()


@pytest.mark.parametrize("parse_math", [True, False])
def test_names_from_the_data_stay_text(parse_math):
    svg = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        new_plot(AWKWARD).figure.savefig(svg, format="svg")
    printed = svg.getvalue().replace("&amp;", "&").replace("&lt;", "<").replace("&gt;", ">")
    assert [printed.count(f">{name}</text>") for name in AWKWARD] == [2] * len(AWKWARD)  # a tick and a legend entry
    assert ">Share of $5 or $6</text>" in printed


def test_tex_gets_only_what_it_can_print():
    with plt.rc_context({"text.usetex": True}):
        assert text.uses_tex(["_a 5% & #1 {x} $2", "Citroën…"])
        assert not any(text.uses_tex(["plain", name]) for name in (r"a\b", "a^b", "a<b", "a--b", "豆腐"))
    assert text.escaped("_a 5% & #1 {x} $2", tex=True) == r"\_a 5\% \& \#1 \{x\} \$2"


@pytest.mark.long
def test_plots_are_legible_under_tex():
    styles = ["kpsewhich", "type1ec.sty", "type1cm.sty", "underscore.sty"]
    if not shutil.which("dvipng") or subprocess.run(styles, capture_output=True).returncode:
        pytest.skip("matplotlib's TeX needs dvipng, cm-super and the packages type1cm and underscore")
    with plt.rc_context({"text.usetex": True}):
        for names, tex in ((["_first", "$5 or $6", "5% & #1 {x}"], True), (AWKWARD, False)):
            ax = new_plot(names)
            assert_legible(ax)
            assert {label.get_usetex() for label in [*ax.get_yticklabels(), *ax.get_legend().get_texts()]} == {tex}
        assert estimates(names=list("abc")).get_xlabel() == r"Estimate and 95\% interval"


@settings(max_examples=150)
@given(
    st.lists(st.lists(st.sampled_from(["a", "1", " ", "…", "x" * 12, "shared words "]), max_size=8).map("".join)),
    st.integers(7, 30),
)
@pytest.mark.long
def test_names_that_differ_get_labels_that_differ(names, length):
    labels = shortened(names, length)
    assert len(set(labels)) == len(set(names)) == len(set(zip(names, labels)))
    assert all(len(label) <= length for label in labels)


def test_shortening_keeps_what_tells_names_apart():
    names = [f"Extra crunchy clusters {region} (family size, two for one)" for region in ("EU", "JP")]
    assert shortened(names, 12) == ["…EU…", "…JP…"]
    assert shortened(["Tropicana premium 64 oz", "Tree Fresh"], 17) == ["Trop. prem. 64 oz", "Tree Fresh"]
    assert shortened(["Dominick's store 128 oz"], 11) == ["Domin…oz"]  # and not "28 oz"


def test_an_array_of_axes_is_refused():
    with pytest.raises(br.DataError, match=r"one matplotlib axes, such as `axes\[0\]`"):
        histogram(plt.subplots(2)[1])
