"""The latent normal response: what the family says of it, and how it is drawn."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design.row_maps import RowMap
from plam.families import robust_scale
from plam.families.latent_response import LatentNormal
from plam.families.robust import median
from plam.regression import Problem, fit_irls
from plam.runtime.jit import kernel, subkernel

# The sd of a gross error, as a share of the response's: any of these, or else the largest value's size.
_OUTLIER_SIZES = 0.25 * 4.0 ** np.arange(6)
# Under the probit, the prior sd of each ordinary term in noise sd. It keeps separated levels finite.
_PROBIT_FIXED_SD = 10.0
# The response's sd is taken with its values cut off at this many robust standard deviations.
_SPREAD_CLIP = 5.0
# A column whose rows carry less than this share of the usual information nearly separates the data, and a
# quadratic would take its large effect for an uncertain one.
_LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class Response:
    """A family's `LatentNormal`, whitened and less the offset.

    Attributes
    ----------
    root
        Whitens the rows, and has mean square 1.
    fixed, fixed_map
        The whitened ordinary terms made orthonormal, and the matrix that does it to the problem's.
    fixed_weight
        The precision in their directions, times σ²: zero for a flat prior.
    centre
        What has been taken from the response in their directions, so that a large mean costs no digits.
    fitted
        The first fit.
    start, variance
        A value of the response, and of σ², from which to sample.
    spread
        The response's sd, against which effects and outliers are large or small.
    unit
        The precision that `root` has as 1.
    n
        The number of whitened rows, which stays when they are compressed.
    """

    lower: FloatArray
    upper: FloatArray
    root: FloatArray
    fixed: FloatArray
    fixed_map: FloatArray
    fixed_weight: float
    centre: FloatArray
    fitted: FloatArray
    start: FloatArray
    variance: float
    variance_range: tuple[float, float]
    floor: float
    spread: float
    unit: float
    outlier_rate: float
    upward_share: float
    is_probit: bool
    row_map: RowMap
    n: int

    @classmethod
    def of(cls, problem: Problem, eta: FloatArray, is_narrow: bool = False) -> Response:
        """The response of `problem`, matched at a fit η. If `is_narrow`, rows far outnumber candidates."""
        if (latent := _working_response(problem, eta) if is_narrow else None) is None:
            null = fit_irls(problem, np.zeros_like(problem.widths)).eta
            latent = problem.family.latent_normal(problem.response, eta, null, problem.weights)
        unit = float(latent.precision.mean())
        root = np.sqrt(latent.precision / unit)
        lower, upper, fitted = (
            (values - problem.offset) * root for values in (latent.lower, latent.upper, eta)
        )
        fixed, triangle = np.linalg.qr(problem.matrix[:, : problem.fixed_count] * root[:, None])
        least, greatest = (bound / unit for bound in latent.variance_range)
        centre = fixed.T @ fitted * (not latent.is_probit)
        lower, upper, fitted = (values - fixed @ centre for values in (lower, upper, fitted))
        start, is_observed = np.clip(fitted, lower, upper), np.isinf(greatest)
        if is_observed:
            spread = _winsorised_sd(start, root)
        else:
            # A probit's fit says nothing of its scale, which is infinite where the classes can be separated.
            spread = math.sqrt(greatest + (0.0 if latent.is_probit else _winsorised_sd(fitted, root) ** 2))
        spread *= problem.row_map.inflation
        floor = 1e-12 * spread**2 + 1e-28 * float(centre @ centre) / problem.n
        variance = robust_scale(np.abs(start - fitted)) ** 2 + floor if is_observed else greatest
        if latent.outlier_rate:
            limit = _SPREAD_CLIP * math.sqrt(variance)
            typical = median(start / root) * root
            start = typical + np.clip(
                np.clip(start, fitted - limit, fitted + limit) - typical,
                -2 * _SPREAD_CLIP * spread,
                2 * _SPREAD_CLIP * spread,
            )
        return cls(
            lower=lower,
            upper=upper,
            root=root,
            fixed=fixed,
            fixed_map=np.linalg.inv(triangle),
            fixed_weight=1 / (1 + problem.n * _PROBIT_FIXED_SD**2) if latent.is_probit else 0.0,
            centre=centre,
            fitted=fitted,
            start=start,
            variance=variance,
            variance_range=(least, greatest),
            floor=floor,
            spread=spread,
            unit=unit,
            outlier_rate=latent.outlier_rate,
            upward_share=latent.upward_share,
            is_probit=latent.is_probit,
            row_map=problem.row_map,
            n=problem.n,
        )

    def whiten(self, columns: FloatArray) -> FloatArray:
        """Columns on the data's rows, as columns on the whitened ones."""
        return self.row_map.apply(columns) * self.root[:, None]

    def whiten_adjoint(self, columns: FloatArray) -> FloatArray:
        """The transpose of `whiten`."""
        return self.row_map.adjoint(columns * self.root[:, None])

    @property
    def is_censored(self) -> bool:
        """Whether some rows are known only to lie between their bounds."""
        return bool((self.lower < self.upper).any())

    @property
    def is_scale_free(self) -> bool:
        """Whether the bounds hold of every positive multiple of a response that they hold of."""
        return self.is_probit and not np.minimum(np.abs(self.lower), np.abs(self.upper)).any()

    @property
    def outliers(self) -> FloatArray:
        """The variances that a gross error may have."""
        largest = np.abs(self.lower).max() if self.outlier_rate else 0.0
        return np.append(self.spread * _OUTLIER_SIZES, max(largest, self.spread * _OUTLIER_SIZES[-1])) ** 2


