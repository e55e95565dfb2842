"""Small data sets that ship with the package."""

from importlib import resources

import pandas as pd

from bundlereg.errors import DataError, unknown

_SUFFIX = ".csv.gz"
_FILES = resources.files(__name__) / "files"


def names() -> list[str]:
    """The names that `load` accepts."""
    return sorted(file.name.removesuffix(_SUFFIX) for file in _FILES.iterdir() if file.name.endswith(_SUFFIX))


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a shipped data set.

    >>> import bundlereg as br
    >>> len(br.datasets.load("automobiles"))
    2217
    """
    if name not in names():
        raise DataError(unknown("data set", name, names()))
    with (_FILES / (name + _SUFFIX)).open("rb") as file:
        return pd.read_csv(file, compression="gzip")
