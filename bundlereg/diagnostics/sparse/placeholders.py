"""Costs and instruments that were never filled in for the rows that sold nothing.

A scanner file records no price and no margin without a sale. Whoever fills in the price may forget the cost, which is
then zero, or equal to the price if it is computed from the margin. It then predicts the zeros, and is no instrument.
A price that was filled in has a milder form of that fault, if it serves as its own instrument.
"""

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import percent
from bundlereg.formula.language.terms import variables
from bundlereg.notes import Finding
from bundlereg.sample import Sample

#: Rows with a placeholder sell at most this part as often as those with the nearest real values. A few may sell.
RARELY = 0.05
#: At the others' rate, so many of them would have sold. That none did is then a chance of under one in 20,000.
FEWEST_MISSED = 10
#: The rows with the nearest values are this part of all the others. Sales may well fall as a column nears zero.
NEAREST = 0.1
#: A cost equals the price within this part of it, which allows for rounding.
SAME = 1e-9
#: In simulations, a price that is its own instrument is flattened by about the part of the rows that are imputed zeros.
MOST_IMPUTED = 0.05


def in_unsold_rows(sample: Sample) -> Finding | None:
    table = sample.table
    specification = sample.observed.specification
    sold = sample.observed.recorded > 0
    clauses = []
    for name in variables([*specification.regressors, *specification.instruments]):
        if name == table.roles.price or name not in table.columns or table.columns[name].dtype.kind not in "fiu":
            continue
        values = table.columns.numbers(name)
        is_price = np.isclose(values, table.price, rtol=SAME, atol=0)
        for what, is_suspect, distance in [
            ("zero", values == 0, values),
            ("the price", is_price, values - table.price),
        ]:
            if _is_placeholder(sample, values, is_suspect, np.abs(distance), sold):
                clauses.append(f"`{name}` is {what} in {table.columns.where(is_suspect & ~sold)}")
    if not clauses:
        return None
    return Finding(
        f"{', and '.join(clauses)}, which sold nothing, and hardly ever where something sold. That looks like a "
        "placeholder, as scanner files have no margin without a sale. It then predicts the zeros, and biases the "
        "estimates. Fill it in as you did the price: `br.on_shelf` does so for each column in its `fill`."
    )


def imputed_prices(sample: Sample) -> Finding | None:
    """A zero is likeliest at a high price, and gets a usual one. So the error in price moves with the sales."""
    is_imputed_zero = sample.table.has_imputed_price & (sample.observed.recorded == 0)
    part = is_imputed_zero[sample.design.used].mean()
    if part <= MOST_IMPUTED:
        return None
    return Finding(
        f"{percent(part)} of the rows sold nothing and have an imputed price, and price has no instrument. Sales fail "
        "most often at high prices, which imputing misses, so demand is likely to look too flat. Use shelf prices, or "
        "an instrument that is known without a sale, such as `hausman(price, by=period)`; or pool the markets."
    )


def _is_placeholder(sample: Sample, values: Floats, is_suspect: Mask, distance: Floats, sold: Mask) -> bool:
    """Whether the suspect rows sell far more rarely than those whose values are at the least `distance` from theirs."""
    is_real = ~is_suspect & np.isfinite(distance)
    if sample.table.has_products:  # a product that never sold may have a characteristic of zero
        products = sample.table.products.groups
        is_suspect = is_suspect & products.any(is_real)[products.codes]
    if is_suspect.sum() < FEWEST_MISSED or not is_real.any() or np.ptp(values[is_real]) == 0:  # a dummy is no cost
        return False
    is_near = is_real & (distance <= np.quantile(distance[is_real], NEAREST))
    expected_to_sell = sold[is_near].mean() * is_suspect.sum()
    return bool(expected_to_sell >= FEWEST_MISSED and sold[is_suspect].sum() <= RARELY * expected_to_sell)
