"""One short class per model: each chooses a family and an estimator."""
