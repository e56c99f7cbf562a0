"""Several classes, with and without an order."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.metrics import accuracy_score, log_loss
from statsmodels.miscmodels.ordinal_model import OrderedModel

import plam
from plam.runtime import regimes
from plam.sklearn import PLAMClassifier, PLAMRegressor

FAMILIES = ["multinomial", "ordinal"]
LABELS = ["low", "middle", "high"]
both = pytest.mark.parametrize("family", FAMILIES)


def planted(family, n=300, p=8, seed=0):
    """A line in x0 and a curve in x1. Without an order, they act on the first class and on the second."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    line, curve = 1.5 * data.x0, 1.2 * (data.x1**2 - 1)
    if family == "ordinal":
        codes = np.digitize(line + curve + rng.logistic(size=n), [-1, 1])
    else:
        codes = np.argmax(np.column_stack((line, curve, 0 * line)) + rng.gumbel(size=(n, 3)), axis=1)
    return data.assign(y=pd.Categorical.from_codes(codes, LABELS, ordered=True))


@pytest.fixture(scope="module", params=FAMILIES)
def fitted(request):
    data = planted(request.param)
    return plam.fit("y ~ s(.)", data, family=request.param), data


def test_ordinary_terms_alone_are_mnlogit():
    data = planted("multinomial").assign(site=list("uvw") * 100, x2=lambda d: 50 + 9 * d.x2)
    ours = plam.fit("y ~ site + x0 + x2", data, family="multinomial")
    theirs = sm.MNLogit.from_formula("y ~ site + x0 + x2", data.assign(y=data.y.cat.codes)).fit(disp=False)
    assert ours.params.columns.tolist() == LABELS[1:] and ours.params.index.equals(theirs.params.index)
    for name in ("params", "bse", "pvalues", "llf", "aic", "bic", "df_model", "df_resid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert_allclose(ours.predict(data), theirs.predict(data), rtol=1e-6)
    assert ours.rsquared == pytest.approx(theirs.prsquared, rel=1e-4)
    wald = (
        theirs.params.loc["x2"]
        @ np.linalg.inv(theirs.cov_params().iloc[4::5, 4::5])
        @ theirs.params.loc["x2"]
    )
    assert ours.terms.pvalue["x2"] == pytest.approx(np.exp(-wald / 2))


def test_ordinary_terms_alone_are_the_ordered_model():
    data = planted("ordinal").assign(x2=lambda d: 3 + d.x2)
    ours = plam.fit("y ~ x0 + x2", data, family="ordinal", offset=data.x3 / 4)
    model = OrderedModel(data.y, data[["x0", "x2"]], offset=data.x3.to_numpy() / 4, distr="logit")
    theirs = model.fit(method="newton", disp=False)
    # statsmodels holds the logarithm of the step between thresholds, and differentiates numerically.
    expected = np.append(theirs.params[:2], model.transform_threshold_params(theirs.params)[1:-1])
    turn = np.eye(4)
    turn[3, 2:] = 1, np.exp(theirs.params.iloc[3])
    assert ours.params.index.tolist() == ["x0", "x2", "low/middle", "middle/high"]
    assert_allclose(ours.params, expected, atol=1e-6)
    assert_allclose(ours.cov_params(), turn @ theirs.cov_params() @ turn.T, atol=1e-5)
    for name in ("llf", "aic", "bic", "df_model", "df_resid"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name)), name
    assert_allclose(ours.predict(), theirs.predict(), atol=1e-6)
    linear = ours.predict(which="linear")
    assert_allclose(expit(ours.params["low/middle"] - linear), ours.predict()["low"])
    assert_allclose(ours.predict(which="terms").sum(axis=1) + data.x3 / 4, linear)


@both
def test_two_classes_are_logistic_regression(family):
    data = planted(family).assign(y=lambda d: d.y == "low")
    ours, logistic = (plam.fit("y ~ x0 + x2", data, family=each) for each in (family, "binomial"))
    prediction, expected = (
        ours.get_prediction(data).summary_frame(),
        logistic.get_prediction(data).summary_frame(),
    )
    assert_allclose(prediction.xs(True, axis=1, level=1), expected, rtol=1e-5)
    if family == "multinomial":
        held_out = ours.loocv(reselect=False).predictions[True]
        assert_allclose(held_out, logistic.loocv(reselect=False).predictions, rtol=1e-5)


