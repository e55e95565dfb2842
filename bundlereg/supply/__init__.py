"""Competition in prices or quantities, on any demand system: ownership, cost recovery and equilibrium."""
