"""What a family's own checks may read of a fit."""

from dataclasses import dataclass

import pandas as pd

from bundlereg.data.groups import Groups
from bundlereg.sample import Sample


@dataclass(frozen=True)
class Fitted:
    """A fit's `params`, of which some were `fixed`, the excluded `instruments` that it used, and its `clusters`.

    `is_estimated` is false for a calibration, which has no sampling error.
    """

    sample: Sample
    params: pd.Series
    fixed: tuple[str, ...]
    instruments: tuple[str, ...]
    clusters: tuple[Groups, ...]
    is_estimated: bool
