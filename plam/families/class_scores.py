"""K classes as K − 1 linear predictors, in coordinates that favour no class.

Each class has a *score*, and its probability is proportional to the score's exponential. Only differences
matter, so the scores add up to zero. The classes are then the corners of a regular simplex with edges of
length 1, and the log odds of any two is the part of η along their edge (Zhang and Liu 2014). Relabelling the
classes only turns η, which a round prior or penalty does not notice.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import helmert

from plam._typing import FloatArray

# The normal distribution with this sd is within 0.01 of the logistic everywhere (Haley 1952).
LOGISTIC_SD = 1.702


@cache
def corners(count: int) -> FloatArray:
    """Shape (classes, classes − 1): what η is multiplied by for each class's score."""
    return np.ascontiguousarray(helmert(count).T / -np.sqrt(2))


def class_scores(eta: FloatArray) -> FloatArray:
    """Along the last axis."""
    return eta @ corners(eta.shape[-1] + 1).T


def from_class_scores(scores: FloatArray) -> FloatArray:
    """The η that has these scores, up to a constant for each row. They may be log probabilities."""
    return 2 * scores @ corners(scores.shape[-1])


def log_shares(eta: FloatArray) -> FloatArray:
    """The classes' log probabilities, along the last axis."""
    scores = class_scores(eta)
    scores -= scores.max(axis=-1, keepdims=True)
    return scores - np.log(np.exp(scores).sum(axis=-1, keepdims=True))
