"""From terms to columns of numbers, in a way that can be replayed on other data."""
