"""The double penalty t₁‖b‖ + t₂‖b‖_D on one term, for a diagonal D, and its proximal map."""

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.runtime.jit import kernel, subkernel


@subkernel
def norms(b: FloatArray, roughness: FloatArray, start: int, stop: int) -> tuple[float, float]:
    """‖b‖_A and ‖b‖_D of the coordinates from `start` up to `stop`."""
    size = bend = 0.0
    for i in range(start, stop):
        size += b[i] * b[i]
        bend += roughness[i] * b[i] * b[i]
    return np.sqrt(size), np.sqrt(bend)


@kernel
def shrink(
    v: FloatArray, roughness: FloatArray, start: int, stop: int, t1: float, t2: float, t3: float
) -> None:
    """Replace those coordinates of `v` by the minimiser of ½‖b − v‖² + t₁‖b‖ + t₂‖b‖_D + ½t₃‖b‖².

    That is the map of the second part, then the group soft threshold of the first, then a rescaling.
    """
    if t2 > 0 and norms(v, roughness, start, stop)[0] > t1:
        dual = 0.0
        for i in range(start, stop):
            if roughness[i] > 0:
                dual += v[i] * v[i] / roughness[i]
        # bend = ‖b‖_D solves Σ d v² / (bend + t₂ d)² = 1. The sum's inverse root is concave and nearly
        # linear in it, so Newton's method climbs to the root from zero in a few steps.
        bend = 0.0
        for _ in range(50 if dual > t2 * t2 else 0):
            total = slope = 0.0
            for i in range(start, stop):
                if roughness[i] > 0:
                    reciprocal = 1.0 / (bend + t2 * roughness[i])
                    part = roughness[i] * (v[i] * reciprocal) ** 2
                    total += part
                    slope += part * reciprocal
            step = total * (np.sqrt(total) - 1.0) / slope
            bend += max(step, 0.0)
            if step <= 1e-13 * bend:
                break
        for i in range(start, stop):
            if roughness[i] > 0:
                v[i] *= bend / (bend + t2 * roughness[i])
    size = norms(v, roughness, start, stop)[0]
    kept = (1.0 - t1 / size) / (1.0 + t3) if size > t1 else 0.0
    for i in range(start, stop):
        v[i] *= kept


@kernel
def shrink_each(
    v: FloatArray, roughness: FloatArray, starts: IntArray, t1: FloatArray, t2: FloatArray
) -> None:
    """`shrink` every term. Of a gradient, that leaves the coordinates that break their KKT condition."""
    for j in range(len(t1)):
        shrink(v, roughness, starts[j], starts[j + 1], t1[j], t2[j], 0.0)
