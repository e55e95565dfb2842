"""Moments that are not linear in their parameters, and the searches that solve them."""
