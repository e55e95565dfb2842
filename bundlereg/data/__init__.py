"""From a data frame to checked markets."""
