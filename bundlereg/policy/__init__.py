"""A change to a fit's economy, and what follows."""
