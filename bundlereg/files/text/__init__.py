"""From the cells of a text file or a sheet to typed columns."""
