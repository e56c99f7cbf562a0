"""What each heuristic buys: the benchmarks with one constant switched off or changed, on the same data."""

import contextlib
import functools
import importlib
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import plam
from benchmarks import common, planted, screening
from benchmarks.designs import DESIGNS
from plam import simulate

# A module under plam, its constant, and the value to try.
Variant = tuple[str, str, Any]

SEARCH: list[Variant] = [
    ("screening.iteration", "_PATIENCE", 1),
    ("screening.iteration", "_BATCH", 4),
    ("screening.iteration", "_ANCHORS", 0),
    ("screening.iteration", "_EXPECTED_FALSE", 0.05),
    ("screening.target", "OUTLYING_IN_SCREEN", 3.0),
    ("selection.stepwise", "_CONFIRMING_SHARE", 0.0),
    ("regression.search", "_PROPOSALS", 1),
    ("regression.search", "_PAIRED", 2),
    ("selection.criteria", "_BEND", 0.0),
    ("selection.criteria", "_FURTHER", 6.0),
    ("inference.smoothing", "_LEAST_KEPT", 1e-6),
]
POSTERIOR: list[Variant] = [
    ("selection.warm_up", "_KNOWN_SHARE", 0.0),
    ("posterior.priors", "_TEMPERING", 1.0),
    ("posterior.priors", "_SIZE_SPREAD", 100.0),
    ("posterior.rivals", "_MOST_NEWCOMER_ODDS", 1.0),
    ("posterior.signals", "_NEAR_COPY", 2.0),
]
AVERAGE: list[Variant] = [
    ("selection.stack", "_HELD_OUT_EVIDENCE", np.inf),
    ("selection.stack", "_REFIT_ODDS", 1.0),
    ("selection.stack", "GROSS", 1e9),
    ("stacking.mixing", "_TEMPERING", 1.0),
    ("selection.proxy_pool", "_LEAST_CURVED", 2.0),
]
PREDICTIVE: list[Variant] = [
    ("selection.predictive", "_RIDGE", 0.0),
    ("selection.predictive", "_KEEP", 300),
    ("selection.predictive", "_STRAY", 1e9),
    ("selection.predictive", "_RATIOS", (30.0,)),
    ("selection.predictive", "_PATIENCE", 1),
    ("selection.held_out", "_SHARES", np.zeros(1)),
]
DATA = ["cardiomyopathy", "riboflavin", "tecator", "gasoline", "la_ozone", "soil_ph", "fred_gdp"]
HARD_DESIGNS = ["20 lines", "no marginal signal", "blocks of near-copies", "very few rows", "noise"]
PLANTED = ["riboflavin", "prostate_singh"]


