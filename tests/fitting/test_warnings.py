"""Each thing that a user may want to silence has a class of its own."""

import warnings

import numpy as np
import pandas as pd
import pytest

import plam


def test_dropped_rows_can_be_silenced_while_other_warnings_are_heard():
    x = np.random.default_rng(0).normal(size=40)
    data = pd.DataFrame({"y": x > 0, "x": np.r_[np.nan, x[1:]], "empty": np.nan})
    with pytest.warns(plam.PlamWarning) as caught:
        plam.fit("y ~ x + s(.)", data, family="binomial")
    classes = {plam.DroppedRowsWarning, plam.DataWarning, plam.SeparationWarning}
    assert {warning.category for warning in caught} == classes
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", plam.DroppedRowsWarning)
        plam.fit("y ~ x + s(.)", data, family="binomial")
    assert {warning.category for warning in caught} == classes - {plam.DroppedRowsWarning}
