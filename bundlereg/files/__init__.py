"""From a file on disk to a data frame."""
