"""Random intercepts against R's lme4, tests among few groups, and what the groups add to predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import integrate, stats
from scipy.linalg import fractional_matrix_power
from scipy.special import expit

import plam

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::plam.PlamWarning")

OPTIONS = {
    "event": {"family": "binomial"},
    "share": {"family": "binomial", "weights": "trials"},
    "count": {"family": "poisson", "offset": "exposure"},
    "amount": {"family": "gamma"},
    "y": {},
}


@pytest.fixture(scope="module")
def clinics():
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(40), rng.integers(2, 12, 40))
    n = len(codes)
    frame = pd.DataFrame(
        {"clinic": codes, "dose": rng.normal(size=n), "arm": codes % 2, "trials": rng.integers(1, 9, n)}
    )
    frame["exposure"] = rng.uniform(-0.5, 0.5, n)
    eta = 0.5 * frame.dose + 0.6 * frame.arm + 1.2 * rng.normal(size=40)[codes]
    return frame.assign(
        event=1 * (rng.random(n) < expit(eta - 2.5)),
        share=rng.binomial(frame.trials, expit(eta)) / frame.trials,
        count=rng.poisson(np.exp(eta + frame.exposure)),
        amount=rng.gamma(2, np.exp(eta) / 2),
        y=eta + rng.normal(size=n),
    )


def fitted(data, response):
    return plam.fit(f"{response} ~ dose + arm", data, groups="clinic", **OPTIONS[response])


def subjects(seed, count, visits, columns):
    """Idle columns, of which every other is one value for each subject; and the subjects' own levels."""
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(count), visits)
    X = rng.normal(size=(len(codes), columns))
    X[:, 1::2] = X[::visits, 1::2][codes]
    return pd.DataFrame(X).add_prefix("x").assign(subject=codes), rng.normal(size=count)[codes], rng


# lme4 1.1-31: m = glmer(RESPONSE ~ dose + arm + (1 | clinic), family, weights, offset, nAGQ = 25), or lmer
# for y. They are fixef(m), sqrt(diag(vcov(m))), and condval and condsd of the first two rows of ranef(m).
LME4 = {
    "event": (
        [-2.406228, 0.471675, 0.741978],
        [0.45061, 0.18973, 0.53224],
        [[0.07487057, 0.7362546], [0.7619603, 0.6194664]],
    ),
    "share": (
        [0.143893, 0.463686, 0.499316],
        [0.32167, 0.07603, 0.45329],
        [[1.026747, 0.3430682], [0.1379481, 0.3447775]],
    ),
    "count": (
        [0.086987, 0.483765, 0.417083],
        [0.30621, 0.04075, 0.42555],
        [[1.279889, 0.1389085], [0.6693065, 0.1917186]],
    ),
    "y": (
        [-0.009651, 0.628118, 0.570523],
        [0.29125, 0.06457, 0.41147],
        [[1.367117, 0.3013654], [0.05736548, 0.3343982]],
    ),
}


@pytest.mark.parametrize("response", LME4)
def test_ordinary_terms_and_group_effects_are_those_of_lme4(clinics, response):
    ours, (coef, errors, effects) = fitted(clinics, response), LME4[response]
    assert_allclose(ours.params, coef, atol=2e-5)
    assert_allclose(ours.group_effects.loc[[0, 1], ["effect", "se"]], effects, atol=5e-5)
    # glmer's are at the maximum likelihood. Ours allow for the two degrees of freedom that the clinics lose.
    ratios = ours.bse / errors
    assert ratios.min() > 0.999 and ratios.max() < (1.001 if response == "y" else 1.08)


@pytest.mark.parametrize("response", ["event", "count", "amount"])
def test_the_likelihood_is_the_integral_over_the_intercepts(clinics, response):
    ours = fitted(clinics, response)
    eta, grid = ours.predict(which="linear").to_numpy()[:, None], np.linspace(-8, 8, 801)
    y, sd = clinics[[response]].to_numpy(), ours._record.model.grouping.variance**0.5

    def loglike(shift=0.0, factor=1.0):
        at = eta + shift + factor * sd * grid
        logs = {
            "event": lambda: stats.bernoulli.logpmf(y, expit(at)),
            "count": lambda: stats.poisson.logpmf(y, np.exp(at)),
            "amount": lambda: stats.gamma.logpdf(y, 1 / ours.scale, scale=ours.scale * np.exp(at)),
        }[response]()
        densities = np.exp(pd.DataFrame(logs).groupby(clinics.clinic).sum()) * stats.norm.pdf(grid)
        return np.log(integrate.trapezoid(densities, grid)).sum()

    assert ours.llf == pytest.approx(loglike(), abs=1e-4)
    dose = clinics[["dose"]].to_numpy()
    for step in (-0.01, 0.01):
        assert max(loglike(step), loglike(step * dose), loglike(factor=1 + step)) < ours.llf


