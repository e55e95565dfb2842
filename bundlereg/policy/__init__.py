"""A fit's economy, a change to it, and what follows."""
