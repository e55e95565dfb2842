"""Tables in LaTeX, which need no package and fit the page of a standard article."""
