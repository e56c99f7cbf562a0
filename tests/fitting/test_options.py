"""Options that cannot work are refused by name, before any work."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm

import plam

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 5))
Y = X[:, 0] + RNG.normal(size=40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"screen": "NCRS"}, "screen='NCRS'.*Did you mean 'ncrs'"),
        ({"screen": False}, "screen=False is not one of"),
        ({"screen": None, "keep": 3}, "Leave one of them out"),
        ({"keep": 0}, "keep=0 must be a whole number"),
        ({"keep": 2.5}, "keep=2.5"),
        ({"keep": True}, "keep=True"),
        ({"k": 3}, r"\bk\b"),
        ({"penalty": "lasso"}, "'adaptive_lasso'"),
        ({"criterion": "aic"}, "criterion='aic'"),
        ({"refit": "no"}, "refit='no' must be True or False"),
        ({"detect_linear": None}, "detect_linear=None"),
        ({"lambdas": 0.1}, "must be a pair"),
        ({"lambdas": (0.1, -1)}, r"lambdas\[1\]=-1"),
        ({"lambdas": (np.nan, 0)}, r"lambdas\[0\]=nan"),
        ({"lambdas": (0.1, 0.1), "detect_linear": False}, "Give 0 as λ2"),
        ({"lambdas": (0.1, 0.1), "criterion": "gcv"}, "Give one of them"),
        ({"family": "beta"}, "family='beta'"),
        ({"family": sm.families.Gamma()}, "family=Gamma is not supported"),
        ({"family": sm.families.Binomial(sm.families.links.Probit())}, "default link"),
        ({"family": sm.robust.norms.HuberT(2.0)}, "threshold"),
        ({"random_state": -1}, "random_state=-1"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress='yes'"),
    ],
)
def test_fit_refuses(options, message):
    with pytest.raises(plam.PlamError, match=message):
        plam.fit(Y, X, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dc-sis"}, "Did you mean 'dcsis'"),
        ({"keep": 2, "threshold": 0.1}, "Give one of them"),
        ({"threshold": -1}, "threshold=-1"),
        ({"threshold": "0.1"}, "threshold='0.1'"),
    ],
)
def test_screen_refuses(options, message):
    with pytest.raises(plam.PlamError, match=message):
        plam.screen(Y, X, **options)


def test_a_screen_needs_candidates():
    with pytest.raises(plam.PlamError, match="no candidates"):
        plam.screen("y ~ x", {"y": Y, "x": X[:, 0]})


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("binomial", sm.families.Binomial()),
        ("poisson", sm.families.Poisson()),
        ("huber", sm.robust.norms.HuberT()),
    ],
)
def test_a_statsmodels_family_means_the_same_as_its_name(name, family):
    y = np.arange(40.0) % 2
    assert plam.fit(y, X, family=family).llf == plam.fit(y, X, family=name).llf


def test_too_wide_a_second_stage_is_refused_before_its_memory_is_taken():
    wide = np.random.default_rng(1).normal(size=(40, 20_000))
    tracemalloc.start()
    try:
        with pytest.raises(plam.PlamError, match=r"100,000 coefficients.*smaller keep="):
            plam.fit(Y, wide, screen=None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * wide.nbytes
