"""The background alone, for two classes: ridge regression on the labels, calibrated on held-out rows.

Among many columns that each differ between the classes, the labels' regression is a regularised linear
discriminant, which is more efficient than the probit (Efron 1975). Its score is pre-validated as Tibshirani
and Efron (2002) do: each row's comes from the other rows, and a logistic regression then weighs it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam.posterior.chain import Effects
from plam.posterior.sampler import LatentModel
from plam.regression import Problem, fit_irls, fixed_transform
from plam.regression.problem import Rows
from plam.terms import Terms


def discriminant_effects(model: LatentModel, problem: Problem, probit: Effects) -> Effects:
    """`probit`, a posterior without terms, with the discriminant for its mean."""
    background, q, family = model.background, model.background.fixed_count, problem.family
    null = fit_irls(problem, np.zeros_like(problem.widths)).eta
    labels = problem.response - family.mean(null)
    rotated = labels @ background.axes
    squares = background.weights @ rotated**2 + max(float(labels @ labels - rotated @ rotated), 0.0)
    scores = background.half_log_determinants - (problem.n - q) / 2 * np.log(squares + 1e-300)
    place = 1 + int(scores[1:].argmax())
    absorbed = 1 - background.weights[place]
    fitted, leverage = background.axes @ (absorbed * rotated), background.axes**2 @ absorbed
    held_out = (fitted - leverage * labels) / (1 - leverage)
    if (spread := float(held_out.std())) < 1e-8:
        return probit

    fixed, targets = problem.matrix[:, :q], family.held_out_response(problem.response, problem.weights)
    rows = Rows(targets, problem.weights, problem.offset, np.column_stack((fixed, held_out / spread)))
    weighing = Problem.of(rows, Terms((), ()), family)
    coef = fixed_transform(rows.fixed) @ fit_irls(weighing, weighing.smallest).coef
    eta = fixed @ coef[:q] + coef[q] / spread * fitted if coef[q] > 0 else null - problem.offset
    mean, deviations = eta @ background.axes, probit.background[1:] - probit.background[0]
    return replace(
        probit, background=np.vstack((mean, mean + deviations)), strength=float(background.strengths[place])
    )
