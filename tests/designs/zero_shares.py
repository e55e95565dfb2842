"""The designs of Tables 3 to 5 of Gandhi, Lu and Shi (2023), and the figures that they print."""

import io

import numpy as np
import pandas as pd

import bundlereg as br

TASTES = {"random": "x", "integration": "hermite", "draws": 15}
TRUTH, ESTIMATORS = pd.Series({"sigma[x]": 0.5, "x": 1.0}), ["drop", "laplace", "bounds"]
INTERCEPTS = {3: {"I": -9, "II": -10, "III": -12, "IV": -13}, 5: {"I": -13, "II": -14, "III": -15}}
#: Tables 3 and 5: the percentage of zeros, then each estimator's bias and standard deviation in each free parameter.
#: Table 4: the standard deviation, the mean standard error, and the coverage of percentile and normal intervals.
PRINTED = {
    3: """
I    25  9.52  0.3718 0.0337 -0.1941 0.0160  0.2900 0.0221 -0.2167 0.0115  0.0422 0.0477 -0.0432 0.0352
I    50  9.48  0.3712 0.0236 -0.1939 0.0118  0.2912 0.0164 -0.2172 0.0082  0.0172 0.0388 -0.0216 0.0284
I   100  9.46  0.3714 0.0169 -0.1941 0.0081  0.2900 0.0112 -0.2169 0.0055  0.0002 0.0311 -0.0065 0.0234
II   25 18.54  0.6752 0.0845 -0.6115 0.0655  0.4023 0.0315 -0.4675 0.0229  0.0142 0.0531 -0.0302 0.0536
II   50 18.54  0.6649 0.0580 -0.6040 0.0462  0.3993 0.0223 -0.4657 0.0158 -0.0083 0.0410 -0.0028 0.0413
II  100 18.50  0.6624 0.0422 -0.6021 0.0333  0.3983 0.0163 -0.4651 0.0114 -0.0154 0.0297  0.0073 0.0297
III  25 41.13  0.7302 0.2022 -1.3220 0.2890  0.3868 0.0366 -0.9863 0.0460 -0.0366 0.0481  0.0278 0.0721
III  50 41.09  0.7092 0.1373 -1.2947 0.1975  0.3830 0.0262 -0.9819 0.0323 -0.0331 0.0374  0.0303 0.0549
III 100 41.09  0.7070 0.0911 -1.2935 0.1325  0.3809 0.0188 -0.9794 0.0232 -0.0219 0.0282  0.0176 0.0391
IV   25 52.39  0.4013 0.1346 -1.1035 0.2435  0.2907 0.0304 -1.1412 0.0453 -0.0499 0.0530  0.0512 0.0899
IV   50 52.35  0.3942 0.0956 -1.0937 0.1740  0.2877 0.0214 -1.1369 0.0313 -0.0346 0.0396  0.0330 0.0635
IV  100 52.36  0.3916 0.0687 -1.0901 0.1255  0.2862 0.0154 -1.1349 0.0227 -0.0215 0.0311  0.0169 0.0475
""",
    4: """
I    25 0.0477 0.0352 0.0473 0.0353 0.8390 0.8250 0.8630 0.7790
I    50 0.0388 0.0284 0.0400 0.0300 0.8556 0.8675 0.9444 0.9160
I   100 0.0311 0.0234 0.0324 0.0244 0.8408 0.8458 0.9570 0.9530
II   25 0.0531 0.0536 0.0563 0.0585 0.8390 0.8630 0.9640 0.9510
II   50 0.0410 0.0413 0.0423 0.0433 0.7980 0.8340 0.9490 0.9690
II  100 0.0297 0.0297 0.0309 0.0311 0.8380 0.8750 0.9270 0.9560
III  25 0.0481 0.0721 0.0537 0.0840 0.7700 0.8310 0.9040 0.9680
III  50 0.0374 0.0549 0.0388 0.0581 0.8360 0.8760 0.8690 0.9360
III 100 0.0282 0.0391 0.0290 0.0417 0.8740 0.9250 0.9000 0.9450
IV   25 0.0530 0.0899 0.0549 0.0971 0.7880 0.8550 0.8710 0.9430
IV   50 0.0396 0.0635 0.0420 0.0707 0.8490 0.9120 0.8870 0.9530
IV  100 0.0311 0.0475 0.0312 0.0498 0.8450 0.8980 0.9040 0.9440
""",
    5: """
I   100 84.73 -0.2698 0.0060 -0.2643 0.0058 -0.0014 0.0123
I   200 84.68 -0.2695 0.0042 -0.2640 0.0040 -0.0011 0.0094
I   400 84.71 -0.2692 0.0030 -0.2639 0.0030 -0.0005 0.0066
II  100 91.45 -0.3328 0.0066 -0.3319 0.0061 -0.0016 0.0126
II  200 91.43 -0.3324 0.0049 -0.3314 0.0044 -0.0014 0.0091
II  400 91.43 -0.3320 0.0034 -0.3313 0.0032 -0.0007 0.0067
III 100 95.37 -0.3992 0.0079 -0.4028 0.0070 -0.0014 0.0126
III 200 95.35 -0.3991 0.0056 -0.4025 0.0049 -0.0014 0.0093
III 400 95.36 -0.3986 0.0040 -0.4023 0.0035 -0.0010 0.0065
""",
}


