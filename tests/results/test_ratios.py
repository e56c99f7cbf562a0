import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import plam
from plam.results.ratios import ratio_rows


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 800
    z = rng.normal(size=(4, n))
    data = pd.DataFrame({"age": 60 + 15 * z[0], "reads": 4e4 * z[1], "molar": 3e-3 * z[2], "score": z[3]})
    data = data.assign(
        allele=rng.binomial(2, 0.015, n), dose=50 * rng.binomial(1, 0.5, n), g=rng.choice(["a", "b"], n)
    )
    eta = 0.8 * z.sum(axis=0)
    return data.assign(y=1 * (rng.random(n) < expit(eta)), time=rng.exponential(np.exp(-eta)), event=1)


def test_ratios_are_those_of_columns_measured_in_the_named_steps(data):
    formula = "y ~ g + age + reads + molar + score + allele + dose"
    rows = ratio_rows(plam.fit(formula, data, family="binomial"), 0.1)
    names = [
        "g[T.b]",
        "age, per 10",
        "reads, per 10,000",
        "molar, per 0.001",
        "score",
        "allele",
        "dose, per 50",
    ]
    assert [row[0] for row in rows] == names
    rescaled = data.assign(
        age=data.age / 10, reads=data.reads / 1e4, molar=data.molar * 1e3, dose=data.dose / 50
    )
    reference = smf.logit(formula, rescaled).fit(disp=0)
    expected = np.exp(np.column_stack((reference.params, reference.conf_int(0.1))))[1:]
    assert_allclose(
        np.array([row[1:] for row in rows], float), expected, rtol=1e-3
    )  # four digits are printed


def test_candidates_get_steps_too_and_proxies_no_ratio(data):
    fit = plam.fit("Surv(time, event) ~ age + s(reads) + s(molar) + s(score)", data, criterion="ebic")
    rows = {name: float(ratio) for name, ratio, *_ in ratio_rows(fit, 0.05)}
    assert set(rows) == {"age, per 10", "reads, per 10,000", "molar, per 0.001", "score"}
    assert rows["reads, per 10,000"] == pytest.approx(np.exp(1e4 * fit.params["reads"]), rel=1e-3)
    marked, record = plam.PLAMResults.__new__(plam.PLAMResults), fit._record
    proxies = frozenset([record.study.labels.get_loc("reads")])
    marked._record = dataclasses.replace(record, model=dataclasses.replace(record.model, proxies=proxies))
    assert {row[0] for row in ratio_rows(marked, 0.05)} == set(rows) - {"reads, per 10,000"}
