"""GMM with a search, on one block of moments or several: demand's, a cost equation's, and those of surveys."""

from bundlereg.estimators.gmm.estimator import GMM, joined

__all__ = ["GMM", "joined"]