@contextlib.contextmanager
def changed(variant: Variant | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if variant is not None:
            module, name, value = variant
            stack.enter_context(mock.patch.object(importlib.import_module(f"plam.{module}"), name, value))
        yield


def search(replications: int, seed: int) -> dict[str, float]:
    """The share of exact structures in each design, and of screens that keep every active column."""
    runs: dict[str, list[float]] = {}
    fit = functools.partial(plam.fit, "y ~ s(.)", criterion="ebic", random_state=seed, **common.SERIAL)
    for replication in range(replications):
        generator = np.random.default_rng([14, replication])
        for name, design in DESIGNS.items():
            if design.n * design.p <= 400_000:
                data, _, linear, nonlinear = design.draw(generator)
                runs.setdefault(name, []).append(common.is_exact(fit(data), linear, nonlinear))
        data, truth = simulate.example4(sigma=0.5, shuffle=True, random_state=generator)
        runs.setdefault("Example 4", []).append(common.is_exact(fit(data), truth.linear, truth.nonlinear))
        data["y"] = generator.random(len(data)) < 1 / (1 + np.exp(-truth.mean + truth.mean.median()))
        runs.setdefault("two classes", []).append("X1" in fit(data, family="binomial").nonlinear_terms)
        for name, (draw, _) in list(screening.DESIGNS.items())[1::3]:
            data, truth = draw(shuffle=True, random_state=generator)
            screened = plam.screen("y ~ s(.)", data, method="iterative", **common.SERIAL)
            runs.setdefault(f"screen, {name}", []).append(simulate.screening_criteria(screened, truth).S)
    return {name: float(np.mean(values)) for name, values in runs.items()}


def posterior(replications: int, seed: int) -> dict[str, float]:
    """The default fit's share of exact structures, and of planted columns in a sure set, less wrong sets."""
    runs: dict[str, list[float]] = {}
    fit = functools.partial(plam.fit, random_state=seed, **common.SERIAL)
    for replication in range(replications):
        generator = np.random.default_rng([17, replication])
        for name in HARD_DESIGNS:
            data, _, linear, nonlinear = DESIGNS[name].draw(generator)
            runs.setdefault(name, []).append(common.is_exact(fit("y ~ s(.)", data), linear, nonlinear))
        for name in PLANTED:
            y, _, true = planted.plant(X := planted.columns_of(name), planted.DESIGNS[name][1], generator)
            found = planted.judged(fit(y, X), true)
            runs.setdefault(name, []).append(
                (found["true columns covered"] + found["right"] - found["sets"]) / 5
            )
    return {name: float(np.mean(values)) for name, values in runs.items()}


def prediction(criterion: str, replications: int, seed: int) -> dict[str, float]:
    """Minus the logarithm of the held-out error on each data set, in up to five folds."""
    errors: dict[str, float] = {}
    predictors = {"": False, ", averaged": True} if criterion == "posterior" else {"": False}
    for name in DATA:
        data = common.read_data(name).dropna()
        y, X, folds = data.iloc[:, 0], data.iloc[:, 1:], np.arange(len(data)) % 5
        for rows in (folds != fold for fold in range(min(replications, 5))):
            results = plam.fit(y[rows], X[rows], criterion=criterion, random_state=seed, **common.SERIAL)
            for suffix, average in predictors.items():
                squares = np.sum((results.predict(X[~rows], average=average) - y[~rows]) ** 2)
                errors[name + suffix] = errors.get(name + suffix, 0.0) + squares
    return {name: -np.log(value) for name, value in errors.items()}


STUDIES = {
    "search": (search, SEARCH),
    "posterior": (posterior, POSTERIOR),
    "average": (functools.partial(prediction, "posterior"), AVERAGE),
    "cv": (functools.partial(prediction, "cv"), PREDICTIVE),
}


def measured(
    measure: Callable[[int], dict[str, float]], case: tuple[Variant | None, int]
) -> dict[str, float]:
    """The measures under one variant and with one seed for the fits, and the processor's seconds."""
    started = time.process_time()
    with changed(case[0]):
        return measure(case[1]) | {"seconds": time.process_time() - started}


def changes(study: str, replications: int, n_jobs: int | None) -> pd.DataFrame:
    """For each variant, the mean change in the measures, and the one that suffers most.

    The first row changes only the fits' seed, and so shows what is noise.
    """
    measure, variants = STUDIES[study]
    once = functools.partial(measured, functools.partial(measure, replications))
    cases = [(None, 0), (None, 1), *((variant, 0) for variant in variants)]
    runs = pd.DataFrame(common.replicate(once, cases, description=study, n_jobs=n_jobs))
    seconds = runs.pop("seconds").to_numpy()
    change = (runs - runs.iloc[0]).iloc[1:].reset_index(drop=True)
    return pd.DataFrame(
        {
            "constant": ["the seed", *(f"`{module}.{name}`" for module, name, _ in variants)],
            "set to": ["1", *(f"{np.ravel(value)[0]:g}" for _, _, value in variants)],
            "mean change": change.mean(axis=1),
            "worst change": change.min(axis=1),
            "in": change.idxmin(axis=1).where(change.min(axis=1) < 0),
            "time": seconds[1:] / seconds[1] - 1,
        }
    )


def main() -> None:
    """Run the studies that are asked for, and print their tables."""
    parser = common.parser_for("constants", __doc__, replications=30, writes=False)
    parser.add_argument("--only", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    options = parser.parse_args()
    for study in options.only:
        print(common.markdown_table(changes(study, options.replications, options.n_jobs), "+.3f"), end="\n\n")


if __name__ == "__main__":
    main()
