"""Messages print labels and arguments as a user would write them, and take them back in that form."""

import re

import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from tests.cases import BY_NAME

LOGIT = BY_NAME["logit"]
DAYS = pd.date_range("2020-01-01", periods=9)
#: Market columns, and how the first market reads.
MARKETS = {
    "dates": ({"week": DAYS}, "2020-01-01"),
    "objects": ({"week": DAYS.date}, "2020-01-01"),
    "times": ({"week": DAYS + pd.Timedelta(hours=9)}, "2020-01-01 09:00:00"),
    "periods": ({"week": pd.period_range("2020-01", periods=9, freq="M")}, "2020-01"),
    "durations": ({"week": DAYS - DAYS[0]}, "0 days"),
    "pairs": ({"store": np.arange(9) // 5, "week": DAYS}, (0, "2020-01-01")),
}


def dated(columns):
    data = LOGIT.data().query("market < 9")
    return data.assign(**{name: pd.Series(values).take(data.market).array for name, values in columns.items()})


@pytest.mark.expects("missing-values")
@pytest.mark.parametrize(("columns", "first"), MARKETS.values(), ids=MARKETS)
def test_a_market_is_printed_in_a_form_that_names_it(columns, first):
    data, market, shown = dated(columns), list(columns), re.escape(repr(first))
    res = LOGIT.fit(data, market=market)
    with pytest.raises(br.DataError, match=f"such as {shown}\\."):
        res.elasticities()
    pd.testing.assert_frame_equal(res.elasticities(first), LOGIT.fit(data).elasticities(0))
    with pytest.raises(br.DataError, match=f"market {shown}:"):
        LOGIT.model(data.assign(share=0.5), market=market)
    with pytest.raises(br.DataError, match=f"in market {shown}\\)"):
        LOGIT.model(data.assign(product="a"), market=market)
    with pytest.warns(br.DataWarning, match=f"first: {shown}\\)"):
        LOGIT.fit(data.assign(firm=data.firm.mask(data.index == 0)), market=market).costs()
    drawn = res.bootstrap(lambda fit: fit.consumer_surplus(), reps=2, kind="parametric")
    in_a_table = ", ".join(map(str, first)) if isinstance(first, tuple) else first
    assert re.search(f"^{re.escape(in_a_table)}  ", str(drawn), re.MULTILINE)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda res, data: res.elasticities(np.datetime64("2021-01-01", "ns")), "no market '2021-01-01'."),
        (lambda res, data: res.predict(data.assign(a=7)), "no coefficient: 7."),
        (lambda res, data: res.predict(data.assign(season=DAYS[5])), "no coefficient: '2020-01-06'."),
        (lambda res, data: res.counterfactual(tax="week"), "not '2020-01-01'."),
        (lambda res, data: res.counterfactual(conduct=np.float64(2)), "not 2.0."),
        (lambda res, data: res.counterfactual(reps=np.int64(-1)), "not -1."),
        (lambda res, data: res.counterfactual(merge=[np.str_("A")]), "not ['A']."),
        (lambda res, data: res.conf_int(np.float64(95)), "not 95.0."),
        (lambda res, data: res.model.fit(steps=np.int64(3)), "not 3."),
        (lambda res, data: res.model.fit(fixed=pd.Series({"price": np.nan})), "the value nan,"),
        (lambda res, data: LOGIT.model(data, weights="week"), "has dates such as '2020-01-01', "),
        (lambda res, data: LOGIT.model(data.set_index("week").assign(share=np.nan)), "at index '2020-01-01'"),
    ],
)
def test_no_message_shows_the_wrapping_of_a_number_or_a_date(call, text):
    data = dated({"week": DAYS, "season": DAYS[np.arange(9) % 2]})
    res = br.Logit("share ~ price + C(a) + C(season) | w", data, market="week").fit()
    with pytest.raises(br.DataError, match=re.escape(text)):
        call(res, data)


def test_a_date_keeps_its_spelling_in_the_name_of_a_parameter():
    data = LOGIT.data().assign(launch=lambda of: DAYS[of.a])
    assert br.GNE(LOGIT.formula, data, nests="each(launch)").own_names[0] == "mu[launch=2020-01-01 00:00:00]"
