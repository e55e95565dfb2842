"""Iterations that solve the equations of many markets at once, and know no economics."""
