"""One small problem, written twice: as the paper states it, and as the package holds it."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.special import expit

from plam.design import build_design
from plam.families import FAMILIES
from plam.formula.environment import capture_environment
from plam.regression import Problem
from plam.terms import expand_terms


def spline_matrices(x, k=6):
    """Z, A and D of the centred B-splines on [0, 1]. They sum to zero, so the first is left out."""
    unit = (x - x.min()) / np.ptp(x)
    breaks = np.quantile(unit, np.linspace(0, 1, k - 2))
    splines = BSpline(np.r_[0, 0, 0, breaks, 1, 1, 1], np.eye(k)[:, 1:], 3)
    means = splines(unit).mean(axis=0)
    grid = np.linspace(breaks[:-1], breaks[1:], 1001, axis=1)
    A, D = (
        sum(simpson(f[:, :, None] * f[:, None], x=at, axis=0) for f, at in zip(values, grid, strict=True))
        for values in (splines(grid) - means, splines(grid, 2))
    )
    return splines(unit) - means, A, D


def factor_matrices(column):
    """The same for indicators, whose A-norm is the spread of the level effects."""
    Z, levels = pd.get_dummies(column).to_numpy(float)[:, 1:], column.nunique()
    return Z - Z.mean(axis=0), (np.eye(levels - 1) - 1 / levels) / levels, np.zeros((levels - 1,) * 2)


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.where(values > 1e-10 * values.max(), values, 0))).T


class Case:
    """A curve, a line, a weak curve and two idle columns, beside an ordinary term."""

    def __init__(self, family="gaussian", weighted=False, factor=False, collinear=False, n=120):
        rng = np.random.default_rng(3)
        X = rng.random((n, 5))
        if collinear:
            X[:, 3:] = X[:, :2] + 1e-3 * rng.normal(size=(n, 2))
        frame = pd.DataFrame(X, columns=list("abcde"))
        age = rng.normal(size=n)
        self.offset = rng.normal(0, 0.2, n) * weighted
        self.weights = rng.integers(1, 5, n) * 1.0 if weighted else np.ones(n)
        eta = np.sin(6 * X[:, 0]) + 2 * X[:, 1] + 2 * (X[:, 2] - 0.5) ** 2 + 0.3 * age - 1 + self.offset
        blocks = [spline_matrices(x) for x in X.T]
        if factor:
            frame["g"] = rng.choice(list("pqrs"), n, p=[0.1, 0.2, 0.3, 0.4])
            eta += (frame.g == "q").to_numpy()
            blocks.append(factor_matrices(frame.g))
        self.y = {
            "gaussian": eta + 0.3 * rng.normal(size=n),
            "huber": eta + 0.3 * rng.standard_t(2, n),
            "binomial": 1.0 * (rng.random(n) < expit(eta)),
            "poisson": 1.0 * rng.poisson(np.exp(eta)),
        }[family]
        self.n, self.family, self.frame = n, family, frame.assign(y=self.y, age=age)
        self.blocks, self.A, self.D = zip(*blocks, strict=True)
        self.Z = np.column_stack((np.ones(n), age, *self.blocks))
        ends = np.cumsum([2, *(len(A) for A in self.A)])
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        self.options = {"family": family, "weights": self.weights, "offset": self.offset}

    def problem(self):
        design = build_design(
            "y ~ age + s(.)",
            self.frame,
            k=6,
            missing="drop",
            environment=capture_environment(1),
            **self.options | {"family": FAMILIES[self.family]},
        )
        terms = expand_terms(design.candidates, np.arange(len(self.parts)))
        return Problem.of(design, terms, FAMILIES[self.family])

    def coefficients(self, eta):
        """The B-spline coefficients that give this linear predictor."""
        return np.linalg.lstsq(self.Z, eta - self.offset, rcond=None)[0]

    def norms(self, b):
        return np.array(
            [
                [np.linalg.norm(root(M) @ b[part]) for M, part in zip(matrices, self.parts, strict=True)]
                for matrices in (self.A, self.D)
            ]
        )

    def objective(self, b, thresholds):
        """The paper's Gaussian objective, divided by n."""
        loss = self.weights @ (self.y - self.offset - self.Z @ b) ** 2 / (2 * self.n)
        return loss + np.sum(thresholds * self.norms(b))

    def by_cvxpy(self, thresholds, ridge=None):
        """The linear predictor at the minimum."""
        cp = pytest.importorskip("cvxpy")
        b = cp.Variable(self.Z.shape[1])
        eta = self.offset + self.Z @ b
        loss = {
            "gaussian": cp.square(self.y - eta) / 2,
            "binomial": cp.logistic(eta) - cp.multiply(self.y, eta),
            "poisson": cp.exp(eta) - cp.multiply(self.y, eta),
        }[self.family]
        total = self.weights @ loss / self.n
        for j, part in enumerate(self.parts):
            size, bend = root(self.A[j]) @ b[part], root(self.D[j]) @ b[part]
            total += thresholds[0, j] * cp.norm(size) + thresholds[1, j] * cp.norm(bend)
            if ridge is not None:
                total += ridge[j] / 2 * cp.sum_squares(size)
        cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        return eta.value

    def by_lqa(self, thresholds, iterations):
        """The paper's local quadratic approximation, with its floor of 1e-6 on the norms."""
        products, target = self.Z.T @ self.Z, self.Z.T @ self.y
        b = np.linalg.solve(products, target)
        for _ in range(iterations):
            first, second = thresholds / np.maximum(self.norms(b), 1e-6)
            omega = [first[j] * self.A[j] + second[j] * self.D[j] for j in range(len(self.parts))]
            b = np.linalg.solve(products + self.n * block_diag(np.zeros((2, 2)), *omega), target)
        return b


@pytest.fixture(scope="session")
def make_case():
    return Case
