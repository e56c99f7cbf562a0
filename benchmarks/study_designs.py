"""Rows as studies have them: in groups, with weights, in intervals of follow-up, and in matched sets.

Each design has the column of interest x0 among idle ones, and is simulated with a given effect of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

COLUMNS = 50


class Study(NamedTuple):
    """The data; their formula, with a place for its terms; and the options with which to fit them."""

    data: pd.DataFrame
    formula: str
    options: dict[str, Any]


Generator = np.random.Generator
Simulation = Callable[[Generator, float], Study]


def response(rng: Generator, family: str, eta: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a response around η."""
    n = len(eta)
    if family == "cox":
        times, ends = rng.exponential(np.exp(-eta)), rng.exponential(1.0, n)
        return {"y": np.minimum(times, ends), "event": times <= ends}
    draws = {
        "gaussian": lambda: eta + rng.normal(size=n),
        "huber": lambda: eta + rng.standard_t(3, n),
        "binomial": lambda: 1.0 * (rng.random(n) < expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "overdispersed": lambda: rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)),
        "quasipoisson": lambda: rng.gamma(rng.poisson(np.exp(eta)) * 2.0, 0.5),
        "gamma": lambda: rng.gamma(0.5, 2 * np.exp(eta)),
    }
    return {"y": draws[family]()}


def table(X: np.ndarray, family: str, columns: dict[str, np.ndarray]) -> Study:
    """The names of the `columns` say what they are for."""
    left = "Surv(start, y, event)" if "start" in columns else "Surv(y, event)" if "event" in columns else "y"
    formula = f"{left} ~ {{}}" + " + strata(set)" * ("set" in columns)
    options = {key: key for key in ("groups", "weights") if key in columns}
    name = "poisson" if family == "overdispersed" else family
    return Study(pd.DataFrame(X).add_prefix("x").assign(**columns), formula, {"family": name, **options})


