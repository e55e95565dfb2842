"""One formula, and the five models that must each fit it."""

FORMULA = "share ~ price + C(brand) | hausman_iv"
NAMES = ["GNE", "FIL", "BundleLogit", "PONL", "ZeroShareBounds"]
