"""How often sound samples get a warning: seeded, well-specified data for every model, put through the usual calls.

Run `python -m studies.false_alarms [samples]`.
"""

import collections
import re
import sys
import warnings

import pandas as pd

import bundlereg as br
from tests.cases import CASES, Case


def alarms(case: Case, seed: int) -> set[str]:
    """The opening words of each warning on one sample."""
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
        except br.BundleRegError as error:
            warnings.warn(f"Error: {error}", br.BundleRegWarning, stacklevel=1)
    return {re.sub(r"[\d.,]*\d", "N", " ".join(str(warning.message).split()[:7])) for warning in caught}


def main(samples: int) -> None:
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    for seed in range(samples):
        case = CASES[seed % len(CASES)]
        counts.update((text, case.name) for text in alarms(case, seed + 1))
    print(f"Warnings in {samples} samples")
    print(pd.Series(counts, dtype=int).sort_index().to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
