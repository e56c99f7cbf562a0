"""What each heuristic buys: the benchmarks with one constant switched off or changed, on the same data."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import plam
from benchmarks import common, screening
from benchmarks.designs import DESIGNS
from plam import simulate

# A module under plam, its constant, and the value to try.
Variant = tuple[str, str, Any]

STRUCTURE: list[Variant] = [
    ("screening.iteration", "_PATIENCE", 1),
    ("screening.iteration", "_BATCH", 4),
    ("screening.iteration", "_ANCHORS", 0),
    ("screening.iteration", "_EXPECTED_FALSE", 0.05),
    ("screening.target", "_CLIP", 1e9),
    ("selection.stepwise", "_CONFIRMING_SHARE", 0.0),
    ("regression.search", "_PROPOSALS", 1),
    ("regression.search", "_PAIRED", 2),
    ("selection.criteria", "_BEND", 0.0),
    ("selection.criteria", "_FURTHER", 6.0),
    ("inference.smoothing", "_LEAST_BEND", 1e-6),
]
PREDICTION: list[Variant] = [
    ("selection.predictive", "_RIDGE", 0.0),
    ("selection.predictive", "_KEEP", 300),
    ("selection.predictive", "_STRAY", 1e9),
    ("selection.predictive", "_RATIOS", (30.0,)),
    ("selection.predictive", "_PATIENCE", 1),
    ("selection.held_out", "_SHARES", np.zeros(1)),
]
DATA = ["cardiomyopathy", "riboflavin", "tecator", "gasoline", "la_ozone", "soil_ph", "fred_gdp"]


@contextlib.contextmanager
def changed(variant: Variant | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if variant is not None:
            module, name, value = variant
            stack.enter_context(mock.patch.object(importlib.import_module(f"plam.{module}"), name, value))
        yield


def structure(replications: int, variant: Variant | None) -> dict[str, float]:
    """The share of exact structures in each design, and of screens that keep every active column."""
    runs: dict[str, list[float]] = {}
    fit = functools.partial(plam.fit, "y ~ s(.)", criterion="ebic", **common.SERIAL)
    with changed(variant):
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


def prediction(variant: Variant | None) -> dict[str, float]:
    """Minus the logarithm of the held-out error of `criterion="cv"` on each data set."""
    errors = {}
    with changed(variant):
        for name in DATA:
            data = common.read_data(name).dropna()
            y, X, folds = data.iloc[:, 0], data.iloc[:, 1:], np.arange(len(data)) % 5
            squares = [
                (plam.fit(y[rows], X[rows], criterion="cv", **common.SERIAL).predict(X[~rows]) - y[~rows])
                ** 2
                for rows in (folds != fold for fold in range(5))
            ]
            errors[name] = -np.log(pd.concat(squares).mean())
    return errors


def changes(
    measure: Callable[[Variant | None], dict[str, float]], variants: list[Variant], n_jobs: int | None
) -> pd.DataFrame:
    """For each variant, the mean change in the measures, and the one that suffers most."""
    runs = pd.DataFrame(common.replicate(measure, [None, *variants], description="constants", n_jobs=n_jobs))
    change = (runs - runs.iloc[0]).iloc[1:].reset_index(drop=True)
    return pd.DataFrame(
        {
            "constant": [f"`{module}.{name}`" for module, name, _ in variants],
            "set to": [f"{np.ravel(value)[0]:g}" for _, _, value in variants],
            "mean change": change.mean(axis=1),
            "worst change": change.min(axis=1),
            "in": change.idxmin(axis=1).where(change.min(axis=1) < 0),
        }
    )


def main() -> None:
    """Run both sets of variants and print their tables."""
    options = common.parser_for("constants", __doc__, replications=30, writes=False).parse_args()
    for study in ((functools.partial(structure, options.replications), STRUCTURE), (prediction, PREDICTION)):
        print(common.markdown_table(changes(*study, options.n_jobs), "+.3f"), end="\n\n")


if __name__ == "__main__":
    main()