@both
def test_whole_weights_count_rows_and_others_give_the_sandwich(family):
    data, rng = planted(family), np.random.default_rng(1)
    counts = rng.integers(1, 4, len(data))
    counted = plam.fit("y ~ x0 + x2", data, family=family, weights=counts)
    repeated = plam.fit("y ~ x0 + x2", data.loc[data.index.repeat(counts)], family=family)
    assert_allclose(counted.params, repeated.params, atol=1e-7)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-6)

    weights = rng.lognormal(size=len(data))
    sampled = plam.fit("y ~ x0 + x2", data, family=family, weights=weights)
    X, own, estimate = data[["x0", "x2"]].to_numpy(), np.eye(3)[data.y.cat.codes], np.ravel(sampled.params)

    def logliks(b):
        if family == "ordinal":
            p = np.diff(expit(b[2:] - (X @ b[:2])[:, None]), prepend=0, append=1)
        else:
            p = softmax(np.insert(sm.add_constant(X) @ b.reshape(3, 2), 0, 0, axis=1), axis=1)
        return weights * np.sum(own * np.log(p), axis=1)

    scores = sm.tools.numdiff.approx_fprime(estimate, logliks, centered=True)
    bread = np.linalg.inv(sm.tools.numdiff.approx_hess(estimate, lambda b: logliks(b).sum()))
    assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    # The correction for leverage widens them a little.
    assert_allclose(np.ravel(sampled.bse), np.diag(bread @ scores.T @ scores @ bread) ** 0.5, rtol=0.08)


def test_a_line_and_a_curve_are_found(fitted):
    results, data = fitted
    assert (results.linear_terms, results.nonlinear_terms) == (["x0"], ["x1"])
    assert results.signals.probability[["x0", "x1"]].min() > 0.95
    for average in (False, True):
        p = results.predict(data.set_axis(data.index + 7), average=average)
        assert p.columns.tolist() == LABELS and p.index[0] == 7
        assert_allclose(p.sum(axis=1), 1)
        assert_allclose(p, results.predict(average=average), atol=1e-3)
    assert np.abs(p.to_numpy() - results.fittedvalues.to_numpy()).mean() < 0.03
    assert_allclose(results.resid + results.fittedvalues, pd.get_dummies(data.y), atol=1e-12)


def test_a_row_that_lacks_a_value_has_no_probabilities(fitted):
    results, data = fitted
    new = data[:3].assign(x0=[0.0, np.nan, 1.0])
    for average in (False, True):
        frame = results.get_prediction(new, average=average).summary_frame()
        assert frame.isna().mean(axis=1).tolist() == [0, 1, 0]
        assert_allclose(frame["mean"], results.predict(new, average=average))
        assert (frame["mean_ci_lower"] < frame["mean_ci_upper"]).iloc[0].all()


@both
def test_noise_gives_an_empty_model_that_predicts_the_shares(family):
    data = planted(family, 200, 30).drop(columns=["x0", "x1"])
    results = plam.fit("y ~ s(.)", data, family=family)
    assert results.selected == [] and "No candidate was selected" in str(results.summary())
    assert_allclose(results.predict().iloc[0], data.y.value_counts(normalize=True)[LABELS], atol=1e-6)


def test_many_intercepts_are_no_evidence_for_a_background():
    X = np.random.default_rng(6).normal(size=(42, 150))
    results = plam.fit(np.arange(42) % 6, X, family="multinomial")
    assert results._record.model.posterior.background_probability < 0.7


def test_the_labels_and_their_order_change_nothing():
    data, renamed = planted("multinomial"), {"low": "z", "middle": "a", "high": "m"}
    first = plam.fit("y ~ s(.)", data, family="multinomial")
    second = plam.fit("y ~ s(.)", data.assign(y=data.y.astype(str).map(renamed)), family="multinomial")
    assert first.probabilities.equals(second.probabilities)
    for average in (False, True):
        assert_allclose(first.predict(average=average), second.predict(average=average)[list("zam")])
    assert first.terms.classes[["x0", "x1"]].tolist() == ["low > middle, high", "middle | low, high"]
    assert "x0: z > a, m" in str(second.summary())
    # Inside, the classes are numbered by their first rows. That has no say either.
    third = plam.fit("y ~ s(.)", data.sort_values("y", ascending=False), family="multinomial")
    assert_allclose(third.predict(data), first.predict(data), atol=1e-4)
    assert_allclose(
        third.loocv(reselect=False).predictions.sort_index(),
        first.loocv(reselect=False).predictions,
        atol=1e-4,
    )


