"""Bertrand competition on any demand system: ownership, cost recovery and equilibrium."""
