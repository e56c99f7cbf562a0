"""The change in −2 log-likelihood that each move from a structure would bring, without refitting."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression.gains import EXPLAINED, pair_gains, unit_scales
from plam.regression.irls import Fit, separation_ridge
from plam.regression.problem import Problem
from plam.runtime.jit import kernel
from plam.runtime.linalg import factorise, inverse


class Neighbourhood:
    """The least-squares problem at a fit, with the model projected out of every other column.

    Its predictions are exact for the Gaussian family, and score tests for the others.
    """

    def __init__(self, problem: Problem, sizes: IntArray, fit: Fit) -> None:
        self.problem, self.sizes, self.coef = problem, sizes, fit.coef
        self._local = problem.quadratic(fit.eta)
        self.gram, score = problem.gram_of(self._local), self._local.score
        columns = problem.columns(sizes)
        rows = self.gram.rows(columns)
        self.covariance = inverse(rows[:, columns] + np.diag(separation_ridge(problem)[columns]))
        self.products = np.ascontiguousarray(rows.T)
        self.projections = self.products @ self.covariance
        self.gradient = score @ problem.matrix
        # The variance of a score over its information: RSS / n for the Gaussian, and the overdispersion
        # or the loss of efficiency elsewhere.
        relative = np.mean(self.gram.weights / problem.weights)
        self.noise = score @ (score / problem.weights) / (problem.n * relative) + problem.floor

    def changes(self) -> FloatArray:
        """The change in −2 log-likelihood for every size of every term, in the order of `TermStates`."""
        squares = _changes_in_squares(
            self.problem.starts,
            self.sizes,
            self.gram.blocks,
            self.products,
            self.projections,
            self.covariance,
            self.coef,
            self.gradient,
        )
        return self._local.predicted_change(squares, self.noise, self.problem.n)

    def best_pair(self, terms: IntArray) -> IntArray:
        """The two of `terms` whose lines would together explain the most."""
        lines = self.problem.starts[terms]
        whole = self.gram.square(lines, keep=False)
        lengths = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), np.inf))
        products = (whole - self.projections[lines] @ self.products[lines].T) / np.outer(lengths, lengths)
        score, left = self.gradient[lines] / lengths, products.diagonal()
        scales = unit_scales(left)
        gains = np.triu(pair_gains(score, left, score * scales, products * scales), 1)
        return terms[list(divmod(int(gains.argmax()), len(terms)))]


@kernel
def _changes_in_squares(
    starts: IntArray,
    sizes: IntArray,
    blocks: FloatArray,
    products: FloatArray,
    projections: FloatArray,
    covariance: FloatArray,
    coef: FloatArray,
    gradient: FloatArray,
) -> FloatArray:
    """Sizes are nested, so one small factorisation gives all the larger ones, and one the smaller."""
    widest = blocks.shape[1]
    changes = np.zeros(starts[-1] - starts[0] + len(sizes))
    system = np.empty((widest + 1, widest))
    floors = np.empty(widest)
    in_model = starts[0]
    for j in range(len(sizes)):
        size = sizes[j]
        here, unused = starts[j] - starts[0] + j + size, starts[j] + size
        extra = starts[j + 1] - unused
        for a in range(extra):
            for b in range(a + 1):
                entry = blocks[unused + a, size + b]
                for m in range(products.shape[1]):
                    entry -= projections[unused + a, m] * products[unused + b, m]
                system[a, b] = entry
            system[extra, a] = gradient[unused + a]
            floors[a] = EXPLAINED * blocks[unused + a, size + a]
        factorise(system, extra, np.intp(1), floors)
        for a in range(extra):
            changes[here + a + 1] = changes[here + a] - system[extra, a] ** 2

        in_model += size
        for a in range(size):
            for b in range(a + 1):
                system[a, b] = covariance[in_model - 1 - a, in_model - 1 - b]
            system[size, a] = coef[unused - 1 - a]
            floors[a] = 0.0
        factorise(system, size, np.intp(1), floors)
        for a in range(size):
            changes[here - a - 1] = changes[here - a] + system[size, a] ** 2
    return changes
