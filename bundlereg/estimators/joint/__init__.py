"""The moments that GMM can join to those of demand: a cost equation, and surveys."""
