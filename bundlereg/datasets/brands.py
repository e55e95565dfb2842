"""The invented products of the simulated data sets.

`cost` is a brand's mean marginal cost, and `appeal` is its mean utility at a typical price.
"""

import numpy as np
import pandas as pd


def cereals() -> pd.DataFrame:
    """Four firms, each with a brand in each of three segments."""
    rows = [
        ("A", "kids", "premium", 14, 2.4, -2.2),
        ("A", "family", "regular", 8, 2.0, -2.0),
        ("A", "adult", "premium", 3, 2.8, -2.8),
        ("B", "kids", "regular", 12, 2.1, -2.4),
        ("B", "family", "premium", 6, 2.5, -2.3),
        ("B", "adult", "regular", 4, 2.2, -2.9),
        ("C", "kids", "premium", 11, 2.6, -3.0),
        ("C", "family", "regular", 9, 1.9, -2.7),
        ("C", "adult", "premium", 1, 3.0, -2.6),
        ("D", "kids", "regular", 13, 1.7, -3.1),
        ("D", "family", "premium", 7, 2.3, -3.2),
        ("D", "adult", "regular", 2, 1.8, -3.3),
    ]
    products = pd.DataFrame(rows, columns=["firm", "segment", "tier", "sugar", "cost", "appeal"])
    return products.assign(brand=products.firm + "_" + products.segment)


def cereals_and_milk() -> pd.DataFrame:
    """Five cereals and three milks. Firm A makes only cereal, and firm D only milk."""
    rows = [
        ("A_flakes", "A", "cereal", 2.0, -2.3),
        ("A_muesli", "A", "cereal", 2.8, -2.9),
        ("B_flakes", "B", "cereal", 2.1, -2.6),
        ("B_puffs", "B", "cereal", 2.4, -2.8),
        ("C_muesli", "C", "cereal", 2.5, -3.2),
        ("C_milk", "C", "milk", 1.8, -2.2),
        ("D_milk", "D", "milk", 1.7, -1.6),
        ("D_organic", "D", "milk", 2.6, -2.6),
    ]
    return pd.DataFrame(rows, columns=["brand", "firm", "category", "cost", "appeal"])


def drinks() -> pd.DataFrame:
    """Six soft drinks of four firms."""
    rows = [
        ("A_cola", "A", 2.0, -2.4),
        ("A_diet", "A", 2.0, -2.8),
        ("B_cola", "B", 1.9, -2.6),
        ("B_lemon", "B", 1.8, -3.1),
        ("C_tonic", "C", 2.3, -3.3),
        ("D_cola", "D", 1.5, -3.0),
    ]
    return pd.DataFrame(rows, columns=["brand", "firm", "cost", "appeal"])


def long_tail() -> pd.DataFrame:
    """Thirty brands of five firms, whose sales fall by about a quarter from each to the next."""
    rank = np.arange(30)
    products = pd.DataFrame({"firm": np.array(list("ABCDE"))[rank % 5], "brand": [f"b{k + 1:02}" for k in rank]})
    return products.assign(cost=1.7 + 0.2 * (3 * rank % 7), appeal=-2.3 - 0.3 * rank)
