"""Pairs: written out, searched for, and carried through every result."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import plam


def table(n=400, p=30, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, p))).add_prefix("x")
    return data.assign(g=rng.choice(["a", "$b$", "c"], n)), rng.normal(0, 0.3, n)


@pytest.fixture(scope="module")
def mixed():
    """A product, a surface and a curve for each level, of which x1 has no effect of its own."""
    data, noise = table(800)
    wave = np.sin(3 * data.x4) * data.g.map({"a": 2, "$b$": 0, "c": 1})
    truth = data.x0 + 2 * data.x0 * data.x1 + 2 * np.cos(2 * (data.x2 + data.x3)) + wave
    return data, truth, plam.fit("y ~ s(.)", data.assign(y=truth + noise), interactions=True)


def test_the_search_finds_each_form_of_pair(mixed):
    data, truth, results = mixed
    assert set(results.interaction_terms) == {("x0", "x1"), ("x2", "x3"), ("x4", "g")}
    assert set(results.terms.kind[["x0:x1", "x2:x3", "x4:g"]]) == {"interaction"}
    assert results.probabilities.linear["x0:x1"] > 0.9 and results.signals.nonlinear["x2:x3"] > 0.99
    for average in (False, True):
        assert np.mean((results.predict(data, average=average) - truth) ** 2) < 0.02
    text = str(results.summary())
    assert all(words in text for words in ("x0:x1 (product)", "x2:x3 (surface)", "x4:g (by level)"))
    assert max(map(len, text.splitlines())) <= 80


def test_a_pairs_component_takes_two_arguments_and_adds_up(mixed):
    data, _, results = mixed
    parts, f = results.predict(data, "terms"), results.components["g", "x4"]
    assert_allclose(parts.sum(axis=1) + results.params["Intercept"], results.fittedvalues)
    assert f is results.components["x4:g"] and f(data.x4, data.g).equals(parts["x4:g"])
    assert [f([0.5], "a")[0], f(0.5, ["a", "c"])[0]] == pytest.approx([f(0.5, "a")] * 2)
    assert len(f.frame(10)) == 30 and set(f.frame().grid2) == {"a", "$b$", "c"}
    with pytest.raises(plam.PlamError, match=r"f\(x4, g\)"):
        f(0.5)
    with pytest.raises(plam.PlamError, match="'x1' holds 3"):
        results.predict(data.assign(x1=3.0), extrapolate="raise")


def test_pairs_are_saved_and_drawn(mixed, tmp_path):
    data, _, results = mixed
    results.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert str(loaded.summary()) == str(results.summary())
    for average in (False, True):
        assert_frame_equal(
            *(fit.get_prediction(data, average=average).summary_frame() for fit in (loaded, results))
        )
    (ax,) = loaded.plot_components("x4:g").axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$b$", "a", "c"]
    for plot in (loaded.plot_components, loaded.plot_signals, loaded.plot_path):
        plot().canvas.draw()


def test_a_surface_is_blank_where_there_are_no_rows():
    data, noise = table(600)
    data = data.assign(y=3 * data.x0 * data.x1 + noise)[(data.x0 < 0) | (data.x1 < 0)]
    blank = plam.fit("y ~ s(x0, x1)", data).plot_components("x0:x1").axes[0].collections[0].get_array().mask
    assert blank[-20:, -20:].all() and not blank[5:35, 5:35].any()


@pytest.mark.parametrize("criterion", [None, "ebic"])
def test_a_plain_product_is_that_of_least_squares(criterion):
    data, noise = table()
    data = data.assign(x1=5 + 3 * data.x1).eval("y = x0 + x1 + x0 * x1")
    data["y"] += noise
    ours, theirs = plam.fit("y ~ s(x0, x1)", data, criterion=criterion), smf.ols("y ~ x0 * x1", data).fit()
    assert_allclose(ours.fittedvalues, theirs.fittedvalues)
    assert_allclose([ours.params["x0:x1"], ours.bse["x0:x1"]], [theirs.params["x0:x1"], theirs.bse["x0:x1"]])


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("g + s(.)", {"interactions": True}),
        ("C(g) + s(x0, by=g)", {}),
        ("s(x0, by=g) + s(.)", {"criterion": "cv"}),
        ("s(x0, by=g) + s(.)", {"screen": "ncrs", "refit": False}),
        ("s(.)", {"interactions": True, "groups": np.arange(400) // 4, "missing": "impute"}),
        ("s(x0, by=g, force=True)", {"family": "huber", "screen": None}),
    ],
)
def test_a_curve_for_each_level_on_every_route(right, options, tmp_path):
    data, noise = table(p=8)
    truth = np.sin(3 * data.x0) * data.g.map({"a": 2, "$b$": -1, "c": 1})
    results = plam.fit(f"y ~ {right}", data.assign(y=truth + noise), **options)
    assert results.interaction_terms in ([("x0", "g")], [("x0", "C(g)")])
    results.save(tmp_path / "model")
    assert np.mean((plam.load(tmp_path / "model").predict(data) - truth) ** 2) < 0.03
    assert results.cross_validate(2, n_jobs=1).relative_error < 0.2


def test_resampling_lists_pairs():
    data, noise = table(p=8)
    results = plam.fit("y ~ s(.)", data.assign(y=data.x0 + 2 * data.x0 * data.x1 + noise), interactions=True)
    assert results.stability(4, n_jobs=1).selected["x0:x1"] == 1
    tests = results.split_test(4, n_jobs=1)
    assert tests.pvalue["x0:x1"] < 1e-6 and tests.pvalue_nonlinear["x0:x1"] > 0.05


def test_a_near_copy_of_a_member_stands_in_for_it():
    data, noise = table(200)
    data["twin"] = data.x1 + np.random.default_rng(1).normal(0, 0.005, 200)
    results = plam.fit("y ~ s(.)", data.assign(y=data.x0 + 2 * data.x0 * data.x1 + noise), interactions=True)
    assert {"x0:x1", "x0:twin"} in [set(members) for members in results.signals.members]


@pytest.mark.parametrize("seed", range(3))
def test_an_additive_truth_gets_no_pair_and_no_note(seed):
    data = plam.simulate.example4(n=200, p=200, random_state=seed).data
    assert not plam.fit("y ~ s(.)", data, interactions=True).interaction_terms
    assert "interaction" not in str(plam.fit("y ~ s(.)", data).summary())


def test_the_default_stays_additive_and_names_a_strong_pair():
    data, noise = table()
    results = plam.fit("y ~ s(.)", data.assign(y=data.x0 + 2 * data.x0 * data.x1 + noise))
    assert results.selected == ["x0"] and "interaction of 'x0' and 'x1'" in str(results.summary())


def test_te_on_raw_columns_is_their_product_and_says_so():
    data, noise = table()
    data["y"] = data.x0 * data.x1 + noise
    with pytest.warns(plam.DataWarning, match=r"only the product.*s\(x0, x1\)"):
        results = plam.fit("y ~ te(x0, x1)", data)
    assert_allclose(results.fittedvalues, plam.fit("y ~ x0:x1", data).fittedvalues)
    with pytest.raises(plam.PlamError, match="single columns"):
        plam.screen("y ~ s(x0, x1)", data)