def test_each_class_has_its_part_of_a_term():
    data = planted("multinomial")
    results = plam.fit("y ~ s(.)", data, family="multinomial")
    f, parts = results.components["x0"], results.predict(which="terms")
    assert_allclose(f(data.x0), parts["x0"], atol=1e-10)
    assert_allclose(f(data.x0).sum(axis=1), 0, atol=1e-10)
    assert_allclose((f.derivative(0.0) - f["low"].derivative(0.0))[1:], results.params.loc["x0"])
    assert f.frame(5)["class"].tolist() == np.repeat(LABELS, 5).tolist()
    scores = parts["x0"] + parts["x1"] + np.append(0, results.params.loc["Intercept"])
    assert_allclose(softmax(scores, axis=1), results.predict())
    assert_allclose(softmax(results.predict(which="linear"), axis=1), results.predict())
    assert_allclose(results.effects.slope.loc["x0"], np.array([1, -0.5, -0.5]), atol=0.25)
    whole = sum(results.effect(label)(data[label]) for label in results.effects.index)
    assert np.ptp((results.predict(which="linear", average=True) - whole).to_numpy(), axis=0).max() < 1e-3


@both
def test_many_small_effects_are_predicted_by_proxies_and_better_by_the_average(family):
    rng = np.random.default_rng(2)
    codes = rng.integers(0, 3, 420)
    centres = (
        rng.normal(size=(3, 80)) if family == "multinomial" else np.outer([-1, 0, 1], rng.normal(size=80))
    )
    X = 0.3 * centres[codes] + rng.normal(size=(420, 80))
    results = plam.fit(codes[:120], X[:120], family=family, size=10)
    assert len(results.selected) == 10 and results.terms.proxy.any()
    short, average = (log_loss(codes[120:], results.predict(X[120:], average=each)) for each in (False, True))
    assert average < 0.55 and average < short < 1.0
    assert results.loocv(approximate=True, average=True).log_loss == pytest.approx(average, abs=0.15)


@both
def test_cross_validation_is_that_of_a_loop(family):
    data, folds = planted(family, 150), np.arange(150) % 2
    options = {"family": family, "criterion": "ebic"}
    validation = plam.fit("y ~ s(.)", data, **options).cross_validate(folds, n_jobs=1)
    parts = [plam.fit("y ~ s(.)", data[folds != f], **options).predict(data[folds == f]) for f in (0, 1)]
    expected = pd.concat(parts).sort_index().to_numpy()
    assert_allclose(validation.predictions, expected, atol=1e-4)
    assert validation.log_loss == pytest.approx(log_loss(data.y.cat.codes, expected), abs=1e-4)
    assert validation.accuracy == pytest.approx(accuracy_score(data.y.cat.codes, expected.argmax(axis=1)))


@both
def test_the_halves_confirm_the_line_and_the_curve(family):
    results = plam.fit("y ~ s(.)", planted(family, 500), family=family, criterion="ebic")
    tests = results.split_test(splits=2, n_jobs=1)
    assert tests.pvalue[["x0", "x1"]].max() < 0.01
    assert tests.pvalue_nonlinear["x1"] < 0.01 < tests.pvalue_nonlinear["x0"]
    assert results.stability(subsamples=2, n_jobs=1).selected[["x0", "x1"]].tolist() == [1, 1]


@both
def test_the_published_estimator_selects_by_column(family):
    results = plam.fit("y ~ s(.)", planted(family), family=family, screen="ncrs", keep=4, refit=False)
    assert "x0" in results.selected and "x1" in results.nonlinear_terms


