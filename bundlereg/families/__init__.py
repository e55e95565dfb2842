"""Demand models laid over a table. None knows how it is estimated."""
