"""Error rates and power where rows come in groups or have weights.

Each design has one column of interest among idle ones, and is simulated with and without its effect.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import plam
from benchmarks.common import SERIAL, parser_for, publish, replicate

COLUMNS = 50
# The oracle knows which column to test, and does so at the level that would let an idle one into 1% of fits.
ORACLE_LEVEL = 0.01 / COLUMNS
# A plain formula is quick, so its test is repeated this many times in each replication.
TESTS = 5
# The replications in which the same rows are also fitted without their groups, for the time that takes.
TIMED = 5

Generator = np.random.Generator
Simulation = Callable[[Generator, float], tuple[pd.DataFrame, dict[str, Any]]]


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


def table(X: np.ndarray, family: str, columns: dict[str, np.ndarray]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The data, and the options with which to fit them."""
    options = {key: key for key in ("groups", "weights") if key in columns}
    name = "poisson" if family == "overdispersed" else family
    return pd.DataFrame(X).add_prefix("x").assign(**columns), {"family": name, **options}


def grouped(
    family: str, groups: int, visits: int, level: float, sd: float, between: bool = False
) -> Simulation:
    """Every other column is one value for each group, as x0 is if `between`."""

    def simulate(rng: Generator, effect: float) -> tuple[pd.DataFrame, dict[str, Any]]:
        codes = np.repeat(np.arange(groups), visits)
        X = rng.normal(size=(len(codes), COLUMNS))
        X[:, 1 - between :: 2] = rng.normal(size=(groups, COLUMNS // 2))[codes]
        eta = level + effect * X[:, 0] + sd * rng.normal(size=groups)[codes]
        return table(X, family, response(rng, family, eta) | {"groups": codes})

    return simulate


def own_trends(rng: Generator, effect: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Forty subjects whose response and columns each drift in their own way over eight visits."""
    codes, visit = np.repeat(np.arange(40), 8), np.tile(np.linspace(-1.5, 1.5, 8), 40)
    X = 0.8 * rng.normal(size=(40, COLUMNS))[codes] * visit[:, None] + 0.6 * rng.normal(size=(320, COLUMNS))
    eta = effect * X[:, 0] + rng.normal(size=40)[codes] + rng.normal(size=40)[codes] * visit
    return table(X, "gaussian", response(rng, "gaussian", eta) | {"groups": codes})


def surveyed(family: str, level: float = 0.0) -> Simulation:
    """400 rows with lognormal weights that say nothing of their noise."""

    def simulate(rng: Generator, effect: float) -> tuple[pd.DataFrame, dict[str, Any]]:
        X, weights = rng.normal(size=(400, COLUMNS)), 1000 * rng.lognormal(0, 0.8, 400)
        return table(X, family, response(rng, family, level + effect * X[:, 0]) | {"weights": weights})

    return simulate


def with_all_cases(family: str) -> Simulation:
    """Of 6,000 rows, all of the 150 or so with an event and 4% of the others."""

    def simulate(rng: Generator, effect: float) -> tuple[pd.DataFrame, dict[str, Any]]:
        X = rng.normal(size=(6000, COLUMNS))
        columns = response(rng, family, effect * X[:, 0] - 3.7)
        is_case = columns.get("event", columns["y"]) > 0
        data, options = table(X, family, columns | {"weights": np.where(is_case, 0.1, 2.5)})
        return data[is_case | (rng.random(6000) < 0.04)], options

    return simulate


def skewed(is_weighted: bool) -> Simulation:
    """400 gamma amounts of shape 0.3, or the means of as many such as an idle column decides."""

    def simulate(rng: Generator, effect: float) -> tuple[pd.DataFrame, dict[str, Any]]:
        X = rng.normal(size=(400, COLUMNS))
        weights = np.ceil(np.exp(X[:, 1])) if is_weighted else np.ones(400)
        y = rng.gamma(0.3 * weights, np.exp(2 + effect * X[:, 0]) / (0.3 * weights))
        return table(X, "gamma", {"y": y, "weights": weights})

    return simulate


def plain(rng: Generator, effect: float) -> tuple[pd.DataFrame, dict[str, Any]]:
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
    Case("subjects with their own trends", own_trends, 0.55),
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


def fit(right: str, data: pd.DataFrame, options: dict[str, Any]) -> tuple[plam.PLAMResults, bool]:
    """The fit, and whether it warned of the groups' own trends."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        left = "Surv(y, event)" if "event" in data else "y"
        # Without candidates every criterion gives the same fit, and this one is the quickest.
        criterion = None if "s(" in right else "ebic"
        results = plam.fit(f"{left} ~ {right}", data, criterion=criterion, **options, **SERIAL)
    return results, any("own trend" in str(each.message) for each in caught)


def findings(results: plam.PLAMResults) -> list[str]:
    return results.terms.query("kind != 'zero' and not proxy").index.tolist()


def once(case: Case, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    rejections = [fit("x0", *case.simulate(rng, 0.0))[0].pvalues["x0"] < 0.05 for _ in range(TESTS)]
    empty, has_warned = fit("s(.)", *case.simulate(rng, 0.0))
    data, options = case.simulate(rng, case.effect)
    started = time.process_time()
    planted = fit("s(.)", data, options)[0]
    figures = {
        "null rejected at 5%": float(np.mean(rejections)),
        "noise: nothing selected": not empty.selected,
        "warned of trends": has_warned,
        "effect found": "x0" in findings(planted),
        "by the oracle": fit("x0", data, options)[0].pvalues["x0"] < ORACLE_LEVEL,
    }
    if "groups" in options and seed < TIMED:
        middle = time.process_time()
        fit("s(.)", data.drop(columns="groups"), {"family": options["family"]})
        figures |= {"time ÷ ungrouped": (middle - started) / (time.process_time() - middle)}
    return figures


def measure(cases: list[Case], options: argparse.Namespace) -> pd.DataFrame:
    rows = []
    for case in cases:
        seeds = range(options.replications)
        runs = pd.DataFrame(
            replicate(partial(once, case), seeds, description=case.name, n_jobs=options.n_jobs)
        )
        figures = {name: run.median() if "time" in name else run.mean() for name, run in runs.items()}
        rows.append({"design": case.name, **figures})
    return pd.DataFrame(rows)


def main() -> None:
    options = parser_for("rows", __doc__, replications=40).parse_args()
    for region, cases in (("groups", GROUPS), ("weights", WEIGHTS)):
        publish(region, partial(measure, cases, options), options, page="groups-and-weights.md")


if __name__ == "__main__":
    main()
