"""Between a flat vector and one line for each submarket, which is the layout of the shared iterations."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups


def padded(values: Floats, submarkets: Groups) -> Floats:
    """Each submarket's values on a line of its own, followed by zeros."""
    lines = np.zeros((submarkets.count, submarkets.sizes.max()))
    lines[submarkets.codes, submarkets.position] = values
    return lines


def unpadded(lines: Floats, submarkets: Groups) -> Floats:
    """The inverse of `padded`."""
    return lines[submarkets.codes, submarkets.position]
