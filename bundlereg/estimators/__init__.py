"""Ways to estimate a family on a sample. None knows which family it has."""
