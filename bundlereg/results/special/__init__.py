"""What the results of one family, or of one estimator, add to `Results`."""
