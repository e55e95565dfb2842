"""An estimator run on its sample, under a fit's settings and through the checks."""
