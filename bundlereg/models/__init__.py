"""One short class per model: each chooses a demand system and an estimator."""
