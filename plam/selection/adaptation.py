"""Before a route chooses among the terms, let the data say how detailed they are, and which pairs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam.design.numbering import is_pair, variables_of
from plam.screening import Screening
from plam.selection.growth import grow_curves, grow_waves, with_stand_ins_grown
from plam.selection.pair_search import add_pairs, with_stand_in_pairs
from plam.selection.pilot import Pilot
from plam.selection.settings import Task
from plam.terms.expansion import Expander

# The pilot starts among this many of a marginal screen's best, and as many written terms.
_MOST_TERMS = 100
# A bound on the rounds of the search for pairs, each of which takes a pass over the columns.
_MOST_ROUNDS = 6


def adapt(task: Task, expander: Expander, screening: Screening | None) -> tuple[Task, dict[int, int]]:
    """The task with its candidates' bases and pairs, and the sizes of a good structure by position."""
    candidates, found = task.design.candidates, {} if screening is None else screening.found
    if not len(candidates) or not (task.options.interactions or candidates.grows.any()):
        return task, found
    kept = np.arange(len(candidates)) if screening is None else screening.kept
    pairs = np.array(list(candidates.pairs), np.intp)
    members = variables_of(pairs)
    pool = (
        kept[: len(found) if task.options.screen == "iterative" else _MOST_TERMS],
        kept[candidates.written[kept]][:_MOST_TERMS],
        np.flatnonzero(candidates.forced),
        members[members < len(candidates)],
        pairs,
    )
    pilot = _grown(Pilot.search(task, expander, {j: found.get(j, 0) for j in np.concatenate(pool).tolist()}))
    if candidates.grows.any() and (waved := grow_waves(pilot, kept if task.options.is_confined else None)):
        pilot = _grown(waved)
    for _ in range(_MOST_ROUNDS if task.options.interactions else 0):
        before, pilot = _pairs_in(pilot), add_pairs(pilot) or pilot
        if _pairs_in(pilot) <= before:
            break
        pilot = _grown(pilot)
    candidates = with_stand_in_pairs(pilot, with_stand_ins_grown(pilot))
    structure = {position: size for position, size in pilot.structure.items() if size}
    # The screen's own model is more lenient, and the better start for all but the terms that have changed.
    found |= {j: size for j, size in structure.items() if j not in found or j in candidates.grown}
    return replace(task, design=replace(task.design, candidates=candidates)), found


def _grown(pilot: Pilot) -> Pilot:
    while larger := grow_curves(pilot):
        pilot = larger
    return pilot


def _pairs_in(pilot: Pilot) -> set[int]:
    return {position for position, size in pilot.structure.items() if size and is_pair(position)}
