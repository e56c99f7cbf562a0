"""The first stage as the routes use it: how many columns go on, and in which bases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plam._typing import BoolArray, IntArray
from plam.design import Candidates, Design
from plam.exceptions import PlamError
from plam.screening import Screening, default_keep, screen_design
from plam.selection.settings import Task
from plam.terms import Terms
from plam.terms.expansion import Expander

# The second stage holds the square of its width in memory: at most 800 MB, and 200 MB by default.
MAX_COORDINATES = 10_000
_DEFAULT_COORDINATES = 5_000


@dataclass(frozen=True)
class Shortlist:
    """The survivors of the screen, expanded, and as a `hint` the iterative screen's last structure."""

    screening: Screening | None
    terms: Terms
    hint: IntArray | None


def most_splines(design: Design) -> int:
    """How many terms fit the second stage's default width, each with its whole basis."""
    k = design.candidates.k[: design.candidates.numeric.shape[1]]
    return _DEFAULT_COORDINATES // max(int(k.max(initial=0)) - 1, 5)


def run_screen(task: Task, usual_keep: int | None = None, marginal_fill: bool = False) -> Screening | None:
    """The task's screening. Unless the user has cut it, it keeps `usual_keep`, or else ⌊n / log n⌋."""
    design, options = task.design, task.options
    if task.screening is not None or options.screen is None:
        return task.screening
    usual_keep = usual_keep or min(default_keep(design.scanned.numeric.shape[0]), most_splines(design))
    keep = options.keep if options.has_own_cut else usual_keep
    screening = screen_design(
        design,
        task.family,
        options.screen,
        keep,
        options.threshold,
        task.n_jobs,
        task.progress,
        marginal_fill,
    )
    # Each column that the iteration found leaves a place for a rival.
    return (
        screening
        if options.has_own_cut
        else screening.keeping(max(screening.count, 2 * len(screening.found_sizes)))
    )


def expand_survivors(expander: Expander, screening: Screening | None, curves: int | None = None) -> Shortlist:
    """The survivors in their bases. After the first `curves` of them, only written terms may curve."""
    candidates = expander.candidates
    positions = np.arange(len(candidates)) if screening is None else screening.kept
    straight = np.zeros(len(positions), bool)
    if curves is not None:
        straight[curves:] = ~candidates.written[positions[curves:]]
    _check_width(candidates, positions, straight)
    terms = expander.terms(positions, straight)
    return Shortlist(screening, terms, _hint(screening, terms))


def _check_width(candidates: Candidates, positions: IntArray, straight: BoolArray) -> None:
    is_line = straight & (positions < candidates.numeric.shape[1])
    width = int(np.where(is_line, 1, candidates.k[positions] - 1).sum())
    if width > MAX_COORDINATES:
        raise PlamError(
            f"The second stage would hold {len(positions):,} terms with {width:,} coefficients, and its "
            f"limit is {MAX_COORDINATES:,}. Screen first with a smaller keep=, or use a smaller k."
        )


def _hint(screening: Screening | None, terms: Terms) -> IntArray | None:
    if screening is None or not len(screening.found_sizes):
        return None
    found = dict(zip(screening.leaders.tolist(), screening.found_sizes.tolist(), strict=False))
    return np.array([min(found.get(t.position, 0), t.basis.size) for t in terms.members], dtype=np.intp)
