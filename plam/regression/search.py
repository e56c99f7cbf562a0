"""Local search among structures, each judged by its refit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression.complexity import ComplexityPenalty
from plam.regression.irls import Fit, fit_irls
from plam.regression.moves import Neighbourhood
from plam.regression.problem import Problem

# Outside the Gaussian family a move's value is only predicted, so the runners-up are tried as well.
_PROPOSALS = 3
# Pairs are sought among this many terms, the best screened, since their number grows as its square.
_PAIRED = 200
# Differences below this are rounding.
_IMPROVEMENT = 1e-6


@dataclass(frozen=True)
class ScoredStructure:
    """A structure, its refit, and the criterion's two parts."""

    sizes: IntArray
    fit: Fit
    neg2_loglik: float
    complexity: float

    @property
    def score(self) -> float:
        """The criterion: lower is better."""
        return self.neg2_loglik + self.complexity


class Search:
    """Finds structures with a low criterion. No structure is fitted twice."""

    def __init__(self, problem: Problem, complexity: ComplexityPenalty) -> None:
        self.problem, self.complexity = problem, complexity
        self._scored: dict[bytes, ScoredStructure] = {}
        self._last: tuple[ScoredStructure, Neighbourhood, FloatArray] | None = None

    def evaluate(self, sizes: IntArray, near: ScoredStructure | None = None) -> ScoredStructure:
        """Refit a structure, starting from a `near` one."""
        key = sizes.tobytes()
        if key not in self._scored:
            fit = fit_irls(self.problem, sizes, start=near.fit if near else None)
            self._scored[key] = ScoredStructure(
                sizes, fit, self.problem.neg2_profile_loglik(fit.eta), self.complexity.of(sizes)
            )
        return self._scored[key]

    def start(self, sizes: IntArray) -> ScoredStructure:
        """`evaluate`, for a structure that may hold sizes which this search does not allow."""
        states, sizes = self.complexity.states, self.problem.nearest(sizes)
        return self.evaluate(np.where(states.allowed[states.first + sizes], sizes, self.problem.widths))

    def descend(self, current: ScoredStructure) -> ScoredStructure:
        """Resize the best single term, or else add the best pair of lines, for as long as that helps."""
        while better := self._single_move(current) or self._pair_move(current):
            current = better
        return current

    def explore(self, current: ScoredStructure) -> ScoredStructure:
        """`descend`, and leave each local optimum where an exchange leads lower."""
        current = self.descend(current)
        while better := self._exchange(current):
            current = self.descend(better)
        return current

    def _survey(self, current: ScoredStructure) -> tuple[Neighbourhood, FloatArray]:
        """The predicted criterion after each single move."""
        if self._last is None or self._last[0] is not current:
            around = Neighbourhood(self.problem, current.sizes, current.fit)
            scores = current.neg2_loglik + around.changes() + self.complexity.after_each_move(current.sizes)
            scores[self.complexity.states.first + current.sizes] = np.inf
            self._last = current, around, scores
        return self._last[1:]

    def _moved(self, current: ScoredStructure, *states: int) -> ScoredStructure:
        sizes = current.sizes.copy()
        for choice in states:
            sizes[self.complexity.states.term[choice]] = self.complexity.states.size[choice]
        return self.evaluate(sizes, current)

    def _single_move(self, current: ScoredStructure) -> ScoredStructure | None:
        scores = self._survey(current)[1]
        for choice in np.argsort(scores)[:_PROPOSALS]:
            if scores[choice] < current.score and (
                better := _if_better(self._moved(current, choice), current)
            ):
                return better
        return None

    def _pair_move(self, current: ScoredStructure) -> ScoredStructure | None:
        states = self.complexity.states
        absent = np.flatnonzero((current.sizes == 0) & (self.problem.widths > 0))
        absent = absent[states.allowed[states.first[absent] + 1]]
        if len(absent) < 2:
            return None
        pair = self._survey(current)[0].best_pair(absent[:_PAIRED])
        return _if_better(self._moved(current, *(states.first[pair] + 1)), current)

    def _best_addition(self, current: ScoredStructure, excluded: int = -1) -> ScoredStructure | None:
        term = self.complexity.states.term
        scores = np.where((current.sizes[term] == 0) & (term != excluded), self._survey(current)[1], np.inf)
        return self._moved(current, int(scores.argmin())) if np.isfinite(scores).any() else None

    def _exchange(self, current: ScoredStructure) -> ScoredStructure | None:
        """Replace a term by another: a greedy search often holds a near-copy of the right column."""
        if current.sizes.all():
            return None
        for term in np.flatnonzero((current.sizes > 0) & ~self.problem.forced).tolist():
            other = self._best_addition(self._moved(current, self.complexity.states.first[term]), term)
            if other and _if_better(other, current):
                return other
        return None


def _if_better(other: ScoredStructure, current: ScoredStructure) -> ScoredStructure | None:
    return other if other.score < current.score - _IMPROVEMENT else None
