import numpy as np
import pandas as pd
import pytest

from plam.design import build_design
from plam.families import FAMILIES
from plam.formula.environment import capture_environment


@pytest.fixture(scope="session")
def build():
    def build(formula, data, **options):
        defaults = {"k": 6, "family": "gaussian", "weights": None, "offset": None, "missing": "drop"}
        options = defaults | options
        options["family"] = FAMILIES[options["family"]]
        return build_design(formula, data, **options, environment=capture_environment(1))

    return build


@pytest.fixture(scope="session")
def matrix():
    """All the candidates of a design, side by side."""
    return lambda design: design.candidates.take(np.arange(len(design.candidates.labels)))


@pytest.fixture
def frame():
    """Numbers that float32 holds exactly, a count and two factors."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.round(rng.normal(size=(60, 4)) * 256) / 256, columns=["y", "a", "b", "c"])
    return frame.assign(
        dose=rng.integers(1, 5, 60), g=rng.choice(["low", "mid", "top"], 60), h=rng.choice(["u", "v"], 60)
    )
