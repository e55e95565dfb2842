"""The checks that every fit and counterfactual goes through, whatever its estimator."""
