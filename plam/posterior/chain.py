"""Run the sampler until its probabilities have settled, and keep what the summaries need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.posterior.sampler import Draw, Sampler
from plam.posterior.sweep import Sweeps
from plam.runtime.progress import counter
from plam.terms import State

Item = TypeVar("Item")

# The standard error of a probability at which sampling stops. Precision costs more the more slowly a chain
# mixes, so beyond `_PATIENT_SWEEPS` the error allowed grows as the root of the sweeps.
_WANTED_ERROR, _PATIENT_SWEEPS = 0.025, 256
# A chain that ends with a larger error than this has not settled.
SETTLED_ERROR = 0.1
# The fewest see a structure with probability 0.05 nineteen times in twenty. The most take a few seconds.
_FEWEST_SWEEPS, MOST_SWEEPS = 64, 2048
# A move costs the square of the coordinates in use times those on offer. A large model gets fewer sweeps, so
# that their number times that stays within this, down to `_PATIENT_SWEEPS`.
_MOST_WORK = 1e10
# A latent response moves slowly, so that shorter batches would understate the error.
_FEWEST_CENSORED = 384
# Standard errors come from the means of this many stretches of the chain.
_BATCHES = 16
# Sweeps in one call of the compiled sampler.
_STRETCH = 16
# A term that acts this often is offered in every sweep.
_ALWAYS_OFFERED = 0.03


@dataclass(frozen=True)
class Effects:
    """The posterior of the coefficients.

    Attributes
    ----------
    terms, background
        On the shortlist's coordinates and the background's axes, in rows: the mean, and then some draws.
    strength
        The median ρ, of the draws that have a background.
    unseen, noise
        The means of the background's variance outside the span of the training rows, and of σ².
    """

    terms: FloatArray
    background: FloatArray
    strength: float
    unseen: float
    noise: float


@dataclass(frozen=True)
class Chain:
    """The sampler's output.

    Attributes
    ----------
    states
        Shape (sweeps, terms): zero, linear or nonlinear. A factor without bends counts as linear.
    draws
        A few of the sampler's positions, evenly spaced.
    background_probability
        That ρ is not zero.
    error
        The largest Monte Carlo standard error of a term's probability of acting, or of being a curve.
    """

    states: IntArray
    draws: list[Draw]
    effects: Effects
    background_probability: float
    error: float


def run_chain(sampler: Sampler, count: int, progress: bool | None, fewest: int | None = None) -> Chain:
    """Sample for at least the `fewest` sweeps, and keep up to `count` draws of the coefficients."""
    background, first_attention = sampler.model.background, sampler.attention
    fewest = fewest or (_FEWEST_CENSORED if sampler.model.response.is_censored else _FEWEST_SWEEPS)
    # The largest size at which each term is not a curve.
    straight = np.array(
        [term.straight * (not term.is_curve(term.straight)) for term in sampler.shortlist.terms]
    )
    work = sum(sampler.draw.sizes.values()) ** 2 * len(sampler.shortlist.columns)
    most = int(np.clip(_MOST_WORK // max(work, 1), _PATIENT_SWEEPS, MOST_SWEEPS)) // _STRETCH * _STRETCH
    tally, check, draws = _Tally(sampler, count), fewest, []
    states, strengths = np.empty((MOST_SWEEPS, len(straight)), np.int8), np.empty(MOST_SWEEPS, np.intp)
    with counter(total=most // _STRETCH, description="Sampling", show=progress) as step:
        for done in range(_STRETCH, most + 1, _STRETCH):
            tally.add(out := sampler.run(_STRETCH))
            states[done - _STRETCH : done], strengths[done - _STRETCH : done] = (
                np.where(out.sizes > straight, State.NONLINEAR, State.LINEAR * (out.sizes > 0)),
                out.strengths,
            )
            if done % (check // _BATCHES // _STRETCH * _STRETCH or _STRETCH) == 0:
                draws.append(sampler.draw)
            step()
            if done >= min(check, most):
                error = sampling_error(states[:done])
                if error <= _WANTED_ERROR * max(done / _PATIENT_SWEEPS, 1) ** 0.5:
                    break
                shares = np.mean(states[:done] != State.ZERO, axis=0)
                sampler.attention, check = (
                    np.clip(shares / _ALWAYS_OFFERED, first_attention, 1.0),
                    done + done // 5,
                )
    present = background.strengths[strengths[:done][strengths[:done] > 0]]
    effects = tally.effects(float(np.median(present)) if len(present) else 0.0)
    return Chain(states[:done], spaced(draws, _BATCHES), effects, len(present) / done, error)


class _Tally:
    """The running mean of the coefficients, and draws that thin out as the chain grows."""

    def __init__(self, sampler: Sampler, count: int) -> None:
        self._model, self._count, self._width = sampler.model, count, len(sampler.shortlist.columns)
        self._sweeps, self._stride, self._variances = 0, 1, np.zeros(2)
        self._total = np.zeros(self._width + sampler.model.background.axes.shape[1])
        self._kept: list[FloatArray] = []

    def add(self, out: Sweeps) -> None:
        background = self._model.background
        unseen = out.variances * background.strengths[out.strengths] * background.unspanned
        coef, squares = np.concatenate((out.terms, out.background), axis=2), np.ones(len(unseen))
        if self._model.response.is_probit:
            # Its scale drifts from draw to draw, and only its ratio to the noise means anything.
            squares = out.variances / (out.variances + unseen)
            coef *= np.sqrt(squares)[:, None, None]
        self._total += coef[:, 0].sum(axis=0)
        self._variances += [squares @ unseen, squares @ out.variances]
        self._kept += list(coef[-self._sweeps % self._stride :: self._stride, 1].copy())
        self._sweeps += len(coef)
        if len(self._kept) >= 2 * self._count:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def effects(self, strength: float) -> Effects:
        coef = np.vstack((self._total / self._sweeps, *spaced(self._kept, self._count)))
        unseen, noise = (self._variances / self._sweeps).tolist()
        return Effects(coef[:, : self._width], coef[:, self._width :], strength, unseen, noise)


def spaced(items: Sequence[Item], count: int) -> list[Item]:
    """Up to `count` of the items, evenly spaced."""
    return [items[place] for place in np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


def sampling_error(states: IntArray) -> float:
    """The largest standard error, by batch means, of the share of draws in which a term acts or curves."""
    states = states[:, states.any(axis=0)]
    events = np.hstack((states != State.ZERO, states == State.NONLINEAR))
    means = np.array([batch.mean(axis=0) for batch in np.array_split(events, min(_BATCHES, len(events)))])
    return float(np.sqrt(means.var(axis=0, ddof=1).max(initial=0.0) / len(means)))
