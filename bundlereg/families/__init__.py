"""Demand models, each together with a table of products and their shares. None knows how it is estimated."""
