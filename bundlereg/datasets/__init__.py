"""Small data sets that ship with the package, and a simulated one for each model."""

from importlib import resources

import pandas as pd

from bundlereg.datasets.economies import DESIGNS, Simulated
from bundlereg.errors import DataError, unknown
from bundlereg.memory import explains_memory
from bundlereg.require import require_seed

_SUFFIX = ".csv.gz"
_FILES = resources.files(__name__) / "files"


def names() -> list[str]:
    """The names that `load` accepts."""
    return sorted(file.name.removesuffix(_SUFFIX) for file in _FILES.iterdir() if file.name.endswith(_SUFFIX))


@explains_memory
def load(name: str) -> pd.DataFrame:
    """A fresh copy of a shipped data set.

    >>> import bundlereg as br
    >>> len(br.datasets.load("automobiles"))
    2217
    """
    if name in list(DESIGNS):
        raise DataError(f"The data for {name} are simulated, and not stored. Use `br.datasets.simulated({name!r})`.")
    if name not in names():
        raise DataError(unknown("data set", name, names()))
    with (_FILES / (name + _SUFFIX)).open("rb") as file:
        return pd.read_csv(file, compression="gzip")


@explains_memory
def simulated(name: str, seed: int = 0) -> Simulated:
    """Invented data from the model of that name, for `share ~ price + C(brand) | hausman_iv`.

    Firms set Bertrand prices in 5 cities and 52 periods. `hausman_iv` is the brand's mean price in the other cities in
    the same period.

    Args:
        name: The name of a model's class, such as `"GNE"`.
        seed: The seed of the shocks. The products and the parameters are always the same.

    Returns:
        A named tuple of the table `data`, the class's other `arguments`, and the true `params`.

    >>> import bundlereg as br
    >>> sim = br.datasets.simulated("GNE")
    >>> res = br.GNE("share ~ price + C(brand) | hausman_iv", sim.data, **sim.arguments).fit()
    >>> print(sim.params["price"], res.params["price"].round(2))
    -1.5 -1.45
    """
    if not isinstance(name, str):
        raise DataError(f"`simulated` takes the name of a model's class as text, such as 'GNE', not {name!r}.")
    if name not in DESIGNS:
        raise DataError(unknown("model", name, DESIGNS))
    return DESIGNS[name].simulate(require_seed(seed))
