"""What a column would add to a model, against least squares."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plam.design import build_design
from plam.families import FAMILIES
from plam.formula.environment import capture_environment
from plam.regression import Problem, fit_irls
from plam.screening.evidence import Projection, gather_evidence, log_evidence
from plam.screening.masking import masked_pair
from plam.screening.scan import Scanner
from plam.screening.target import Target
from plam.terms import expand_terms

N, P = 150, 9


@pytest.fixture
def case():
    """Column 0 is in the model, 3 is its correlate, and 5 and 7 cancel one another."""
    generator = np.random.default_rng(0)
    X, weights = generator.normal(size=(N, P)), generator.uniform(0.5, 2, N)
    X[:, 3], X[:, 7], X[:, 8] = X[:, 0] + 0.5 * X[:, 3], X[:, 5] + 0.1 * X[:, 7], 4.0
    y = X[:, 0] + 10 * (X[:, 5] - X[:, 7]) + generator.normal(size=N)
    family = FAMILIES["gaussian"]
    design = build_design(
        y,
        X,
        k=6,
        family=family,
        weights=weights,
        offset=None,
        missing="drop",
        environment=capture_environment(0),
    )
    problem, sizes = Problem.of(design, expand_terms(design.candidates, np.array([0])), family), np.array([1])
    fit = fit_irls(problem, sizes)
    projection = Projection.of(problem, sizes, Target.of(weights, y - fit.eta))

    def rss(*columns):
        root = np.sqrt(weights)
        A = np.c_[np.ones(N), X[:, [0, *columns]]] * root[:, None]
        return np.sum((y * root - A @ np.linalg.lstsq(A, y * root, rcond=None)[0]) ** 2)

    return Scanner(design.candidates, 1, False), problem, sizes, fit, projection, rss


def test_a_lines_log_evidence_is_that_of_its_partial_r_squared(case):
    *arguments, rss = case
    evidence = gather_evidence(*arguments)
    partial = np.array([1 - rss(j) / rss() for j in range(1, 8)])
    assert_allclose(evidence.line[1:8], log_evidence(partial, 1, N - 2), rtol=1e-7)
    assert np.flatnonzero(evidence.stand_in).tolist() == [0, 3]


@pytest.mark.parametrize("anchors", [[8, 0, 7, 2], [4, 8, 0, 7, 2, 1, 3, 6, 5]], ids=["some", "all"])
def test_the_masked_pair_is_the_best_of_all_pairs(case, anchors):
    scanner, *_, projection, rss = case
    best = min(itertools.combinations(range(1, 8), 2), key=lambda pair: rss(*pair))
    assert sorted(masked_pair(scanner, projection, np.array(anchors))) == list(best) == [5, 7]
    assert not len(masked_pair(scanner, projection, np.array([0, 8])))
