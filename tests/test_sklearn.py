import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import plam
from plam.sklearn import PLAMClassifier, PLAMRegressor, PLAMSurvival, Screener

ESTIMATORS = [
    *(PLAMRegressor(family=family) for family in ("gaussian", "huber", "poisson", "gamma")),
    PLAMClassifier(),
    PLAMSurvival(),
    *(Screener(family=family) for family in ("gaussian", "binomial", "poisson", "gamma", "multinomial")),
]


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.normal(size=(150, 6)), columns=["a", "HLA-B", "y", "d", "e", "f"], index=rng.permutation(150)
    )
    X.insert(1, "site", rng.choice(["north", "south", "west"], 150))
    return X, (2 * X["HLA-B"] + X.y**2 + 3 * (X.site == "west") + rng.normal(size=150) / 2).rename("outcome")


@pytest.mark.filterwarnings("ignore::plam.PlamWarning")
@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::plam.PlamWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_feature_names_are_checked_as_scikit_learn_does(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_a_frame_keeps_its_names_and_factors(table):
    X, y = table
    model = PLAMRegressor().fit(X, y)
    assert list(model.feature_names_in_) == list(X.columns)
    assert model.results_.terms.kind[["HLA-B", "y", "site"]].tolist() == ["linear", "nonlinear", "factor"]
    expected = plam.fit("outcome ~ s(.)", X.join(y))
    assert_allclose(model.predict(X), expected.predict(X, average=True))
    assert_allclose(PLAMRegressor(average=False).fit(X, y).predict(X), expected.fittedvalues)


@pytest.mark.parametrize("estimator", [PLAMRegressor, PLAMClassifier])
def test_what_the_user_knows_reaches_the_posterior(table, estimator):
    X, y = table[0].assign(twin=table[0]["HLA-B"]), table[1] > 2
    options = {"prior_weights": pd.Series({"HLA-B": 0.0}), "background": False, "coverage": 0.99}
    results = clone(estimator(**options)).fit(X, 1 * y).results_
    expected = plam.fit(1 * y, X, family="binomial" if estimator is PLAMClassifier else "gaussian", **options)
    pd.testing.assert_frame_equal(results.signals, expected.signals)
    assert "twin" in results.selected and "HLA-B" not in results.probabilities.index


def test_rows_are_matched_by_position(table):
    X, y = table
    weights = np.linspace(1, 5, 150)
    ours = PLAMRegressor().fit(X, y.reset_index(drop=True), weights=pd.Series(weights))
    assert_allclose(ours.predict(X), plam.fit(y, X, weights=weights).predict(X, average=True))


def test_arrays_sparse_matrices_and_frames_agree(table):
    X, y = table[0].drop(columns="site"), table[1]
    named, bare = PLAMRegressor().fit(X, y), PLAMRegressor().fit(sparse.csr_array(X), y)
    with pytest.warns(UserWarning, match="feature names"):
        crossed = [named.predict(X.to_numpy()), bare.predict(X)]
    for predicted in (*crossed, bare.predict(sparse.coo_array(X))):
        assert_allclose(predicted, named.predict(X))


def test_gaps_are_refused_or_imputed(table):
    X, y = table
    gappy = X.assign(y=X.y.mask(np.arange(150) == 4))
    with pytest.raises(ValueError, match="'y'"):
        PLAMRegressor().fit(gappy, y)
    with pytest.raises(ValueError, match="NaN in a selected column"):
        PLAMRegressor().fit(X, y).predict(gappy)
    with pytest.raises(ValueError, match="missing='drop'"):
        PLAMRegressor(missing="drop").fit(gappy, y)
    assert PLAMRegressor(missing="impute").fit(gappy, y).score(gappy, y) > 0.9


def test_the_classifier_models_its_second_class(table):
    X, y = table
    labels = np.where(y + np.random.default_rng(1).logistic(size=150) > 2, "high", "low")
    model = PLAMClassifier().fit(X, labels)
    assert model.classes_.tolist() == ["high", "low"]
    expected = plam.fit(labels == "low", X, family="binomial").predict(X, average=True)
    assert_allclose(model.predict_proba(X)[:, 1], expected)
    assert model.score(X, labels) > 0.7


def test_the_screener_keeps_columns_in_their_own_order(table):
    X, y = table
    screener = Screener(method="iterative", keep=3).set_output(transform="pandas")
    pd.testing.assert_frame_equal(screener.fit_transform(X, y), X[["site", "HLA-B", "y"]])
    assert_array_equal(screener.get_support(indices=True), [1, 2, 3])


def test_cross_val_score_agrees_with_cross_validate(table):
    X, y = table
    scores = cross_val_score(PLAMRegressor(), X, y, cv=KFold(3), scoring="neg_mean_squared_error")
    assert -scores.mean() == pytest.approx(plam.fit(y, X).cross_validate(KFold(3), average=True).mse)


def test_a_grid_search_over_a_pipeline_finds_how_many_to_keep():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(120, 200))
    y = X[:, 5] + X[:, 50] + rng.normal(size=120) / 2
    pipeline = make_pipeline(Screener(method="sis"), LinearRegression())
    assert GridSearchCV(pipeline, {"screener__keep": [1, 2, 50]}, cv=3).fit(X, y).best_params_ == {
        "screener__keep": 2
    }


def test_without_scikit_learn_the_import_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "plam.sklearn")
    monkeypatch.setitem(sys.modules, "sklearn.utils.validation", None)
    with pytest.raises(ImportError, match="pip install"):
        importlib.import_module("plam.sklearn")
