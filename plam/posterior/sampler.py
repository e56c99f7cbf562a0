"""The Gibbs sampler on one shortlist, and its position in a form that can move to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.posterior import priors
from plam.posterior.background import Background
from plam.posterior.conditional import VACANCIES
from plam.posterior.latent import Response
from plam.posterior.sweep import Arrays, Position, Sweeps, run_sweeps

_ROWS_AT_A_TIME, _SWEEPS_AT_A_TIME = 4096, 32
# A sweep has a move for each term and a few for vacant places, but no fewer than this, since the terms may
# grow in number. Any count is exact.
_FEWEST_MOVES = 8
# Gross errors are redrawn for about so many rows a sweep. Among more, any one of them hardly moves a term.
_ROWS_A_SWEEP = 10_000


class Draw(NamedTuple):
    """The sampler's position, in a form that outlives its shortlist.

    Attributes
    ----------
    terms
        By candidate: the number of coordinates in use, and the place of its prior sd in `EFFECT_SIZES`.
    strength
        The place of ρ in the background's grid.
    """

    terms: dict[int, tuple[int, int]]
    strength: int
    variance: float
    z: FloatArray

    def among(self, shortlist: priors.TermPriors) -> Draw:
        """The same structure in a shortlist's terms, whose bases may be of other sizes."""
        terms = {}
        for position, (size, level) in self.terms.items():
            term = shortlist.terms[place := shortlist.places[position]]
            is_line = size <= term.straight and np.isfinite(shortlist.log_weights[place, 0])
            if term.basis.size:
                terms[term.position] = term.straight if is_line else term.basis.size, level
        return self._replace(terms=terms)

    @property
    def sizes(self) -> dict[int, int]:
        return {position: size for position, (size, _) in self.terms.items()}

    @property
    def levels(self) -> list[int]:
        """That of each coordinate in use."""
        return [level for size, level in self.terms.values() for _ in range(size)]


@dataclass(frozen=True)
class LatentModel:
    """What stays the same on every shortlist. `log_odds` are those of `priors.log_odds`."""

    response: Response
    background: Background
    log_odds: FloatArray

    def precisions(self, variance: float) -> FloatArray:
        """A coefficient's prior precision at each level, times σ²."""
        return variance / (priors.EFFECT_SIZES * self.response.spread) ** 2


class Sampler:
    """Samples structures among the terms of a shortlist.

    Attributes
    ----------
    attention
        Each term's chance of being offered in a sweep. It affects only the speed.
    """

    def __init__(
        self, model: LatentModel, shortlist: priors.TermPriors, start: Draw, generator: np.random.Generator
    ) -> None:
        self.model, self.shortlist, self._generator = model, shortlist, generator
        self.attention = np.ones(len(shortlist.terms))
        self._arrays, self._strength, self._variance = (
            _arrays(model, shortlist),
            start.strength,
            start.variance,
        )
        sizes, levels = np.zeros((2, len(shortlist.terms)), np.intp)
        for position, (size, level) in start.among(shortlist).terms.items():
            sizes[shortlist.places[position]], levels[shortlist.places[position]] = size, level
        z = start.z.copy()
        self._at = Position(sizes, levels, z, z @ model.background.axes, shortlist.columns @ z)
        self._moves = max(int(np.count_nonzero(sizes) + VACANCIES) + 1, _FEWEST_MOVES)

    @property
    def draw(self) -> Draw:
        """Where the sampler is now."""
        return Draw(
            self._terms(self._at.sizes, self._at.levels), self._strength, self._variance, self._at.z.copy()
        )

    def run(self, count: int, hold_terms: bool = False, log_odds: FloatArray | None = None) -> Sweeps:
        """Make that many sweeps, under other `log_odds` than the model's if they are given."""
        arrays = self._arrays if log_odds is None else self._arrays._replace(log_odds=log_odds)
        moves = 0 if hold_terms else self._moves
        sizes, levels = np.zeros((2, count, len(self.attention)), np.int16)
        terms, background = (np.zeros((count, 2, length)) for length in arrays.rotated.shape)
        out = Sweeps(sizes, levels, np.zeros(count, np.intp), np.zeros(count), terms, background)
        at = self._at
        for start in range(0, count, _SWEEPS_AT_A_TIME):
            if self.model.response.is_scale_free:  # each rescaling multiplies the rounding in these
                at.rotated[:], at.products[:] = at.z @ arrays.axes, arrays.columns @ at.z
            part = Sweeps._make(values[start : start + _SWEEPS_AT_A_TIME] for values in out)
            self._strength, self._variance = run_sweeps(
                arrays, at, self._strength, self._variance, self.attention, moves, part, self._generator
            )
        return out

    def draws(self, count: int, log_odds: FloatArray | None = None) -> list[Draw]:
        """Make that many sweeps, and give the position after each, all with the last response."""
        out, z = self.run(count, log_odds=log_odds), self._at.z
        return [
            Draw(self._terms(sizes, levels), int(strength), float(variance), z)
            for sizes, levels, strength, variance in zip(*out[:4], strict=True)
        ]

    def drop_free_terms(self) -> None:
        """From now on, sample without the terms that are not forced."""
        self._at.sizes[~self.shortlist.forced] = 0
        self.attention, self._moves = np.zeros(len(self.attention)), int(self.shortlist.forced.sum())

    def _terms(self, sizes: IntArray, levels: IntArray) -> dict[int, tuple[int, int]]:
        return {self.shortlist.terms[j].position: (int(sizes[j]), int(levels[j])) for j in sizes.nonzero()[0]}


def _arrays(model: LatentModel, shortlist: priors.TermPriors) -> Arrays:
    response, background = model.response, model.background
    rotated = shortlist.columns @ background.axes
    rest = np.zeros((0, 0) if background.is_complete else (len(rotated),) * 2)
    for start in range(0, len(background.axes) if rest.size else 0, _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        outside = shortlist.columns[:, rows] - rotated @ background.axes[rows].T
        rest += outside @ outside.T
    return Arrays(
        columns=shortlist.columns,
        rotated=rotated,
        rest=rest,
        starts=shortlist.starts,
        straight=shortlist.straight,
        log_weights=shortlist.log_weights,
        forced=shortlist.forced,
        log_odds=model.log_odds,
        precisions=model.precisions(1.0),
        log_shares=np.log(priors.EFFECT_SHARES),
        axes=background.axes,
        weights=background.weights,
        log_priors=background.prior + background.half_log_determinants,
        n=response.n,
        fixed_count=background.fixed_count,
        lower=response.lower,
        upper=response.upper,
        least=float(response.variance_range[0]),
        greatest=float(response.variance_range[1]),
        floor=response.floor,
        is_scale_free=response.is_scale_free,
        outlier_rate=response.outlier_rate,
        upward_share=response.upward_share,
        outliers=response.outliers,
        response_stride=1 if response.is_censored else 1 + len(response.root) // _ROWS_A_SWEEP,
    )
