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


def test_groups_that_nearly_all_agree_are_named_as_the_cause_with_a_way_that_works(monkeypatch):
    monkeypatch.setattr("plam.inference.quadrature._MOST_STEPS", 1)
    pair = np.arange(120) // 2
    trait = pair % 3 > 0
    with pytest.warns(plam.ConvergenceWarning, match="give each group one value"):
        plam.fit("y ~ 1", {"y": np.r_[True, trait[1:]]}, family="binomial", groups=pair)
    mended = plam.fit("y ~ 1", {"y": trait}, family="binomial", groups=pair)
    assert mended.converged and mended.params["Intercept"] == pytest.approx(np.log(2))


def test_a_prediction_without_the_second_table_points_to_it():
    x = np.random.default_rng(0).normal(size=(40, 2))
    outcomes = pd.DataFrame({"y": 3 * x[:, 0] + x[:, 1]})
    results = plam.fit("y ~ s(.)", outcomes, candidates=pd.DataFrame({"gene": x[:, 0]}))
    with pytest.raises(plam.PlamError, match=r"no column 'gene'.*candidates="):
        results.predict(outcomes)
