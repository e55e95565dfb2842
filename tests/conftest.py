import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import bundlereg as br
from tests.cases import CARS
from tests.expected import expecting

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    codes = [code for marker in item.iter_markers("expects") for code in marker.args]
    with expecting(*codes):
        return (yield)


@pytest.fixture
def cars():
    return br.datasets.load("automobiles")


@pytest.fixture
@expecting("dependent-rows")
def car_fit(cars):
    return br.GNE(CARS, cars, market="year", nests=["region", "size_class"]).fit()


@pytest.fixture
def reference():
    """Reads a data set that may not be redistributed, from the folder that BUNDLEREG_REFERENCE_DATA names."""
    folder = os.environ.get("BUNDLEREG_REFERENCE_DATA")
    if not folder:
        pytest.skip("BUNDLEREG_REFERENCE_DATA is not set")
    return lambda name: pd.read_csv(Path(folder) / f"{name}.csv.gz")


def pytest_addoption(parser):
    parser.addoption("--whole-sweep", action="store_true", help="run every case of the sweep of option pairs")
