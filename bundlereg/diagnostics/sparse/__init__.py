"""Whether a method for sparse sales, the bounds or count moments, fits the data. Neither is right everywhere.

`measures.py` measures what each cannot bear, `other_method.py` tries the other one, and `findings.py` words the result.
"""
