"""Fits of a given structure and the search among structures, shared by screening and selection."""

from plam.regression.irls import Fit, fit_irls
from plam.regression.problem import Problem, fixed_transform

__all__ = ["Fit", "Problem", "fit_irls", "fixed_transform"]
