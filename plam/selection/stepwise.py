"""Judge structures by their refit: along the double penalty's path, and then by a local search."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.families.robust import normal_scores
from plam.inference.estimate import Estimate
from plam.penalised.path import Path
from plam.regression import Fit, Problem
from plam.regression.irls import predictor
from plam.regression.search import ScoredStructure, Search
from plam.runtime.linalg import inverse
from plam.runtime.tall import side_by_side
from plam.selection.criteria import refit_complexity
from plam.selection.settings import Task
from plam.selection.stage import Selected, Stage
from plam.selection.survivors import first_stage

# A term must earn this share of its cost again on the ranks. They lose a little of even a sound effect.
_CONFIRMING_SHARE = 0.85
# The noise is tried against the fit and this many terms, the largest.
_VARIANCE_INDICES = 10


def select(task: Task) -> Selected:
    """Screen, search for the structure with the lowest criterion, and refit it."""
    return Stage(*first_stage(task)).run(_estimate)


@dataclass(frozen=True)
class Found:
    """A structure, the path on which it was sought, and the rows' relative variances if they differ."""

    sizes: IntArray
    path: Path | None = None
    variances: FloatArray | None = None

    def reweighted(self, problem: Problem) -> Problem:
        """The problem with weights that allow for the variances."""
        return (
            problem if self.variances is None else replace(problem, weights=problem.weights / self.variances)
        )

    def refitted(self, stage: Stage, sizes: IntArray) -> Estimate:
        """The refit of this or another structure. The variances affect only its standard errors."""
        lambdas = (0.0, 0.0) if self.path is None else self.path.lambdas(self.path.best)
        return stage.refitted(sizes, lambdas, self.path, self.variances)


def search_structure(whole: Stage, criterion: str) -> Found:
    """The best structure found from two starts: the best on the path, and the first stage's."""
    stage = whole.for_searching()
    problem, compact, task = stage.problem, stage.compact, stage.task
    if not problem.widths.any():
        return Found(whole.problem.smallest)
    multiplicity = task.design.candidates.multiplicity(stage.survivors.terms.positions)
    complexity = refit_complexity(compact, criterion, task.tuning.detect_linear, multiplicity)
    search = Search(compact, complexity)

    def score(fit: Fit, sizes: IntArray) -> float:
        return search.evaluate(sizes).score if sizes.sum() <= complexity.max_df else np.inf

    path = stage.path(criterion, score)[1]
    starts = [path.sizes[path.best].astype(np.intp), stage.survivors.hint]
    ends = [search.descend(search.start(sizes)) for sizes in starts if sizes is not None]
    best = search.explore(min(ends, key=lambda end: end.score))
    if compact.family is not problem.family:  # so far it was an approximation
        search = Search(problem, complexity)
        best = search.descend(search.evaluate(best.sizes, best))

    found = Found(best.sizes, path, _relative_variances(problem, best))
    if found.variances is not None:
        problem = found.reweighted(problem)
        search = Search(problem.compressed(), complexity)
        best = search.descend(search.evaluate(best.sizes))
    return replace(found, sizes=whole.problem.nearest(_confirmed(problem, search, best).sizes))


def _estimate(stage: Stage) -> Estimate:
    tuning = stage.task.tuning
    if tuning.lambdas is not None:
        return stage.at_given_lambdas(stage.weighted_penalty()[0], tuning.lambdas)
    found = search_structure(stage, tuning.criterion)
    return found.refitted(stage, found.sizes)


def _relative_variances(problem: Problem, found: ScoredStructure) -> FloatArray | None:
    """What the family makes of the residuals, which may follow the fit or one of the largest terms."""
    if problem.row_map.mixes_rows:
        return None
    eta, largest = predictor(problem, found.fit.coef), np.argsort(-problem.effect_variances(found.fit.coef))
    lines = problem.starts[largest[: min(np.count_nonzero(found.sizes), _VARIANCE_INDICES)]]
    indices = side_by_side([eta[:, None], problem.matrix[:, lines]])[:, : (1 + len(lines)) * bool(len(lines))]
    return problem.family.relative_variances(problem.response, eta, problem.weights, indices)


def _confirmed(problem: Problem, search: Search, found: ScoredStructure) -> ScoredStructure:
    """The structure less the terms and bends that rest on a few rows. `problem` is not compressed.

    Among thousands of columns, one has its extreme values on the rows of a few outliers, and a likelihood
    takes that for a strong effect. On the normal scores of the residuals no row counts for much.
    """
    states = search.complexity.states
    while problem.has_additive_noise:
        margins, ranks = [], _RankTest(problem, found.sizes)
        for entry in np.flatnonzero(
            states.allowed & (states.size < np.minimum(found.sizes, problem.straight + 1)[states.term])
        ):
            sizes = found.sizes.copy()
            sizes[states.term[entry]] = states.size[entry]
            simpler = search.evaluate(sizes, found)
            cost = _CONFIRMING_SHARE * (found.complexity - simpler.complexity)
            margins.append((ranks.gain(simpler) - cost, simpler))
        margin, simpler = min(margins, key=lambda pair: pair[0], default=(0.0, found))
        if margin >= 0:
            break
        found = simpler
    return found


class _RankTest:
    """Compares the structure `sizes` with simpler ones."""

    def __init__(self, problem: Problem, sizes: IntArray) -> None:
        self._problem, self._columns = problem, problem.columns(sizes)
        self._chosen, self._root = problem.matrix[:, self._columns], np.sqrt(problem.weights)
        self._gram = problem.gram.square(self._columns, keep=False)
        self._inverse = inverse(self._gram)

    def gain(self, simpler: ScoredStructure) -> float:
        """The fall in n log RSS from the simpler structure, on the normal scores of its residuals."""
        problem, kept = self._problem, self._columns.searchsorted(self._problem.columns(simpler.sizes))
        residual = problem.response - problem.offset - self._chosen @ simpler.fit.coef[self._columns]
        scores = normal_scores(residual * self._root)
        products = (scores * self._root) @ self._chosen
        explained = (
            products[kept] @ inverse(self._gram[np.ix_(kept, kept)]) @ products[kept],
            products @ self._inverse @ products,
        )
        before, after = (max(float(scores @ scores - each), 1e-12) for each in explained)
        return problem.n * float(np.log(before / after))
