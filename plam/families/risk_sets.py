"""Right-censored times, and the sums over their risk sets. Each takes one pass over the rows in time order.

A row's outcome is held as one number, so that it is subset and stored as any response is: its stratum times
2³², plus the rank of its time from 1, and negative if it is censored.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.runtime.jit import kernel

_STRATUM = 2.0**32
# A hazard this far below the largest, on the log scale, is as good as none, and its reciprocal is finite.
_LOWEST = -300.0


def outcome_codes(ranks: IntArray, events: BoolArray, strata: IntArray | int = 0) -> FloatArray:
    """`ranks` number the distinct times from 0."""
    return (strata * _STRATUM + ranks + 1) * np.where(events, 1.0, -1.0)


def strata_and_ranks(y: FloatArray) -> tuple[IntArray, IntArray]:
    """What `outcome_codes` was given, beside the events `y > 0`."""
    strata, ranks = np.divmod(np.abs(y) - 1, _STRATUM)
    return strata.astype(np.intp), ranks.astype(np.intp)


class Baseline(NamedTuple):
    """The logarithm of the cumulative hazard at η = 0, just after each time at which a stratum has events."""

    strata: IntArray
    ranks: IntArray
    log_hazards: FloatArray


class RiskSets:
    """The risk sets at a fit η, under Efron's (1977) rule for ties.

    Inside, rows run from the last time to the first in each stratum, so each risk set is the one before it
    and a further *block*: a censored row, or the events of one time. Those join in equal instalments.
    """

    def __init__(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> None:
        self._order = order = _latest_first(y)
        self._codes, self._shift = y[order], float(eta.max())
        self._eta, self._events = (
            np.maximum(eta[order] - self._shift, _LOWEST),
            prior[order] * (self._codes > 0),
        )
        self._risks = prior[order] * np.exp(self._eta)
        self._is_first, self._is_fresh = _block_starts(self._codes)
        self._firsts, self._block = np.flatnonzero(self._is_first), np.cumsum(self._is_first) - 1
        block, sizes = self._block, np.diff(self._firsts, append=len(y))
        self._own = self._by_block(self._risks)
        self._before = _sums_before(self._own, self._is_fresh[self._firsts])
        self._shares = (np.arange(len(y)) - self._firsts[block] + 1) / sizes[block]
        self._totals = self._before[block] + self._shares * self._own[block]
        self._counts = (self._by_block(self._events) / sizes)[block]
        self._jumps = self._counts / self._totals
        self._earlier = self._sums_earlier(self._by_block(self._jumps))
        self._hazards = (self._earlier + self._by_block(self._jumps * self._shares))[block]

    @property
    def loglike(self) -> float:
        """The log partial likelihood."""
        return float(self._events @ self._eta - self._counts @ np.log(self._totals))

    @property
    def expected(self) -> FloatArray:
        """Each row's expected number of events, times its weight."""
        return self._unsorted(self._risks * self._hazards)

    def baseline(self) -> Baseline:
        jumps = self._by_block(self._jumps)
        blocks = np.flatnonzero(jumps)[::-1]
        return Baseline(
            *strata_and_ranks(self._codes[self._firsts[blocks]]),
            np.log((self._earlier + jumps)[blocks]) - self._shift,
        )

    def root(self, columns: FloatArray) -> FloatArray:
        """R for which RᵀR is the information about the columns' coefficients.

        That is a sum of covariances over nested sets, and so of each row's squared distance from the mean of
        those before it. The first row has no such part, and is used to hold the columns' mean in place.
        """
        root = self._contrasts(columns, self._scales[0])
        root[0] = np.sqrt(self._events.sum()) * columns.mean(axis=0)
        return root

    def whitened_score(self) -> FloatArray:
        """The residuals whose products with `root` of any columns are the score."""
        ratios = self._unsorted(self._events / self._risks - self._hazards)
        return self._contrasts(ratios[:, None], self._scales[1])[:, 0]

    def schoenfeld_residuals(self, columns: FloatArray) -> FloatArray:
        """Each event's values less their mean over its risk set, times its weight. Zero for the censored."""
        means = (
            self._by_block(self._risk_means(columns)) / np.diff(self._firsts, append=len(columns))[:, None]
        )
        return self._unsorted(self._events[:, None] * (columns[self._order] - means[self._block]))

    def score_residuals(self, columns: FloatArray) -> FloatArray:
        """Each row's part in the score (Lin and Wei 1989)."""
        parts = self._jumps[:, None] * self._risk_means(columns)
        earlier = np.column_stack([self._sums_earlier(each) for each in self._by_block(parts).T])
        means = (earlier + self._by_block(parts * self._shares[:, None]))[self._block]
        exposure = self._risks[:, None] * (self._hazards[:, None] * columns[self._order] - means)
        return self.schoenfeld_residuals(columns) - self._unsorted(exposure)

    def _risk_means(self, columns: FloatArray) -> FloatArray:
        """At each instalment."""
        steps = self._contrasts(columns, np.ones(len(columns)))[self._firsts]
        own = self._by_block(self._risks[:, None] * columns[self._order]) / self._own[:, None]
        return own[self._block] - (self._before[self._block] / self._totals)[:, None] * steps[self._block]

    @cached_property
    def _gains(self) -> tuple[FloatArray, FloatArray]:
        """The risk that each row joins, and its share of the sum. A first row stands for its block."""
        joined, risks = _sums_before(self._risks, self._is_first), self._risks.copy()
        joined[self._firsts], risks[self._firsts] = self._before, self._own
        return joined, risks / (joined + risks)

    @cached_property
    def _scales(self) -> tuple[FloatArray, FloatArray]:
        """Of the contrasts, in `root` and in `whitened_score`."""
        spreads, block = np.multiply(*self._gains), self._block
        squares = spreads * self._hazards
        partial = self._jumps * self._shares * self._own[block] * (self._before[block] / self._totals)
        squares[self._firsts] = spreads[self._firsts] * self._earlier + self._by_block(partial)
        root = np.sqrt(squares)
        return root, spreads / np.where(root > 0, root, np.inf)

    def _contrasts(self, columns: FloatArray, scales: FloatArray) -> FloatArray:
        values = np.array(columns.T, float, order="C")
        return _helmert(values, self._order, self._firsts, self._gains[1], scales).T

    def _by_block(self, values: FloatArray) -> FloatArray:
        return np.add.reduceat(values, self._firsts)

    def _sums_earlier(self, values: FloatArray) -> FloatArray:
        """For each block, the sum over those of its stratum that are earlier in time."""
        is_last = np.roll(self._is_fresh[self._firsts], -1)
        return _sums_before(values[::-1].copy(), is_last[::-1].copy())[::-1]

    def _unsorted(self, values: FloatArray) -> FloatArray:
        result = np.empty_like(values)
        result[self._order] = values
        return result


