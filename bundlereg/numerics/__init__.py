"""The estimators' numerical methods, with their covariances and resampling, on plain arrays."""
