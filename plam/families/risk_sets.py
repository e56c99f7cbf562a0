"""Sums over the risk sets of `outcomes`, each in one pass over their `RiskTree`."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray
from plam.families.outcomes import on_one_axis
from plam.families.quadratic import TiedRows
from plam.families.risk_tree import EMPTY, risk_tree
from plam.runtime.jit import kernel, subkernel

# A hazard this far below the largest, on the log scale, is as good as none, and its reciprocal is finite.
LOWEST_LOG_RISK = -300.0


class Baseline(NamedTuple):
    """The logarithm of the cumulative hazard at η = 0, just after each time at which a stratum has events."""

    strata: IntArray
    ranks: IntArray
    log_hazards: FloatArray


class RiskSets(TiedRows):
    """The risk sets at a fit η, under Efron's (1977) rule for ties.

    The d events of one time are d *instalments*. In the jth, the risk set is the rows that survive that time
    and j / d of each row that does not.
    """

    def __init__(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> None:
        self._y, self._n, self._tree, self._shift = y, len(y), (tree := risk_tree(y)), float(eta.max())
        self._eta, self._events = np.maximum(eta - self._shift, LOWEST_LOG_RISK), weights * y["event"]
        self._risks, times = tree.totals(weights * np.exp(self._eta)), tree.times
        self._ties = np.bincount(times)
        self._shares = (np.cumsum(self._ties)[times] - np.arange(len(times))) / self._ties[times]
        self._surviving, self._failing = self._risks[tree.surviving], self._risks[tree.failing]
        self._totals = self._surviving[times] + self._shares * self._failing[times]
        self._counts = (self._by_time(self._events[tree.events]) / self._ties)[times]
        self._jumps = self._counts / self._totals

    @property
    def loglike(self) -> float:
        """The log partial likelihood."""
        return float(self._events @ self._eta - self._counts @ np.log(self._totals))

    @property
    def expected(self) -> FloatArray:
        """Each row's expected number of events, times its weight."""
        return self._risks[: self._n] * self._hazards[: self._n]

    def baseline(self) -> Baseline:
        firsts = self._y[self._tree.events[np.cumsum(self._ties) - 1]]
        is_fresh = np.diff(firsts["stratum"], prepend=-1) > 0
        hazards = _running_sums(self._by_time(self._jumps), is_fresh)
        return Baseline(firsts["stratum"], firsts["stop"], np.log(hazards) - self._shift)

    def root(self, columns: FloatArray) -> FloatArray:
        """R for which RᵀR is the information about the columns' coefficients.

        That is a sum of covariances over the risk sets, and so of the squared distance between the means of
        the two parts of each union. A last row holds the columns' mean in place.
        """
        root = self._contrasts(columns, self._scales)
        root[-1] = np.sqrt(self._events.sum()) * columns.mean(axis=0)
        return root

    def whitened_score(self) -> FloatArray:
        tree, shares, events = self._tree, self._right_shares, self._tree.totals(self._events)
        are_tied = tree.received(self._n, np.ones(len(self._ties)), np.zeros(len(self._ties)))[self._n : -1]
        pulls = are_tied * (events[tree.right] * (1 - shares) - events[tree.left] * shares)
        pulls += self._at_risk_sets(self._surviving * self._by_time(self._jumps))
        return np.append(pulls / np.where(self._scales > 0, self._scales, np.inf), 0.0)

    def risk_set_means(self, columns: FloatArray) -> FloatArray:
        """The columns' means over the risk set of each event, in the order of the rows."""
        means = np.array([self._by_time(self._means(x)) / self._ties for x in columns.T]).T
        return means[self._tree.times[np.argsort(self._tree.events)]]

    def score_residuals(self, columns: FloatArray) -> FloatArray:
        """Each row's part in the score (Lin and Wei 1989)."""
        tree, n = self._tree, self._n
        residuals = (self._events - self.expected)[:, None] * columns
        for x, own in zip(columns.T, residuals.T, strict=True):
            means = self._means(x)
            own += self._risks[:n] * self._exposure(self._jumps * means)[:n]
            own[tree.events] -= self._events[tree.events] * (self._by_time(means) / self._ties)[tree.times]
        return residuals

    def _means(self, x: FloatArray) -> FloatArray:
        """Over the risk set of each instalment."""
        tree = self._tree
        sums = tree.totals(self._risks[: self._n] * x)
        return (
            sums[tree.surviving][tree.times] + self._shares * sums[tree.failing][tree.times]
        ) / self._totals

    def _exposure(self, amounts: FloatArray) -> FloatArray:
        """For each set, the sum of the amounts of the instalments, as far as it is at risk in them."""
        return self._tree.received(self._n, self._by_time(amounts * self._shares), self._by_time(amounts))

    @cached_property
    def _hazards(self) -> FloatArray:
        return self._exposure(self._jumps)

    @cached_property
    def _right_shares(self) -> FloatArray:
        return self._risks[self._tree.right] / self._risks[self._n : -1]

    @cached_property
    def _scales(self) -> FloatArray:
        """Of the contrasts in `root`."""
        tree = self._tree
        squares = self._risks[tree.left] * self._right_shares * self._hazards[self._n : -1]
        failing = self._shares * self._failing[tree.times] / self._totals
        return np.sqrt(squares + self._at_risk_sets(self._surviving * self._by_time(self._jumps * failing)))

    def _at_risk_sets(self, values: FloatArray) -> FloatArray:
        """A value for each time, at the union of its surviving and its failing rows. Zero at other unions."""
        tree, placed = self._tree, np.zeros(len(self._tree.left))
        placed[tree.whole[tree.surviving != EMPTY] - self._n] = values[tree.surviving != EMPTY]
        return placed

    def _contrasts(self, columns: FloatArray, scales: FloatArray) -> FloatArray:
        values, tree = np.array(columns.T, float, order="C"), self._tree
        return _contrasts(values, tree.left, tree.right, self._right_shares, scales).T

    def _by_time(self, values: FloatArray) -> FloatArray:
        return np.bincount(self._tree.times, values).astype(float, copy=False)


