import pytest

from bundlereg.bridge.advice import in_r
from bundlereg.notes import Remedy
from bundlereg.wording import advised


@pytest.mark.parametrize(
    "remedy",
    [
        Remedy("model", zeros="counts", size="trips"),
        Remedy("fit", cluster=["année", "firm"], fixed={"mu[a=)]": -0.5}, cov_type=None),
        Remedy("conf_int", kind="weak"),
    ],
)
def test_a_remedy_is_read_back_from_its_text(remedy):
    assert advised(str(remedy).strip("`")) == remedy


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("fit(cluster=['é', 'b'], constrained=True)", "cluster = c('é', 'b'), constrained = TRUE"),
        (".fit(fixed={'C(a)[T.None]': -1.0})", "fixed = c('C(a)[T.None]' = -1.0)"),
        ("absorb=", "absorb ="),
        ("counterfactual(ownership=)", "counterfactual(ownership = )"),
        ("res.conf_int(kind='weak')", "confint(fit, kind = 'weak')"),
        ("conf_int(kind='weak')", "confint(fit, kind = 'weak')"),
        ("fit('HC1')", "cov_type = 'HC1'"),
        ("res.model.fit(cluster='market')", "update(fit, cluster = 'market')"),
        ("C(x, Treatment('a'))", "relevel(factor(x), 'a')"),
        ("{'Instruments': ['BLP', 'Hausman']}", "list('Instruments' = c('BLP', 'Hausman'))"),
        ("[('both', 'x, w')]", "list(c('both', 'x, w'))"),
        ("pip install scikit-learn", "reticulate::py_install('scikit-learn', pip = TRUE)"),
        ("lambda res: res.costs()", "function(fit) costs(fit)"),
        ("br.compare([res1, res2])", "compare_fits(list(res1, res2))"),
        ("br.datasets.simulated('BLP')", "simulated_data('BLP')"),
        ("pd.DataFrame({'B': {'A': 0.2}})", "cbind('B' = c('A' = 0.2))"),
        ("data['product'] == 'a'", "data$product == 'a'"),
        ("y ~ C(é):C(b) + I(x^2) + [p ~ z]", "y ~ factor(é):factor(b) + I(x^2) + [p ~ z]"),
    ],
)
def test_code_is_printed_in_rs_syntax(python, r):
    assert in_r(f"Use `{python}`.") == f"Use `{r}`."
    assert in_r(f"Use `{r}`.") == f"Use `{r}`."  # the failure of a statistic in R comes through twice


@pytest.mark.parametrize(
    "message",
    [
        "`C(brand)[T.b]`, `mu[region]`, `(price = z)`, `.fit()`, `a) + (b`, `` and `1if`",
        "None of `products` is sold. A lone ` leaves fit(x=True) alone.",
        "`" + " + ".join(["x"] * 2000) + "`",
    ],
    ids=["no such code", "prose", "too deep"],
)
def test_the_rest_stays_as_it_is(message):
    assert in_r(message) == message


def test_a_constant_in_a_sentence_is_rs():
    assert in_r("Use `steps=1` or None, not True, False.") == "Use `steps = 1` or NULL, not TRUE, FALSE."
