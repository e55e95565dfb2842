"""Count moments, for data in which many products sell few units or none."""