def _working_response(problem: Problem, eta: FloatArray) -> LatentNormal | None:
    """The quadratic approximation at η, where it is good. It needs no latent draws, and so is far quicker."""
    family, y = problem.family, problem.response
    if not problem.is_nearly_quadratic:
        return None
    local = family.quadratic(y, eta, family.dispersed_weights(y, eta, problem.weights))
    if local.mixing is not None:
        return None
    weights, residual = local.weights, local.residual
    kept = replace(problem, weights=weights).mean_squares
    if (kept < _LEAST_INFORMATION * problem.mean_squares)[problem.roughness == 0].any():
        return None
    scale = problem.dispersion(float(weights @ residual**2) / problem.n, 0).for_smoothing
    return LatentNormal(eta + residual, eta + residual, weights / scale, (1.0, 1.0))


def _winsorised_sd(values: FloatArray, root: FloatArray) -> float:
    deviations = np.abs(values - median(values / root) * root)
    return math.sqrt(np.mean(np.minimum(deviations, _SPREAD_CLIP * robust_scale(deviations)) ** 2)) or 1.0


@subkernel
def redraw_response(
    z: FloatArray,
    residual: FloatArray,
    rotated: FloatArray,
    axes: FloatArray,
    weights: FloatArray,
    smooth: FloatArray,
    smoother: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    variance: float,
    rate: float,
    upward_share: float,
    outliers: FloatArray,
    generator: np.random.Generator,
) -> tuple[IntArray, FloatArray]:
    """Draw each row of `z` in turn, given the others and the terms, with the background integrated out.

    `residual` is `z` less the terms. `rotated` is that on the `axes`, where the precision times σ² has the
    `weights`, and `smooth` is that times the background's `smoother`, if it has one. Both are kept up to
    date. Returns the rows that changed, and by how much.
    """
    odds, rows, changes, count = np.empty(len(outliers)), np.empty(len(z), np.intp), np.empty(len(z)), 0
    # Gross errors are proposed as if both signs were as likely as the likelier one, and then thinned.
    likelier = max(upward_share, 1 - upward_share)
    rate = 2 * likelier * rate / (2 * likelier * rate + 1 - rate)
    for i in range(len(z)):
        if rate == 0 and lower[i] == upper[i]:
            continue
        pull, precision = residual[i], 1.0
        if len(smooth):
            pull, precision = pull - smooth[i], precision - smoother[i, i]
        for k in range(len(rotated)):
            absorbed = axes[i, k] * (1 - weights[k])
            pull, precision = pull - absorbed * rotated[k], precision - absorbed * axes[i, k]
        if precision < 1e-9:  # the row has a coefficient to itself
            continue
        mean, spread = z[i] - pull / precision, variance / precision
        if lower[i] < upper[i]:
            sd = math.sqrt(spread)
            value = mean + sd * _truncated_normal((lower[i] - mean) / sd, (upper[i] - mean) / sd, generator)
        else:
            error = lower[i] - mean
            while True:
                clean = _clean_part(error, spread, rate, outliers, odds, generator)
                share = upward_share if clean < error else 1 - upward_share
                if clean == error or generator.random() * likelier < share:
                    break
            value = lower[i] if clean == error else mean + clean
        change = value - z[i]
        if change != 0:
            z[i], rows[count], changes[count], count = value, i, change, count + 1
            for k in range(len(rotated)):
                rotated[k] += change * axes[i, k]
            for k in range(len(smooth)):
                smooth[k] += change * smoother[i, k]
    return rows[:count], changes[:count]


@subkernel
def _clean_part(
    error: float,
    spread: float,
    rate: float,
    outliers: FloatArray,
    odds: FloatArray,
    generator: np.random.Generator,
) -> float:
    """A draw of what is left of an `error` without any gross one. That has the variance `spread`."""
    half_square, chance = error * error / (2 * spread), generator.random()
    # An outlier's odds are at most the prior odds times e to the half square, which spares most rows the sum.
    if rate == 0 or (half_square < 30 and chance * (1 - rate) > rate * math.exp(half_square)):
        return error
    total = 0.0
    for m in range(len(outliers)):
        kept = spread / (spread + outliers[m])
        total += rate / len(outliers) * math.sqrt(kept) * math.exp(-half_square * kept)
        odds[m] = total
    threshold = chance * (total + (1 - rate) * math.exp(-half_square))
    for m in range(len(outliers)):
        if threshold < odds[m] or (m == len(outliers) - 1 and half_square > 30):
            kept = spread / (spread + outliers[m])
            return kept * error + math.sqrt(kept * outliers[m]) * generator.standard_normal()
    return error


@kernel
def _truncated_normal(lower: float, upper: float, generator: np.random.Generator) -> float:
    """A standard normal draw between two bounds, by the rejection samplers of Robert (1995)."""
    sign = 1.0
    if lower + upper < 0:
        sign, lower, upper = -1.0, -upper, -lower
    nearest = max(lower, 0.0)
    rate = (nearest + math.sqrt(nearest * nearest + 4)) / 2
    for _ in range(1000):
        if (upper - lower) * rate < 1.5:
            value = lower + (upper - lower) * generator.random()
            log_chance = (nearest - value) * (nearest + value) / 2
        elif lower < 0.3:
            value, log_chance = generator.standard_normal(), 0.0
        else:
            value = lower - math.log(1 - generator.random()) / rate
            log_chance = -((value - rate) ** 2) / 2
        if lower <= value <= upper and (log_chance == 0 or generator.random() < math.exp(log_chance)):
            return sign * value
    return sign * nearest