def harrell_concordance(y: ResponseArray, risk: FloatArray, weights: FloatArray) -> float:
    """The share of pairs of an event and a row that outlasts it at risk, in which the event was riskier."""
    (starts, stops), is_event = on_one_axis(y), np.array(y["event"])
    keys = y["stratum"] * len(y) + np.unique(risk, return_inverse=True)[1]
    places = np.unique(keys, return_inverse=True)[1] + 1
    # Three steps at a time: its events leave, they are compared, and the other rows leave or enter.
    steps = np.concatenate((3 * starts + 2, 3 * stops + 2 * ~is_event, 3 * stops[is_event] + 1))
    order = np.argsort(steps, kind="stable")
    rows = np.concatenate((np.arange(len(y)), np.arange(len(y)), np.flatnonzero(is_event)))[order]
    signs = np.repeat([1, -1, 0], [len(y), len(y), int(is_event.sum())])[order]
    agreeing, known = _count_pairs(places[rows], weights[rows], signs)
    return agreeing / known if known else np.nan


@kernel
def _running_sums(values: FloatArray, restarts: BoolArray) -> FloatArray:
    """Differences of one long cumulative sum would lose a stratum whose values are all small."""
    sums, total = np.empty(len(values)), 0.0
    for i in range(len(values)):
        total = values[i] if restarts[i] else total + values[i]
        sums[i] = total
    return sums


@kernel
def _contrasts(
    values: FloatArray, left: IntArray, right: IntArray, shares: FloatArray, scales: FloatArray
) -> FloatArray:
    """For each union, the mean of its right part less that of its left; and room for one more."""
    n = values.shape[1]
    contrasts, means = np.empty((len(values), len(left) + 1)), np.empty(n + len(left))
    for j in range(len(values)):
        for i in range(n):
            means[i] = values[j, i]
        for union in range(len(left)):
            mean = means[left[union]]
            step = means[right[union]] - mean
            contrasts[j, union], means[n + union] = scales[union] * step, mean + shares[union] * step
    return contrasts


@kernel
def _count_pairs(places: IntArray, weights: FloatArray, signs: IntArray) -> tuple[float, float]:
    """A Fenwick tree holds the weight at risk by place. A row enters, leaves, or with no sign is compared."""
    tree, agreeing, known, at_risk = np.zeros(len(places) + 1), 0.0, 0.0, 0
    for i in range(len(places)):
        at_risk += signs[i]
        if signs[i]:
            node = places[i]
            while node < len(tree):
                tree[node] += signs[i] * weights[i]
                node += node & -node
        elif at_risk:  # a tie counts half
            agreeing += weights[i] * (_sum_to(tree, places[i] - 1) + _sum_to(tree, places[i])) / 2
            known += weights[i] * _sum_to(tree, len(places))
    return agreeing, known


@subkernel
def _sum_to(tree: FloatArray, node: int) -> float:
    total = 0.0
    while node > 0:
        total, node = total + tree[node], node - (node & -node)
    return total
