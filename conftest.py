"""Fixtures shared by the tests and the docstring examples."""

import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def real_data():
    """Reads a data set from the folder named by PLAM_DATA, or skips the test."""

    def read(name):
        default = Path(__file__).parent.parent / "shared" / "data"
        path = Path(os.environ.get("PLAM_DATA", default)) / f"{name}.csv.gz"
        if not path.exists():
            pytest.skip(f"{path.name} not found: set PLAM_DATA to the folder that holds it")
        return pd.read_csv(path, keep_default_na=False, na_values=[""])

    return read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def lazy_dask(monkeypatch):
    """Small Dask arrays stay where they are, as large ones do."""
    monkeypatch.setattr("plam.runtime.regimes.COMPUTED_BYTES", 0)
