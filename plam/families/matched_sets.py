"""The chance that a matched set's cases are just these rows, given how many there are (Cox 1970)."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from plam._typing import FloatArray, IntArray, ResponseArray
from plam.families.quadratic import TiedRows
from plam.families.risk_sets import LOWEST_LOG_RISK
from plam.runtime.jit import kernel

# In η. Central differences over this step are right to about ten digits.
_STEP = 1e-5


class MatchedSets(TiedRows):
    """The strata of `outcomes` at a fit η. A set's weight is that of its rows.

    Attributes
    ----------
    loglike
        The conditional log-likelihood.
    case, control
        Each row's chance of being one, given its set's number of cases. Both keep their digits near zero.
    """

    def __init__(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> None:
        self._y, self._eta, self._weights = y, eta, weights
        order = np.argsort(y["stratum"], kind="stable")
        is_first = np.diff(y["stratum"][order], prepend=-1) > 0
        firsts, self._sets = np.flatnonzero(is_first), np.empty(len(y), np.intp)
        self._sets[order] = np.cumsum(is_first) - 1
        self._cases = np.bincount(self._sets[y["event"]], minlength=len(firsts))
        shifted = np.maximum(eta - np.maximum.reduceat(eta[order], firsts)[self._sets], LOWEST_LOG_RISK)
        self.case, self.control, log_totals = _chances(
            np.exp(shifted), order, np.append(firsts, len(y)), self._cases
        )
        self.loglike = float((weights * y["event"]) @ shifted - weights[order[firsts]] @ log_totals)

    @property
    def expected(self) -> FloatArray:
        """Each row's chance of being a case, times its weight."""
        return self._weights * self.case

    @property
    def residuals(self) -> FloatArray:
        """Whether each row is a case, less its chance."""
        return np.where(self._y["event"], self.control, -self.case)

    def root(self, columns: FloatArray) -> FloatArray:
        """R for which RᵀR is the information, if each set has one case or one control.

        In other sets it is Hájek's (1964) approximation. A last row holds the columns' mean in place.
        """
        centred = np.sqrt(self._shares)[:, None] * self._centred(columns)
        return np.vstack((centred, np.sqrt(self.expected.sum()) * columns.mean(axis=0)))

    def information_about(self, columns: FloatArray) -> FloatArray:
        """As from `root`, but exact in every set: the slope of the score."""
        controls = np.bincount(self._sets) - self._cases
        if (np.minimum(self._cases, controls) <= 1).all():
            return super().information_about(columns)
        centred, means = self._centred(columns), columns.mean(axis=0)
        slopes = []
        for x in centred.T:
            step = _STEP / (np.abs(x).max() or 1.0)
            up, down = (MatchedSets(self._y, self._eta + s * x, self._weights) for s in (step, -step))
            slopes.append((self._weights * (down.residuals - up.residuals)) @ centred / (2 * step))
        return (np.array(slopes) + np.array(slopes).T) / 2 + self.expected.sum() * np.outer(means, means)

    def whitened_score(self) -> FloatArray:
        return np.append(self._weights * self.residuals / np.sqrt(self._shares), 0.0)

    def score_residuals(self, columns: FloatArray) -> FloatArray:
        """Each row's part in the score. Only sets are independent, so a set's first case has all of its."""
        totals = self._summing(self._weights * self.residuals) @ columns
        sets, firsts = np.unique(self._sets[cases := np.flatnonzero(self._y["event"])], return_index=True)
        parts = np.zeros(columns.shape)
        parts[cases[firsts]] = totals[sets]
        return parts

    @cached_property
    def _shares(self) -> FloatArray:
        """Row weights under which the sums of squares within the sets are about the information."""
        sets, variances = self._sets, self.case * self.control
        cases, controls = self._cases[sets], (np.bincount(sets) - self._cases)[sets]
        is_small, least = np.minimum(cases, controls) == 1, np.exp(LOWEST_LOG_RISK)
        shares = np.where(is_small, np.where(cases == 1, self.case, self.control), variances) + least
        kept = 1 - np.bincount(sets, (shares / np.bincount(sets, shares)[sets]) ** 2)  # by the centring
        return self._weights * shares / np.where(is_small, 1.0, np.maximum(kept, 0.5)[sets])

    def _centred(self, columns: FloatArray) -> FloatArray:
        shares = self._shares / np.bincount(self._sets, self._shares)[self._sets]
        return columns - (self._summing(shares) @ columns)[self._sets]

    def _summing(self, factors: FloatArray) -> sparse.csc_array:
        return sparse.csc_array((factors, self._sets, np.arange(len(factors) + 1)))


@kernel
def _chances(
    odds: FloatArray, order: IntArray, edges: IntArray, cases: IntArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The rows' chances of being a case and a control, and the log of each set's sum over all choices.

    That sum, for k cases among the first i rows, follows the recursion of Gail, Lubin and Rubinstein (1981).
    `ratios[i, k]` is its value for k + 1 over that for k, which cannot overflow.
    """
    case, control, log_totals = np.zeros(len(odds)), np.zeros(len(odds)), np.zeros(len(cases))
    for j in range(len(cases)):
        size, count = edges[j + 1] - edges[j], cases[j]
        ratios, left = np.zeros((size + 1, count)), np.zeros(count + 1)
        for i in range(size):
            own = odds[order[edges[j] + i]]
            for k in range(min(i + 1, count)):
                kept = ratios[i, k - 1] / (ratios[i, k - 1] + own) if k else 1.0
                ratios[i + 1, k] = (ratios[i, k] + own) * kept
        for k in range(count):
            log_totals[j] += np.log(ratios[size, k])
        left[count] = 1.0  # the chance that so many cases lie among the rows not yet passed
        for i in range(size - 1, -1, -1):
            row = order[edges[j] + i]
            control[row] = left[0]
            for k in range(min(i + 1, count)):
                share = left[k + 1] / (ratios[i, k] + odds[row])
                case[row] += share * odds[row]
                left[k] += share * odds[row]
                left[k + 1] = share * ratios[i, k]
                control[row] += left[k + 1]
    return case, control, log_totals
