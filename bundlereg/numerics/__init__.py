"""Regression, GMM and their covariances, on plain arrays."""
