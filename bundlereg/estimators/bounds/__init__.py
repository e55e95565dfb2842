"""The bound estimator, for data in which some products sold nothing."""
