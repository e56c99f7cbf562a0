"""What added lines take from the residuals, against refits by least squares."""

import numpy as np
from numpy.testing import assert_allclose

from plam.regression.gains import line_gains, pair_gains, unit_directions, unit_scales


def residuals(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values, rcond=1e-10)[0]


def test_gains_are_the_falls_in_the_sum_of_squares_even_for_copies_and_columns_of_the_model():
    generator = np.random.default_rng(0)
    model, added, y = (
        generator.normal(size=(30, 3)),
        generator.normal(size=(30, 5)),
        generator.normal(size=30),
    )
    added[:, 3], added[:, 4] = -added[:, 0], model @ [1, 2, 3]
    added /= np.linalg.norm(added, axis=0)

    def fall(*chosen):
        return np.sum(residuals(y, model) ** 2) - np.sum(residuals(y, np.c_[model, added[:, chosen]]) ** 2)

    rest = residuals(added, model)
    score, left = y @ rest, np.sum(rest**2, axis=0)
    scales = unit_scales(left)
    assert_allclose(line_gains(score, left), [fall(j) for j in range(5)], atol=1e-10)
    expected = [[fall(i, j) for j in range(5)] for i in range(5)]
    assert_allclose(pair_gains(score, left, score * scales, rest.T @ rest * scales), expected, atol=1e-10)
    scores = score @ unit_directions(rest.T @ rest, 5.0)
    assert len(scores) == 3
    assert_allclose(scores @ scores, fall(*range(5)))
