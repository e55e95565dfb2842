"""Estimators and their covariances, on plain arrays."""