@pytest.mark.parametrize("options", [{}, {"criterion": "ebic"}, {"refit": False}], ids=str)
def test_rare_events_let_no_noise_in_and_show_a_real_effect(options):
    data, own, rng = subjects(2, 60, 8, 10)
    for slope, expected in ((0.0, []), (1.5, ["x0"])):
        data["y"] = rng.random(480) < expit(-4 + 2 * own + slope * data.x0)
        results = plam.fit("y ~ s(.)", data, family="binomial", groups="subject", **options)
        assert results.selected == expected and results.scale == 1


def test_selected_lines_have_the_coefficients_of_the_same_ordinary_terms(clinics):
    options = {"groups": "clinic", **OPTIONS["count"]}
    results = plam.fit("count ~ arm + s(dose) + s(trials)", clinics, **options)
    assert_allclose(results.params[["dose", "arm"]], LME4["count"][0][1:], atol=1e-4)
    for level in ("typical", "group"):
        averaged = results.predict(clinics, "linear", average=True, level=level)
        assert_allclose(averaged, results.predict(which="linear", average=True, level=level), atol=1e-6)
        assert np.mean((averaged - results.predict(which="linear", level=level)) ** 2) < 0.01


def test_a_term_between_balanced_groups_gets_the_t_test_of_their_means():
    data, own, rng = subjects(0, 6, 20, 2)
    data["x0"] -= data.groupby("subject").x0.transform("mean")
    data["y"] = own + 0.2 * data.x0 + rng.normal(size=120)
    ours = plam.fit("y ~ x0 + x1", data, groups="subject")
    between = smf.ols("y ~ x1", data.groupby("subject").mean()).fit()
    within = smf.ols("y ~ x0 + C(subject)", data).fit()
    for name, theirs in (("x1", between), ("x0", within)):
        assert_allclose([ours.pvalues[name], ours.terms.pvalue[name]], theirs.pvalues[name], rtol=1e-4)
        assert_allclose(ours.conf_int().loc[name], theirs.conf_int().loc[name], rtol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_tests_among_few_groups_keep_their_level(family):
    rejected = []
    for seed in range(50):
        data, own, rng = subjects(seed, 6, 15, 2)
        data["y"] = rng.random(90) < expit(own) if family == "binomial" else rng.poisson(np.exp(own + 1))
        results = plam.fit("y ~ x1", data, family=family, groups="subject", criterion="ebic")
        rejected.append(results.pvalues["x1"] < 0.05)
    assert np.mean(rejected) <= 0.1


def test_a_large_effect_between_few_groups_is_found():
    data, own, rng = subjects(0, 10, 10, 40)
    data["y"] = 6 * data.x1 + own + rng.normal(size=100)
    assert plam.fit("y ~ s(.)", data, groups="subject").selected == ["x1"]


def test_overdispersed_counts_keep_their_coefficients_and_get_wider_errors():
    data, own, rng = subjects(0, 60, 6, 30)
    data["y"] = rng.poisson(np.exp(2 + own + 0.5 * data.x0) * rng.gamma(2, 0.5, 360))
    results = plam.fit("y ~ s(.)", data, family="poisson", groups="subject")
    assert results.selected == ["x0"] and "overdispersed" in str(results.summary())
    robust = smf.poisson("y ~ x0 + C(subject)", data).fit(cov_type="HC0", disp=False)
    assert results.params["x0"] == pytest.approx(robust.params["x0"], abs=0.01)
    assert 0.8 < results.bse["x0"] / robust.bse["x0"] < 1.6


def test_own_trends_are_noticed_and_get_the_sandwich_of_bell_and_mccaffrey():
    data, own, rng = subjects(0, 20, 6, 1)
    data["time"] = np.tile(np.arange(6.0), 20)
    data["y"] = own + rng.normal(size=20)[data.subject] * data.time + rng.normal(size=120)
    with pytest.warns(plam.DataWarning, match="own trends along .*'time'"):
        ours = plam.fit("y ~ time", data.sample(frac=1, random_state=0), groups="subject")
    # In a balanced design that is the t-test of the subjects' own slopes.
    slopes = [np.polyfit(each.time, each.y, 1)[0] for _, each in data.groupby("subject")]
    assert ours.pvalues["time"] == pytest.approx(stats.ttest_1samp(slopes, 0).pvalue, rel=1e-4)
    with pytest.warns(plam.DataWarning, match=r"order of their rows.*C\(subject\):time"):
        plam.fit("y ~ s(x0)", data, groups="subject")
    assert not plam.fit("y ~ C(subject):time + s(x0)", data, groups="subject").terms.edf["x0"]


def test_the_sandwich_over_unequal_groups_is_the_literal_formula(clinics):
    slopes = np.random.default_rng(0).normal(0, 1.5, 40)[clinics.clinic]
    data = clinics.assign(y=clinics.y + slopes * clinics.dose)
    with pytest.warns(plam.DataWarning, match="own trends"):
        ours = fitted(data, "y")
    together = (data.clinic.to_numpy() == data[["clinic"]].to_numpy()) * 1.0
    covariance = ours.scale * np.eye(len(data)) + ours._record.model.grouping.variance * together
    root = fractional_matrix_power(covariance, -0.5)
    X, residual = root @ data.assign(one=1)[["one", "dose", "arm"]].to_numpy(), root @ ours.resid
    bread = np.linalg.inv(X.T @ X)
    residual = fractional_matrix_power(np.eye(len(X)) - together * (X @ bread @ X.T), -0.5).real @ residual
    meat = X.T @ (together * np.outer(residual, residual)) @ X
    assert_allclose(ours.cov_params(), bread @ meat @ bread, rtol=1e-6)


def test_groups_that_differ_only_in_their_noise_or_are_sorted_by_response_draw_no_warning():
    data, own, rng = subjects(0, 60, 8, 3)
    data["y"] = own + data.x0 + np.exp(rng.normal(size=60))[data.subject] * rng.standard_t(3, 480)
    for rows in (data, data.sort_values("y")):
        assert plam.fit("y ~ x0 + x1 + x2", rows, groups="subject").pvalues["x0"] < 0.01


@pytest.mark.parametrize("response", ["event", "count", "amount"])
def test_the_population_has_the_total_and_a_new_group_gets_the_population(clinics, response):
    results = fitted(clinics, response)
    typical, population, own = (results.predict(level=each) for each in ("typical", "population", "group"))
    assert typical.sum() < 0.85 * clinics[response].sum() and 'level="population"' in str(results.summary())
    assert population.sum() == pytest.approx(clinics[response].sum(), rel=0.1)
    effects = results.group_effects.effect[clinics.clinic].to_numpy()
    assert_allclose(results.predict(which="linear", level="group"), results.predict(which="linear") + effects)
    new = clinics.assign(clinic=clinics.clinic.where(clinics.arm == 0, 99).mask(clinics.index == 0))[::-1]
    expected = own.where((clinics.arm == 0) & (clinics.index > 0), population)[::-1]
    assert_series_equal(results.predict(new, level="group"), expected)
    assert results.rsquared > 0
    held_out = results.loocv(reselect=False).predictions
    assert held_out.sum() == pytest.approx(population.sum(), rel=0.1)


def test_a_saved_model_keeps_its_groups(clinics, tmp_path):
    data = clinics.assign(clinic="c" + clinics.clinic.astype(str))
    results = fitted(data, "count")
    results.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert_frame_equal(loaded.group_effects, results.group_effects)
    assert loaded.group_effects.index.name == "clinic" and str(loaded.summary()) == str(results.summary())
    for level in ("population", "group"):
        assert_series_equal(loaded.predict(data, level=level), results.predict(level=level))


def test_groups_that_came_from_no_column_are_given_again(clinics):
    X, codes = clinics[["dose", "arm"]].to_numpy(), clinics.clinic.to_numpy()
    results = plam.fit(clinics.y.to_numpy(), X, groups=codes, criterion="ebic")
    assert_allclose(results.predict(X, level="group", groups=codes), results.predict(level="group"))
    assert_allclose(results.predict(X, level="population"), results.predict(X))
    with pytest.raises(plam.PlamError, match="pass groups="):
        results.predict(X, level="group")
    with pytest.warns(plam.DataWarning, match="is text in one of the tables"):
        results.predict(X, level="group", groups=codes.astype(str))


def test_a_level_that_the_model_lacks_is_refused(clinics):
    results = fitted(clinics, "y")
    for asked, message in (
        (lambda: plam.fit("y ~ dose", clinics).group_effects, "Fit again with groups="),
        (lambda: plam.fit("y ~ dose", clinics).predict(level="population"), "Fit again with groups="),
        (lambda: plam.fit("arm ~ dose", clinics, groups="clinic").predict(level="group"), "same throughout"),
        (lambda: results.predict(level="subject"), "not one of"),
        (lambda: results.predict(which="terms", level="group"), "group_effects"),
        (lambda: results.predict(clinics, groups="clinic"), "level='group'"),
        (lambda: results.predict(clinics.drop(columns="clinic"), level="group"), "'clinic'"),
    ):
        with pytest.raises(plam.PlamError, match=message):
            asked()