def harrell_concordance(y: FloatArray, risk: FloatArray, prior: FloatArray) -> float:
    """Among the pairs of one stratum whose order is known, the share in which the riskier row fails first."""
    order = _latest_first(y)
    keys = strata_and_ranks(y)[0] * len(y) + np.unique(risk, return_inverse=True)[1]
    places = np.unique(keys, return_inverse=True)[1][order] + 1
    is_first, is_fresh = _block_starts(y[order])
    agreeing, known = _count_pairs(
        places, prior[order], y[order] > 0, np.flatnonzero(np.append(is_first, True)), is_fresh
    )
    return agreeing / known if known else np.nan


def _latest_first(y: FloatArray) -> IntArray:
    """A row censored at the time of an event was still at risk then."""
    return np.argsort(-2 * np.abs(y) - (y < 0), kind="stable")


def _block_starts(codes: FloatArray) -> tuple[BoolArray, BoolArray]:
    """The sorted rows that begin a block, and a stratum."""
    return (codes < 0) | (np.diff(codes, prepend=0.0) != 0), np.diff(
        np.abs(codes) // _STRATUM, prepend=-1.0
    ) != 0


@kernel
def _sums_before(values: FloatArray, restarts: BoolArray) -> FloatArray:
    """Differences of one long cumulative sum would lose a stratum whose risks are all small."""
    sums, total = np.empty(len(values)), 0.0
    for i in range(len(values)):
        total = 0.0 if restarts[i] else total
        sums[i], total = total, total + values[i]
    return sums


@kernel
def _helmert(
    values: FloatArray, order: IntArray, firsts: IntArray, shares: FloatArray, scales: FloatArray
) -> FloatArray:
    """Each row less the mean of those before it in its block; for a block's first, the same among blocks."""
    contrasts = np.empty(values.shape)
    for j in range(len(values)):
        mean = 0.0
        for block in range(len(firsts)):
            first = firsts[block]
            own = values[j, order[first]]
            for i in range(first + 1, firsts[block + 1] if block + 1 < len(firsts) else len(order)):
                step = values[j, order[i]] - own
                contrasts[j, i], own = scales[i] * step, own + shares[i] * step
            contrasts[j, first], mean = scales[first] * (own - mean), mean + shares[first] * (own - mean)
    return contrasts


@kernel
def _count_pairs(
    places: IntArray, weights: FloatArray, is_event: BoolArray, edges: IntArray, is_fresh: BoolArray
) -> tuple[float, float]:
    """A Fenwick tree holds the weight at risk by place. That of the strata already passed lies above."""
    tree, agreeing, known, at_risk = np.zeros(len(places) + 1), 0.0, 0.0, 0.0
    for block in range(len(edges) - 1):
        at_risk = 0.0 if is_fresh[edges[block]] else at_risk
        for i in range(edges[block], edges[block + 1] if is_event[edges[block]] else 0):
            known += weights[i] * at_risk
            for last in range(places[i] - 1, places[i] + 1):  # a tie counts half
                node = last
                while node > 0:
                    agreeing, node = agreeing + weights[i] * tree[node] / 2, node - (node & -node)
        for i in range(edges[block], edges[block + 1]):
            node, at_risk = places[i], at_risk + weights[i]
            while node < len(tree):
                tree[node] += weights[i]
                node += node & -node
    return agreeing, known
