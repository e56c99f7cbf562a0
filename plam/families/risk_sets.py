"""Sums over the risk sets of right-censored `outcomes`, each in one pass over the rows in time order."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray
from plam.families.outcomes import sort_key
from plam.runtime.jit import kernel

# A hazard this far below the largest, on the log scale, is as good as none, and its reciprocal is finite.
_LOWEST = -300.0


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

    def __init__(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> None:
        self._order = order = _latest_first(y)
        self._outcomes, self._shift = y.take(order), float(eta.max())
        self._eta, self._events = (
            np.maximum(eta[order] - self._shift, _LOWEST),
            weights[order] * self._outcomes["event"],
        )
        self._risks = weights[order] * np.exp(self._eta)
        self._is_first, self._is_fresh = _block_starts(self._outcomes)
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
        firsts = self._outcomes[self._firsts[blocks]]
        return Baseline(
            firsts["stratum"], firsts["stop"], np.log((self._earlier + jumps)[blocks]) - self._shift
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


def harrell_concordance(y: ResponseArray, risk: FloatArray, weights: FloatArray) -> float:
    """Among the pairs of one stratum whose order is known, the share in which the riskier row fails first."""
    order = _latest_first(y)
    keys = y["stratum"] * len(y) + np.unique(risk, return_inverse=True)[1]
    places = np.unique(keys, return_inverse=True)[1][order] + 1
    is_first, is_fresh = _block_starts(y[order])
    agreeing, known = _count_pairs(
        places, weights[order], y["event"][order], np.flatnonzero(np.append(is_first, True)), is_fresh
    )
    return agreeing / known if known else np.nan


def _latest_first(y: ResponseArray) -> IntArray:
    """A row censored at the time of an event was still at risk then."""
    time_in_stratum = np.abs(sort_key(y))  # one key sorts several times as fast as three
    return np.argsort(y["event"] - 2 * time_in_stratum, kind="stable")


def _block_starts(y: ResponseArray) -> tuple[BoolArray, BoolArray]:
    """The sorted rows that begin a block, and a stratum."""
    event, stop, stratum = y["event"], y["stop"], y["stratum"]
    is_fresh = np.append(True, stratum[1:] != stratum[:-1])
    is_tied = np.append(False, event[1:] & event[:-1] & (stop[1:] == stop[:-1]))
    return is_fresh | ~is_tied, is_fresh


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
