"""Exact minimiser of ½bᵀGb − cᵀb + Σⱼ t₁ⱼ‖bⱼ‖ + t₂ⱼ‖bⱼ‖_D + ½t₃ⱼ‖bⱼ‖².

Block proximal steps find which terms are zero, straight or curved. Nearly collinear columns make them
crawl, so they alternate with Newton steps on the coordinates in use, where the objective is smooth.

Throughout, term j owns the coordinates from `starts[j]` up to `starts[j + 1]`, `thresholds` has shape
(3, terms), and `gradient` is c − Gb.
"""

import numpy as np

from plam._typing import BoolArray, FloatArray, Floats2D, IntArray
from plam.penalised.proximal import norms, shrink
from plam.runtime.jit import kernel, subkernel
from plam.runtime.linalg import DEPENDENT, factorise

MAX_SWEEPS = 5000
# Halvings of a Newton step that are tried before it stops at the nearest kink.
_MOST_LONG_STEPS = 6
# A factorisation stays in the cache, where an operation is this many times as quick as a sweep's.
_CACHED_SPEED = 5


@kernel
def solve(
    gram: Floats2D,
    target: FloatArray,
    b: FloatArray,
    starts: IntArray,
    roughness: FloatArray,
    thresholds: Floats2D,
    steps: FloatArray,
    tolerance: float,
    max_sweeps: int,
) -> bool:
    """Improve `b` in place, for G = `gram` and c = `target`. Says if the KKT gap fell to `tolerance`."""
    gradient, scratch = target.copy(), np.empty(len(b))
    for i in range(len(b)):
        if b[i] != 0:
            for m in range(len(b)):
                gradient[m] -= b[i] * gram[i, m]
    free, gaps = np.zeros(len(steps), np.bool_), np.empty(len(steps))
    effort = 0.0
    for _ in range(max_sweeps):
        _sweep(gram, gradient, b, starts, roughness, thresholds, steps, free, gaps, scratch)
        inside = outside = 0.0
        used = terms = moved = 0
        for j in range(len(steps)):
            count = 0
            for i in range(starts[j], starts[j + 1]):
                count += b[i] != 0
            moved += free[j]
            free[j] = count > 0
            used, terms = used + count, terms + free[j]
            inside, outside = max(inside, gaps[j] * free[j]), max(outside, gaps[j] * (not free[j]))
        if max(inside, outside) <= tolerance:
            if not moved:
                return True
            free[:] = False  # one more pass, measuring only
            continue
        if inside <= outside:
            _admit(free, gaps, thresholds[2], tolerance, 1 + terms // 8)
            continue
        # Newton's turn comes once the sweeps have cost as much as it will.
        effort += (used + 60) * len(b)
        if effort >= used**3 / (6 * _CACHED_SPEED) + used * len(b):
            effort = 0.0
            for _ in range(used):
                if not _newton(gram, gradient, b, starts, roughness, thresholds):
                    break
    return False


@subkernel
def _admit(free: BoolArray, gaps: FloatArray, ridge: FloatArray, tolerance: float, most: int) -> None:
    """Free the `most` terms that are furthest from their KKT condition, and all such terms under a ridge.

    Near-copies all break it together. Without a ridge, once one of them is in, the rest are content.
    """
    for j in range(len(free)):
        free[j] |= ridge[j] > 0 and gaps[j] > tolerance
    for _ in range(most):
        worst, largest = 0, tolerance
        for j in range(len(free)):
            if not free[j] and gaps[j] > largest:
                worst, largest = j, gaps[j]
        if largest > tolerance:
            free[worst] = True


@kernel
def step_sizes(gram: FloatArray, starts: IntArray, whole: FloatArray) -> FloatArray:
    """1 / (Gershgorin's bound on the largest eigenvalue of each term's block).

    `whole` is the diagonal before the unpenalised columns were profiled out. A term that they explain
    entirely gets no step, and stays zero.
    """
    steps = np.zeros(len(starts) - 1)
    for j in range(len(steps)):
        bound = before = 0.0
        for i in range(starts[j], starts[j + 1]):
            total = 0.0
            for m in range(starts[j], starts[j + 1]):
                total += abs(gram[i, m])
            bound, before = max(bound, total), max(before, whole[i])
        if bound > DEPENDENT * before:
            steps[j] = 1.0 / bound
    return steps


@subkernel
def _sweep(
    gram: FloatArray,
    gradient: FloatArray,
    b: FloatArray,
    starts: IntArray,
    roughness: FloatArray,
    thresholds: FloatArray,
    steps: FloatArray,
    free: BoolArray,
    gaps: FloatArray,
    moved: FloatArray,
) -> None:
    """Take a proximal step in each `free` term, and fill `gaps` with the length of every term's step.

    A step of zero is the term's KKT condition. Lengths are in the units of the fitted values.
    """
    for j in range(len(steps)):
        start, stop, step = starts[j], starts[j + 1], steps[j]
        for i in range(start, stop):
            moved[i] = b[i] + step * gradient[i]
        first, second, ridge = step * thresholds[0, j], step * thresholds[1, j], step * thresholds[2, j]
        shrink(moved, roughness, start, stop, first, second, ridge)
        length = 0.0
        for i in range(start, stop):
            change = moved[i] - b[i]
            length += change * change
            if free[j] and change != 0:
                b[i] = moved[i]
                for m in range(len(b)):
                    gradient[m] -= change * gram[i, m]
        gaps[j] = np.sqrt(length / step) if length > 0 else 0.0


@subkernel
def _newton(
    gram: FloatArray,
    gradient: FloatArray,
    b: FloatArray,
    starts: IntArray,
    roughness: FloatArray,
    thresholds: FloatArray,
) -> bool:
    """One damped Newton step. Returns whether it ended at a kink, making a term zero or straight."""
    used = np.empty(len(b), np.intp)
    count = 0
    for i in range(len(b)):
        if b[i] != 0:
            used[count] = i
            count += 1
    system, block = np.empty((count + 1, count)), np.empty((count, count))
    floors = np.zeros(count)
    for row in range(count):
        for column in range(row + 1):
            system[row, column] = block[row, column] = gram[used[row], np.uintp(used[column])]
        # Along dependent columns this gives a very long step, which the nearest kink then cuts short.
        system[row, row] *= 1 + 1e-12
        system[count, row] = gradient[used[row]]
    _add_curvature(system, b, starts, roughness, thresholds)
    factorise(system, count, np.intp(1), floors)
    direction = np.zeros(len(b))
    for row in range(count - 1, -1, -1):
        value = system[count, row] * system[row, row]
        direction[used[row]] = value
        for column in range(row):
            system[count, column] -= value * system[row, column]

    # How far along the direction each term comes nearest to zero, and to a line.
    kinks, nearest = np.empty((2, len(starts) - 1)), 1.0
    for j in range(len(starts) - 1):
        size = inward = bend = flattening = 0.0
        for i in range(starts[j], starts[j + 1]):
            size, inward = size + b[i] * b[i], inward - b[i] * direction[i]
            bend, flattening = (
                bend + roughness[i] * b[i] * b[i],
                flattening - roughness[i] * b[i] * direction[i],
            )
        kinks[0, j] = size / inward if thresholds[0, j] > 0 and inward > 0 else np.inf
        kinks[1, j] = bend / flattening if thresholds[1, j] > 0 and flattening > 0 else np.inf
        nearest = min(nearest, min(kinks[0, j], kinks[1, j]))

    # A step stops each term at its kink, so that one factorisation can drop many (Bertsekas 1982).
    trial, moved = np.empty(len(b)), np.empty(count)
    penalty, length = _penalty(b, starts, roughness, thresholds), 1.0
    for _ in range(_MOST_LONG_STEPS + 12):
        for j in range(len(starts) - 1):
            for i in range(starts[j], starts[j + 1]):
                is_stopped = kinks[0, j] <= length or (kinks[1, j] <= length and roughness[i] > 0)
                trial[i] = 0.0 if is_stopped else b[i] + length * direction[i]
        rise = _penalty(trial, starts, roughness, thresholds) - penalty
        for row in range(count):
            moved[row] = trial[used[row]] - b[used[row]]
            slope = block[row, row] * moved[row] / 2 - gradient[used[row]]
            for column in range(row):
                slope += block[row, column] * moved[column]
            rise += moved[row] * slope
        if rise <= 1e-15 * penalty:
            for row in range(count):
                i, change = used[row], moved[row]
                b[i] = trial[i]
                for m in range(len(b)):
                    gradient[m] -= change * gram[i, m]
            return nearest < 1 and length >= nearest
        is_long = length > 2 * nearest and length > 0.5**_MOST_LONG_STEPS * 1.5
        length = length / 2 if is_long or length <= nearest else nearest
    return False


@kernel
def add_curvature(
    system: FloatArray, b: FloatArray, starts: IntArray, roughness: FloatArray, thresholds: FloatArray
) -> None:
    """`_add_curvature`, for callers in Python."""
    _add_curvature(system, b, starts, roughness, thresholds)


@subkernel
def _add_curvature(
    system: FloatArray, b: FloatArray, starts: IntArray, roughness: FloatArray, thresholds: FloatArray
) -> None:
    """Add the penalty's Hessian in the nonzero coordinates to the lower triangle of `system`.

    Its gradient is subtracted from the last row.
    """
    row = 0
    for j in range(len(starts) - 1):
        size, bend = norms(b, roughness, starts[j], starts[j + 1])
        first = row
        for i in range(starts[j], starts[j + 1]):
            if b[i] == 0:
                continue
            pull = thresholds[0, j] / size
            stiffness = thresholds[1, j] * roughness[i] / bend if bend > 0 else 0.0
            system[-1, row] -= (pull + stiffness + thresholds[2, j]) * b[i]
            column = first
            for m in range(starts[j], i + 1):
                if b[m] != 0:
                    radial = stiffness * roughness[m] / bend**2 if bend > 0 else 0.0
                    curvature = pull * ((m == i) - (b[i] / size) * (b[m] / size))
                    system[row, column] += (
                        curvature + (stiffness + thresholds[2, j]) * (m == i) - radial * b[i] * b[m]
                    )
                    column += 1
            row += 1


@subkernel
def _penalty(b: FloatArray, starts: IntArray, roughness: FloatArray, thresholds: FloatArray) -> float:
    total = 0.0
    for j in range(len(starts) - 1):
        size, bend = norms(b, roughness, starts[j], starts[j + 1])
        total += (thresholds[0, j] + thresholds[2, j] * size / 2) * size + thresholds[1, j] * bend
    return total
