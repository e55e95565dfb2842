"""Product-overlap nested logit demand for baskets."""
