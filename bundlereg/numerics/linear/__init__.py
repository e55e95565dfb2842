"""Linear regression: absorbing, instruments, constraints and covariances."""
