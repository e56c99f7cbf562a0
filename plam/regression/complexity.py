"""What a criterion charges for a structure, on the scale of −2 log-likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from plam._typing import BoolArray, FloatArray, IntArray
from plam.regression.problem import Problem


@dataclass(frozen=True)
class TermStates:
    """Every size of every term, in one flat list: term j at size m is entry `first[j] + m`."""

    first: IntArray
    term: IntArray
    size: IntArray
    is_curve: BoolArray
    allowed: BoolArray

    @classmethod
    def of(cls, problem: Problem, detect_linear: bool) -> TermStates:
        """The states in `problem`. Without `detect_linear`, a term that can curve is never a line."""
        term = np.repeat(np.arange(len(problem.widths)), problem.widths + 1)
        size, straight = np.arange(len(term)) - problem.first_state[term], problem.straight[term]
        allowed = np.where(size == 0, ~problem.forced[term], size >= straight)
        allowed &= size % problem.copies == 0
        if not detect_linear:
            allowed &= (size != straight) | (size == problem.widths[term])
        return cls(problem.first_state, term, size, size > straight, allowed)


@dataclass(frozen=True)
class ComplexityPenalty:
    """A criterion is −2 log-likelihood plus this penalty.

    Attributes
    ----------
    costs
        The cost of each of the `states`, to be added up over terms.
    null_df_resid
        The residual degrees of freedom of the model without terms.
    max_df
        The largest number of coordinates that a structure may use.
    counts_curves
        Whether to charge 2 log of the number of ways to pick the curves among the terms.
    small_sample
        Whether to allow for the shrinking of the residual degrees of freedom. One more noise coordinate
        lowers n log RSS by about n / (residual df) times a χ², so a plain BIC favours saturated models.
    """

    states: TermStates
    costs: FloatArray
    n: int
    null_df_resid: int
    max_df: int
    counts_curves: bool = False
    small_sample: bool = True

    def of(self, sizes: IntArray) -> float:
        """The cost of a structure; infinite where it is too large."""
        return float(self._total(*self._tally(self.states.first + sizes).sum(axis=1)))

    def after_each_move(self, sizes: IntArray) -> FloatArray:
        """The cost if one term took another size, for each of the states."""
        now = self._tally(self.states.first + sizes)
        after = now.sum(axis=1)[:, None] - now[:, self.states.term] + self._tally(slice(None))
        return np.where(self.states.allowed, self._total(*after), np.inf)

    def _tally(self, entries: IntArray | slice) -> FloatArray:
        size = self.states.size[entries]
        return np.array([self.costs[entries], size, size > 0, self.states.is_curve[entries]])

    def _total(self, cost: FloatArray, df: FloatArray, terms: FloatArray, curves: FloatArray) -> FloatArray:
        if self.counts_curves:
            cost = cost + 2 * (gammaln(terms + 1) - gammaln(curves + 1) - gammaln(terms - curves + 1))
        if self.small_sample:
            null_df_resid = max(self.null_df_resid - 1, 1)
            used = np.minimum(np.maximum(df, 0.5), null_df_resid - 0.5)
            cost = cost * (-self.n * np.log1p(-used / null_df_resid) / used)
        return np.where(df > self.max_df, np.inf, cost)
