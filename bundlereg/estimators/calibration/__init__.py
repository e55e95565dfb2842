"""Parameters that match known margins, diversions and a market elasticity."""
