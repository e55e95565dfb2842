"""How often sound samples get a warning: seeded, well-specified data for every model, put through the usual calls.

Run `python -m studies.false_alarms [samples]`.
"""

import collections
import sys
import warnings

import pandas as pd

import bundlereg as br
from tests.cases import CASES, Case

#: These reject a true model as often as their level says.
TESTS = {"restrictions-rejected", "blocks-disagree", "cost-moment-fails"}


def alarms(case: Case, seed: int) -> set[str]:
    """The code of each warning on one sample."""
    data, tables = case.sample(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.BundleRegWarning)
        absorb = [None, "product", "firm"][seed // len(CASES) % 3]
        res = case.kind(case.formula, data, absorb=absorb, **case.arguments | tables).fit(**case.options)
        rows = data[data.market < 10]
        try:
            res.predict(rows.assign(price=1.1 * rows.price))
            res.consumer_surplus()
            res.counterfactual(merge=["A", "B"], data=rows).summary()
        except br.BundleRegError:
            return {"refused"}
    return {warning.message.code for warning in caught if isinstance(warning.message, br.BundleRegWarning)}


def main(samples: int) -> None:
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    warned = 0
    for seed in range(samples):
        case = CASES[seed % len(CASES)]
        codes = alarms(case, seed + 1)
        counts.update((code, case.name) for code in codes)
        warned += bool(codes - TESTS)
    print(f"{warned} of {samples} samples got a warning, apart from tests at a stated level. The budget is 5%.")
    print(pd.Series(counts, dtype=int).sort_index().to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
