"""Run a screen, order the candidates and cut the list."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, zip_longest

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.families import Family
from plam.regression import Problem, fit_irls
from plam.screening.iteration import IterationResult, best_of, iterate
from plam.screening.scan import Scanner
from plam.screening.target import Target
from plam.screening.utilities import UTILITIES, marginal_utilities
from plam.terms import expand_terms

METHODS = (*UTILITIES, "iterative")


def _nothing() -> IntArray:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Screening:
    """The outcome of a screen, by candidate number.

    Attributes
    ----------
    utility
        Every candidate's utility. It never rises along `order`.
    leaders
        The start of `order`. Sorting millions of utilities is left until someone asks.
    count
        How many are kept for their rank. `forced` candidates are kept wherever they rank.
    found_sizes
        After the iterative screen, the sizes of the first leaders in its last model.
    """

    method: str
    utility: FloatArray
    leaders: IntArray
    count: int
    forced: IntArray
    found_sizes: IntArray = field(default_factory=_nothing)

    @cached_property
    def order(self) -> IntArray:
        """All candidates, best first."""
        return np.concatenate((self.leaders, best_of(self.utility, len(self.utility), self.leaders)))

    @cached_property
    def kept(self) -> IntArray:
        """The survivors, best first."""
        top = (self.leaders if self.count <= len(self.leaders) else self.order)[: self.count]
        rest = np.setdiff1d(self.forced, top)
        return np.concatenate((top, rest[np.argsort(-self.utility[rest], kind="stable")]))

    @property
    def found(self) -> dict[int, int]:
        """The size of each survivor in the iterative screen's last model."""
        return dict(zip(self.leaders[: self.count].tolist(), self.found_sizes.tolist(), strict=False))

    def keeping(self, count: int) -> Screening:
        """The same ranking, cut elsewhere."""
        return replace(self, count=min(count, len(self.utility)))


def default_keep(n: int) -> int:
    """⌊n / log n⌋."""
    return int(n / math.log(n))


def screen_design(
    design: Design,
    family: Family,
    method: str,
    keep: int | None = None,
    threshold: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    marginal_fill: bool = False,
) -> Screening:
    """Rank the candidates after adjusting for the ordinary terms, and keep `keep` or those at `threshold`.

    With `marginal_fill`, the iterative screen fills the places after its finds by marginal evidence alone.
    """
    scanner = Scanner(design.scanned, n_jobs, progress)
    usual = default_keep(scanner.candidates.numeric.shape[0])
    count = usual if keep is None else keep
    if not len(design.candidates):
        return Screening(method, np.empty(0), _nothing(), 0, _nothing())
    if method == "iterative":
        result = iterate(design, family, scanner)
        if marginal_fill:
            result = replace(result, rankings=(result.marginal.best,))
        utility, leaders = _merge(result, max(count, usual, 2 * len(result.found)))
        sizes = result.sizes
    else:
        problem = Problem.of(design, expand_terms(design.candidates, _nothing()), family)
        eta = fit_irls(problem, problem.smallest, tolerance=1e-9).eta
        target = Target.of(*family.pseudo_residuals(problem.response, eta, problem.weights))
        utility = marginal_utilities(scanner, target, UTILITIES[method])
        leaders, sizes = best_of(utility, count), _nothing()
    if threshold is not None:
        count = int(np.count_nonzero(utility >= threshold))
    return Screening(method, utility, leaders, 0, np.flatnonzero(design.candidates.forced), sizes).keeping(
        count
    )


def in_turn(screenings: Sequence[Screening], keep: int, threshold: float | None) -> Screening:
    """One ranking in which several take turns, so that no easy class takes every place (Forman 2004).

    What the iterative screen found for any of them comes first.
    """
    if len(screenings) == 1:
        return screenings[0]
    screenings = sorted(screenings, key=lambda each: -each.utility.max(initial=0.0))
    finds = [zip(each.leaders.tolist(), each.found_sizes.tolist(), strict=False) for each in screenings]
    found: dict[int, int] = {}
    for position, size in filter(None, chain.from_iterable(zip_longest(*finds))):
        found[position] = max(size, found.get(position, 0))
    depth, best = max(keep, 2 * len(found)), np.max([each.utility for each in screenings], axis=0)
    queues = [each.keeping(depth).kept[:depth].tolist() for each in screenings]
    utility, leaders = _interleaved(list(found), queues, best, depth)
    count = keep if threshold is None else int(np.count_nonzero(utility >= threshold))
    sizes = np.array(list(found.values()), np.intp)
    return Screening(screenings[0].method, utility, leaders, 0, screenings[0].forced, sizes).keeping(count)


def _merge(result: IterationResult, depth: int) -> tuple[FloatArray, IntArray]:
    """Utilities and the first `depth` places: the columns found, then each ranking's next in turn."""
    queues = [best_of(scores, depth, result.found, 0.0).tolist() for scores in result.rankings]
    return _interleaved(result.found.tolist(), queues, result.log_evidence, depth)


def _interleaved(
    first: list[int], queues: list[list[int]], log_evidence: FloatArray, depth: int
) -> tuple[FloatArray, IntArray]:
    turns = (position for position in chain.from_iterable(zip_longest(*queues)) if position is not None)
    rest = best_of(log_evidence, depth).tolist()
    leaders = np.array(list(dict.fromkeys(chain(first, turns, rest)))[:depth], dtype=np.intp)
    # A leader's utility is the greatest log evidence at or below its place, so that a threshold cuts the list
    # in one place and loses no column that reaches it.
    utility = np.maximum(log_evidence, 0.0)
    own = utility[leaders]
    utility[leaders] = 0.0
    utility[leaders] = np.maximum(np.maximum.accumulate(own[::-1])[::-1], utility.max(initial=0.0))
    return utility, leaders