def printed(table: int) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(PRINTED[table]), sep=r"\s+", header=None, index_col=[0, 1])


def consumers(rule: str, markets: int, seed: int) -> dict:
    """Footnote 26's 1,000 normal draws, anew for each `"market"` or for each `"sample"`; or else Hermite `"nodes"`."""
    if rule == "nodes":
        return TASTES
    agents = pd.DataFrame(
        {"nodes0": np.random.default_rng([seed, 1]).normal(size=1000 * (markets if rule == "market" else 1))}
    )
    return {"random": "x", "agents": agents.assign(market=agents.index // 1000) if rule == "market" else agents}


def simulate(table: int, design: str, markets: int, seed: int, tastes: dict = TASTES) -> pd.DataFrame:
    rng, n = np.random.default_rng(seed), 50 * markets
    data = pd.DataFrame({"market": np.arange(n) // 50, "n": 10_000})
    if table == 3:
        data = data.assign(x=(np.arange(n) % 50 + 1) / 10 + rng.normal(size=n), xi=rng.normal(0, 0.1, n))
    else:
        data["x"] = rng.choice([1.0, 12.0, 15.0], n, p=[0.99, 0.005, 0.005])
        data["xi"] = rng.normal(0, np.where(data.x == 1, 2, 0.1))
    truth = {"Intercept": INTERCEPTS[table][design], **TRUTH}
    return br.BLP.simulate("share ~ x", data, params=truth, xi="xi", size="n", seed=10**6 + seed, **tastes)


def model(estimator: str, data: pd.DataFrame, tastes: dict = TASTES) -> br.Model:
    if estimator == "bounds":
        return br.ZeroShareBounds("share ~ x", data, size="n", r_max=50, shrink=False, **tastes)
    return br.BLP("share ~ x | I(x^2) + I(x^3)", data, size="n", zeros=estimator, **tastes)


def errors(
    table: int, design: str, markets: int, seed: int, estimators: list[str] = ESTIMATORS, rule: str = "nodes"
) -> dict:
    """The percentage of zeros, and each estimator's errors. The consumers who make the data also serve to estimate."""
    tastes = consumers(rule, markets, seed)
    data, fixed = simulate(table, design, markets, seed, tastes), {"sigma[x]": 0.5} if table == 5 else {}
    found = {"zeros": 100 * (data.share == 0).mean()}
    for name in estimators:
        params = model(name, data, tastes).fit(None, fixed=fixed).params
        found |= {f"{name} {term}": params[term] - value for term, value in TRUTH.drop(list(fixed)).items()}
    return found