def grouped(
    family: str, groups: int, visits: int, level: float, sd: float, between: bool = False
) -> Simulation:
    """Every other column is one value for each group, as x0 is if `between`."""

    def simulate(rng: Generator, effect: float) -> Study:
        codes = np.repeat(np.arange(groups), visits)
        X = rng.normal(size=(len(codes), COLUMNS))
        X[:, 1 - between :: 2] = rng.normal(size=(groups, COLUMNS // 2))[codes]
        eta = level + effect * X[:, 0] + sd * rng.normal(size=groups)[codes]
        return table(X, family, response(rng, family, eta) | {"groups": codes})

    return simulate


def own_trends(are_modelled: bool) -> Simulation:
    """Forty subjects whose response and columns each drift in their own way over eight visits."""

    def simulate(rng: Generator, effect: float) -> Study:
        codes, visit = np.repeat(np.arange(40), 8), np.tile(np.linspace(-1.5, 1.5, 8), 40)
        X = 0.8 * rng.normal(size=(40, COLUMNS))[codes] * visit[:, None] + 0.6 * rng.normal(
            size=(320, COLUMNS)
        )
        eta = effect * X[:, 0] + rng.normal(size=40)[codes] + rng.normal(size=40)[codes] * visit
        study = table(X, "gaussian", response(rng, "gaussian", eta) | {"groups": codes})
        if not are_modelled:
            return study
        return Study(study.data.assign(who=codes, visit=visit), "y ~ C(who):visit + {}", study.options)

    return simulate


def surveyed(family: str, level: float = 0.0) -> Simulation:
    """400 rows with lognormal weights that say nothing of their noise."""

    def simulate(rng: Generator, effect: float) -> Study:
        X, weights = rng.normal(size=(400, COLUMNS)), 1000 * rng.lognormal(0, 0.8, 400)
        return table(X, family, response(rng, family, level + effect * X[:, 0]) | {"weights": weights})

    return simulate


def with_all_cases(family: str) -> Simulation:
    """Of 6,000 rows, all of the 150 or so with an event and 4% of the others."""

    def simulate(rng: Generator, effect: float) -> Study:
        X = rng.normal(size=(6000, COLUMNS))
        columns = response(rng, family, effect * X[:, 0] - 3.7)
        is_case = columns.get("event", columns["y"]) > 0
        cohort = table(X, family, columns | {"weights": np.where(is_case, 0.1, 2.5)})
        return cohort._replace(data=cohort.data[is_case | (rng.random(6000) < 0.04)])

    return simulate


def skewed(is_weighted: bool) -> Simulation:
    """400 gamma amounts of shape 0.3, or the means of as many such as an idle column decides."""

    def simulate(rng: Generator, effect: float) -> Study:
        X = rng.normal(size=(400, COLUMNS))
        weights = np.ceil(np.exp(X[:, 1])) if is_weighted else np.ones(400)
        y = rng.gamma(0.3 * weights, np.exp(2 + effect * X[:, 0]) / (0.3 * weights))
        return table(X, "gamma", {"y": y, "weights": weights})

    return simulate


def alike(rng: Generator, codes: np.ndarray, shared: float) -> np.ndarray:
    """Columns in which the rows with one code share that part of the variance."""
    own, common = (rng.normal(size=(n, COLUMNS)) for n in (len(codes), codes.max() + 1))
    return np.sqrt(1 - shared) * own + np.sqrt(shared) * common[codes]


def followed(shared: float, frailty: float = 0.0) -> Simulation:
    """150 subjects enter late and have up to four visits. With a `frailty`, events can happen again."""

    def simulate(rng: Generator, effect: float) -> Study:
        codes, visit = np.divmod(np.arange(600), 4)
        X, start = alike(rng, codes, shared), rng.uniform(0, 3, 150)[codes] + visit
        wait = rng.exponential(4 * np.exp(-effect * X[:, 0] - frailty * rng.normal(size=150)[codes]))
        times = {"start": start, "y": start + np.minimum(wait, 1), "event": 1 * (wait < 1)}
        study = table(X, "cox", times | {"groups": codes})
        is_free = study.data.groupby("groups").event.cumsum() == study.data.event
        return study if frailty else study._replace(data=study.data[is_free])

    return simulate


def matched(sets: int, cases: int, controls: int, shared: float) -> Simulation:
    """In each set the cases are those with the highest noisy predictor."""

    def simulate(rng: Generator, effect: float) -> Study:
        X = alike(rng, codes := np.repeat(np.arange(sets), cases + controls), shared)
        ranks = pd.Series(effect * X[:, 0] + rng.gumbel(size=len(X))).groupby(codes).rank().to_numpy()
        return table(X, "binomial", {"y": 1 * (ranks > controls), "set": codes})

    return simulate


def plain(rng: Generator, effect: float) -> Study:
    """400 independent rows with normal noise."""
    X = rng.normal(size=(400, COLUMNS))
    return table(X, "gaussian", response(rng, "gaussian", effect * X[:, 0]))


@dataclass(frozen=True)
class Case:
    """A design, and an effect that the oracle finds in most of its runs but not in all."""

    name: str
    simulate: Simulation
    effect: float


GROUPS = [
    Case("rare events, 100 groups of 4", grouped("binomial", 100, 4, -3, 1), 0.9),
    Case("rare events, 60 groups of 8 that differ widely", grouped("binomial", 60, 8, -4, 2), 0.95),
    Case("the same, an effect between groups", grouped("binomial", 60, 8, -4, 2, True), 2.2),
    Case("common events, 150 pairs", grouped("binomial", 150, 2, 0, 2), 0.9),
    Case("small counts, 60 groups of 5", grouped("poisson", 60, 5, -1, 1), 0.3),
    Case("large counts, an effect between groups", grouped("poisson", 60, 5, 4, 1, True), 0.55),
    Case("overdispersed counts, 60 groups of 5", grouped("overdispersed", 60, 5, 1, 1), 0.28),
    Case("gamma, 60 groups of 5", grouped("gamma", 60, 5, 0, 1), 0.38),
    Case("quasi-Poisson, 60 groups of 5", grouped("quasipoisson", 60, 5, 0, 1), 0.25),
    Case("Huber, 60 groups of 5", grouped("huber", 60, 5, 0, 1), 0.33),
    Case("Cox, 60 groups of 5", grouped("cox", 60, 5, 0, 1), 0.42),
    Case("normal, 8 groups of 30, an effect within", grouped("gaussian", 8, 30, 0, 1), 0.27),
    Case("normal, 8 groups of 30, between", grouped("gaussian", 8, 30, 0, 1, True), 3.0),
    Case("two classes, 8 groups of 30, between", grouped("binomial", 8, 30, 0, 1, True), 3.0),
    Case("counts, 8 groups of 30, between", grouped("poisson", 8, 30, 1, 0.5, True), 1.5),
    Case("Cox, 8 groups of 30, between", grouped("cox", 8, 30, 0, 0.5, True), 1.5),
    Case("subjects with their own trends", own_trends(False), 0.55),
    Case("the same, with a slope for each in the formula", own_trends(True), 0.45),
]
WEIGHTS = [
    Case("case-cohort, Cox", with_all_cases("cox"), 0.45),
    Case("case-control, two classes", with_all_cases("binomial"), 0.45),
    Case("survey, normal", surveyed("gaussian"), 0.28),
    Case("survey, two classes", surveyed("binomial"), 0.6),
    Case("survey, counts", surveyed("poisson"), 0.28),
    Case("survey, gamma", surveyed("gamma"), 0.4),
    Case("gamma of shape 0.3", skewed(False), 0.38),
    Case("means of such amounts, weighted by their number", skewed(True), 0.26),
    Case("for comparison: normal, with equal weights", plain, 0.21),
]
FOLLOW_UP = [
    Case("visits, columns that change", followed(0.5), 0.48),
    Case("visits, columns that stay", followed(1.0), 0.48),
    Case("repeated events", followed(0.5, frailty=0.8), 0.42),
    Case("200 pairs", matched(200, 1, 1, 0.0), 0.5),
    Case("200 pairs, closely matched", matched(200, 1, 1, 0.8), 1.1),
    Case("100 sets of 1 case and 4 controls", matched(100, 1, 4, 0.5), 0.7),
    Case("50 sets of 3 cases and 5 controls", matched(50, 3, 5, 0.5), 0.55),
]
