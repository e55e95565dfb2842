"""Resampling, and from draws or test statistics to intervals."""
