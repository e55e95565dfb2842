"""Random-coefficient logit demand, with or without bundles."""
