"""Flexible inverse logit demand."""
