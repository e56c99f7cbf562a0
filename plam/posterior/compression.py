"""Very many rows, swapped for a few that have the same cross-products. The sampler needs nothing else."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.columns import Columns
from plam.design import Candidates
from plam.design.row_maps import INDEPENDENT
from plam.families import FAMILIES
from plam.posterior.gross_errors import NO_GROSS_ERRORS, information, learn_gross_errors, normal_parts
from plam.posterior.latent import Response
from plam.posterior.scaling import SCALING, Scaling, Standardised, standardise, standardised_like
from plam.regression import Problem, fit_irls
from plam.regression.problem import Rows
from plam.runtime import regimes
from plam.runtime.linalg import compressed_rows
from plam.runtime.tall import beside, cross_products, on_rows
from plam.terms import Terms
from plam.terms.pair import MOST_PRODUCTS
from plam.terms.term import places_of_terms

# In robust standard deviations. The sampler takes a step from the robust fit, so that need not be precise.
_TOLERANCE = 0.05


def is_compressible(candidates: Candidates, lines: IntArray, response: Response) -> bool:
    """Whether the rows are many, independent and observed, and all candidates' coordinates are few.

    The candidates `lines` have only one each.
    """
    if (
        response.n < regimes.COMPRESSED_SAMPLER_ROWS
        or response.is_censored
        or not response.row_map.is_identity
    ):
        return False
    width = int(candidates.k.sum()) + sum(candidates.grown.values()) + MOST_PRODUCTS * len(candidates.pairs)
    width -= int(np.sum(candidates.k[lines] - 2))
    return width + response.fixed.shape[1] <= regimes.COMPRESSED_SAMPLER_COORDINATES


def compress(
    terms: Terms, vectors: Sequence[FloatArray], response: Response, sizes: Mapping[int, int]
) -> tuple[Terms, Standardised, Response]:
    """The terms, the background's `vectors` and the response, on as many rows as they have columns.

    Gross errors cannot be drawn there. So their likelihood is replaced by a parabola, at a robust fit of the
    terms that have `sizes`, by position.
    """
    root = response.root
    scaling = np.array([standardise(np.array(x, ndmin=2))[0] for x in vectors], SCALING)
    plain = [
        on_rows(partial(_standardised, np.array([own])), x, 1)
        for own, x in zip(scaling, vectors, strict=True)
    ]
    z = _pseudo_response(response, terms, sizes) if response.errors.rate else response.lower / root
    blocks = [z[:, None], response.fixed / root[:, None], *terms.blocks, *plain]
    rows = compressed_rows(cross_products(beside(blocks), root**2))
    ends = np.cumsum([block.shape[1] for block in blocks[: 2 + len(terms.blocks)]])
    few, fixed, *coordinates, columns = (np.array(part) for part in np.split(rows, ends, axis=1))
    z, ones = few[:, 0], np.ones(len(rows))
    response = replace(response, lower=z, upper=z, start=z, root=ones, fixed=fixed, row_map=INDEPENDENT)
    return (
        Terms(terms.members, tuple(coordinates)),
        Standardised(Columns.of(columns), scaling),
        replace(response, errors=NO_GROSS_ERRORS),
    )


def _standardised(scaling: Scaling, x: FloatArray, count: int) -> FloatArray:
    return standardised_like(scaling, x[:, None], hold=False)


def _pseudo_response(response: Response, terms: Terms, sizes: Mapping[int, int]) -> FloatArray:
    """The working response of Fisher's scoring under the gross errors, not whitened."""
    root, places = response.root, places_of_terms(terms.members)
    z, fixed = response.lower / root, response.fixed / root[:, None]
    fixed[:, 0], huber = 1.0, FAMILIES["huber"]
    problem = Problem.of(Rows(z, root**2, np.zeros(len(z)), fixed), terms, huber)
    structure = np.zeros(len(terms.members), np.intp)
    structure[[places[position] for position in sizes]] = list(sizes.values())
    fitted = fit_irls(problem, problem.whole(problem.nearest(structure)), tolerance=_TOLERANCE).eta
    # The first fit was not robust, so the errors that it showed may not be these.
    residuals = (z - fitted) * root
    errors = learn_gross_errors(residuals, response.spread, np.abs(residuals).max(), response.errors.rate)
    parts, noise = normal_parts(residuals, errors, response.floor)
    return fitted + parts / information(parts, noise) / root
