"""GMM on demand together with a cost equation, micro moments, or both."""
