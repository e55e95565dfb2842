"""The parts of `compare`: each result as a column, and the table that the columns make."""
