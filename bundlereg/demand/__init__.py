"""Demand systems behind one interface, on plain arrays."""