@both
def test_a_class_of_one_row_draws_one_warning_and_stays_finite(family):
    data = planted(family, 120)
    data["y"] = data.y.cat.add_categories("top").mask(data.index == 5, "top")
    with pytest.warns(plam.DataWarning, match="'top' of 'y' has only one or two rows") as caught:
        results = plam.fit("y ~ s(.)", data, family=family)
    assert len(caught) == 1 and (results.predict(average=True) > 0).all(axis=None)
    with pytest.warns(plam.DataWarning, match="'top' has no training rows in 1 fold") as caught:
        validation = results.cross_validate(np.arange(120) % 2, average=True, n_jobs=1)
    assert len(caught) == 1 and validation.predictions.loc[5, "top"] == pytest.approx(1 / 64)
    assert_allclose(validation.predictions.sum(axis=1), 1)


@both
def test_separable_classes_draw_one_warning_and_stay_finite(family):
    data = planted(family, 90).assign(y=lambda d: np.digitize(d.x0, [-0.5, 0.5]))
    with pytest.warns(plam.SeparationWarning, match="weak ridge") as caught:
        results = plam.fit("y ~ s(x0) + s(x2)", data, family=family)
    assert results.linear_terms == ["x0"] and results.loocv(approximate=True).log_loss < 0.25
    assert len(caught) == 1 and np.isfinite(results.bse).all(axis=None)
    assert (results.predict() > 0).all(axis=None) and (
        results.predict().idxmax(axis=1) == data.y
    ).mean() > 0.9


def test_odds_that_are_not_proportional_are_noted():
    data = planted("ordinal", 600)
    assert "not proportional" not in str(plam.fit("y ~ x0 + s(x1)", data, family="ordinal").summary())
    data["x2"] += 1.5 * (data.y == "high")
    summary = " ".join(str(plam.fit("y ~ x2", data, family="ordinal").summary()).split())
    assert "not proportional for 'x2':" in summary


