"""What a fit says of the markets as they are: demand, substitution, costs and new data."""
