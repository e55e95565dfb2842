"""Labelled output: results, counterfactuals, tables and plots."""