def test_numbers_are_ordered_by_their_value():
    data = planted("ordinal")
    numbered = data.assign(y=np.array([2, 9, 10])[data.y.cat.codes])
    expected = plam.fit("y ~ x0", data, family="ordinal").predict().set_axis([2, 9, 10], axis=1)
    for y in (numbered.y, numbered.y.astype(str), pd.Categorical(numbered.y, [10, 2, 9])):
        pd.testing.assert_frame_equal(
            plam.fit("y ~ x0", data.assign(y=y), family="ordinal").predict(), expected
        )


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("multinomial", {"groups": np.arange(300) // 3}, "groups= cannot go with family='multinomial'"),
        ("ordinal", {"groups": np.arange(300) // 3}, "groups= cannot go with family='ordinal'"),
        ("multinomial", {"offset": "x2"}, "offset= would be added to the score of every class"),
        ("multinomial", {"criterion": "cv"}, "criterion='cv' cannot go with"),
        ("ordinal", {}, r"labels without an order.*ordered=True"),
    ],
)
def test_what_cannot_work_is_refused_by_name(family, options, message):
    with pytest.raises(plam.PlamError, match=message):
        plam.fit("y ~ s(.)", planted(family).astype({"y": str}), family=family, **options)


@both
def test_weights_of_either_kind_find_the_same_terms(family):
    data, rng = planted(family, 400, seed=1), np.random.default_rng(3)
    for weights in (rng.uniform(0.5, 2, 400), np.where(np.arange(400) % 20, 1, 2)):
        results = plam.fit("y ~ s(.)", data, family=family, weights=weights)
        assert (results.linear_terms, results.nonlinear_terms) == (["x0"], ["x1"])


@both
def test_dask_and_lazy_bases_give_the_same_fit(family, lazy_dask, monkeypatch):
    data = planted(family, 150, 70)
    X, y = data.iloc[:, :-1].to_numpy(), data.y.cat.codes.to_numpy()
    usual = plam.fit(y, X, family=family)
    monkeypatch.setattr(regimes, "LAZY_ROWS", 100)
    other = plam.fit(y, remote := da.from_array(X, chunks=(150, 30)), family=family)
    assert other.selected == usual.selected
    assert_allclose(other.predict(remote, average=True), usual.predict(X, average=True), atol=0.02)


def test_a_solved_background_serves_several_classes(monkeypatch):
    rng = np.random.default_rng(4)
    X = rng.normal(size=(500, 70))
    y = np.argmax(X @ rng.normal(size=(70, 3)) / 6 + rng.gumbel(size=(500, 3)), axis=1)
    usual = plam.fit(y[:300], X[:300], family="multinomial").predict(X[300:], average=True)
    monkeypatch.setattr(regimes, "DECOMPOSED_VALUES", 0)
    monkeypatch.setattr(regimes, "DECOMPOSED_ORDER", 0)
    other = plam.fit(y[:300], X[:300], family="multinomial").predict(X[300:], average=True)
    assert log_loss(y[300:], other) == pytest.approx(log_loss(y[300:], usual), abs=0.03)
    assert log_loss(y[300:], other) < np.log(3) - 0.1


def test_a_saved_model_is_the_same_model(fitted, tmp_path):
    results, data = fitted
    results.save(tmp_path / "model.plam")
    loaded = plam.load(tmp_path / "model.plam")
    assert str(loaded.summary()) == str(results.summary()) and loaded.effects.equals(results.effects)
    for average in (False, True):
        frames = (each.get_prediction(data, average=average).summary_frame() for each in (loaded, results))
        pd.testing.assert_frame_equal(*frames)


@both
def test_a_saved_model_keeps_its_loocv(family, tmp_path):
    results = plam.fit("y ~ x2", planted(family, 9).assign(y=[0, 1, 2] * 3), family=family)
    validation = results.loocv(n_jobs=1)
    results.save(tmp_path / "model.plam")
    assert repr(plam.load(tmp_path / "model.plam").loocv()) == repr(validation)


def test_the_plots_have_a_curve_for_each_class(fitted):
    results, data = fitted
    ax = results.plot_probabilities("x0").axes[0]
    curves = [line for line in ax.lines if len(line.get_xdata()) > 2]
    expected = results.predict(data.assign(x0=data.x0.max())).mean()
    assert_allclose([line.get_ydata()[-1] for line in curves], expected)
    assert [text.get_text() for text in ax.figure.legends[0].get_texts()] == LABELS
    drawn = [len(line.get_xdata()) > 2 for line in results.plot_components("x1").axes[0].lines]
    assert sum(drawn) == (3 if "classes" in results.terms else 1)
    confusion = results.plot_diagnostics().axes[0]
    held_out = results.loocv(approximate=True).predictions.to_numpy().argmax(axis=1)
    counts = pd.crosstab(data.y.cat.codes, held_out).to_numpy().ravel()
    assert [int(text.get_text()) for text in confusion.texts] == counts.tolist()
    assert len(results.plot_effects().axes) == 2


def test_factors_and_pairs_act_on_classes_whose_labels_stay_text():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(400, 4)), columns=list("abcd")).assign(
        g=rng.choice(list("uvw"), 400)
    )
    scores = np.column_stack((data.a * (1 + 2 * data.b), 2.0 * (data.g == "v"), np.zeros(400)))
    data["y"] = np.array(["$x^$", "_b", "<i>"])[np.argmax(scores + rng.gumbel(size=(400, 3)), axis=1)]
    results = plam.fit("y ~ s(.)", data, family="multinomial", interactions=True)
    assert results.interaction_terms == [("a", "b")] and results.terms.classes["g"] == "_b | $x^$, <i>"
    assert "<i>" not in results.summary().as_html()
    for figure in (results.plot_components(), results.plot_probabilities(), results.plot_diagnostics()):
        figure.draw_without_rendering()
        assert [text.get_text() for text in figure.legends[0].get_texts()] == ["$x^$", "<i>", "_b"]
    along = next(line for line in results.plot_probabilities("a").axes[0].lines if len(line.get_xdata()) > 2)
    assert along.get_ydata()[0] == pytest.approx(results.predict(data.assign(a=data.a.min()))["$x^$"].mean())


def test_the_classifier_takes_any_number_of_classes():
    data = planted("multinomial")
    X, y = data.drop(columns="y"), np.array([10, 9, 200])[data.y.cat.codes]
    model = PLAMClassifier().fit(X, y)
    expected = plam.fit(y, X, family="multinomial").predict(X, average=True)
    assert model.classes_.tolist() == expected.columns.tolist() == [9, 10, 200]
    assert_allclose(model.predict_proba(X), expected)
    assert (model.predict(X) == expected.idxmax(axis=1)).all()
    with pytest.raises(plam.PlamError, match="use PLAMClassifier"):
        PLAMRegressor(family="multinomial").fit(X, y)
