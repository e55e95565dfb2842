"""Logit, nested logit and generalized nested entropy demand."""
