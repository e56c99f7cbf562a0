"""Give a curve a larger basis where the residuals show detail that it misses.

The refit smooths each curve as its data suggest, so a basis that is too large costs only time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plam._typing import IntArray
from plam.design import Candidates, Kind
from plam.design.numbering import members_of
from plam.runtime import limits
from plam.screening.iteration import best_of
from plam.screening.partners import close_correlates
from plam.screening.scan import Scanner
from plam.screening.waves import wave_evidence
from plam.selection.pilot import Pilot

# The level at which a basis first grows, so that a gentle curve is left alone; and that at which a curve
# already known to be rough grows again.
_FIRST_ALPHA, _FURTHER_ALPHA = 1e-3, 0.1
_ROWS_A_SPLINE = 5
# The columns with the strongest waves that are tested.
_MOST_WAVES = 5
# A column less correlated than this with a rough curve's cannot stand in for it. So many that are get its
# `k`.
_CLOSE, _MOST_CLOSE = 0.95, 10


def grow_curves(pilot: Pilot) -> Pilot | None:
    """The pilot after its curves have grown; None if none needs to."""
    grown, changes = dict[int, int](), dict[int, int]()
    for term, size in zip(pilot.terms.members, pilot.sizes.tolist(), strict=True):
        for variable in members_of(term.position) if term.is_curve(size) else ():
            if pilot.candidates.pairs.get(term.position) and pilot.candidates.pairs[term.position].k:
                continue
            alpha = (
                _FURTHER_ALPHA
                if variable == term.position and variable in pilot.candidates.grown
                else _FIRST_ALPHA
            )
            if k := _better_k(pilot, term.position, variable, alpha):
                grown[variable], changes[term.position] = (
                    max(k, grown.get(variable, 0)),
                    limits.MAX_COORDINATES,
                )
    return _grown(pilot, grown, changes)


def grow_waves(pilot: Pilot, among: IntArray | None) -> Pilot | None:
    """The pilot with any columns whose effect is too fast for their basis to have shown it."""
    task = pilot.task
    log_evidence = wave_evidence(Scanner(task.design.scanned, task.n_jobs, task.progress), pilot.target)
    if among is not None:
        log_evidence[~np.isin(np.arange(len(log_evidence)), among)] = -np.inf
    p, grown = max(len(log_evidence), 1), {}
    for position in best_of(log_evidence, _MOST_WAVES, above=np.log10(p)).tolist():
        if k := _better_k(
            pilot, position, position, _FIRST_ALPHA / (1 if pilot.structure.get(position) else p)
        ):
            grown[position] = k
    return _grown(pilot, grown, dict.fromkeys(grown, limits.MAX_COORDINATES))


def with_stand_ins_grown(pilot: Pilot) -> Candidates:
    """The candidates, with a grown curve's near-copies given its `k`, so that they compete on equal terms."""
    candidates, task = pilot.candidates, pilot.task
    rough = [j for j in candidates.grown if j < len(candidates)]
    if not rough:
        return candidates
    grown, scanner = dict(candidates.grown), Scanner(candidates, task.n_jobs, task.progress)
    for position, others in zip(rough, close_correlates(scanner, rough, _CLOSE, _MOST_CLOSE), strict=True):
        for other in others[candidates.grows[others]].tolist():
            grown[other] = max(grown.get(other, 0), grown[position])
    return replace(candidates, grown=grown)


def _larger_sizes(pilot: Pilot, variable: int) -> Iterator[int]:
    """Twice the variable's `k` and, since a fast wave may not show in that, at first four times."""
    candidates, (kind, k) = pilot.candidates, pilot.candidates.offer(variable)
    if kind in (Kind.SPLINE, Kind.CYCLIC) and (variable >= len(candidates) or candidates.grows[variable]):
        most = min(limits.MAX_K, pilot.problem.n // _ROWS_A_SPLINE)
        yield from (size for size in (2 * k, 4 * k)[: 1 + (variable not in candidates.grown)] if size <= most)


def _better_k(pilot: Pilot, position: int, variable: int, alpha: float) -> int | None:
    """The larger `k` for a variable of that term that adds most clearly to its basis, if one does."""
    if not (sizes := list(_larger_sizes(pilot, variable))):
        return None
    own = pilot.block(position)
    pvalues = [pilot.added_columns.test(pilot.block(position, {variable: k}), own)[1] for k in sizes]
    return sizes[int(np.argmin(pvalues))] if min(pvalues) * len(sizes) < alpha else None


def _grown(pilot: Pilot, grown: dict[int, int], changes: dict[int, int]) -> Pilot | None:
    if not grown:
        return None
    return pilot.again(replace(pilot.candidates, grown=pilot.candidates.grown | grown), changes)
