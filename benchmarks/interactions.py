"""Whether pairs are found, and their held-out error and time beside LightGBM and InterpretML's EBM."""

import functools
import importlib.util
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import xlogy

import plam
from benchmarks import common

FAMILY_OF = {"la_ozone": "gaussian", "bikeshare": "poisson", "ames": "gaussian"}
# From so many rows on, one fold is held out in place of five, since an EBM then takes minutes.
MANY_ROWS = 1000
PEERS = "lightgbm", "interpret"

Predictor = Callable[[pd.DataFrame], np.ndarray]


def friedman(X: np.ndarray) -> np.ndarray:
    """The first function of Friedman (1991)."""
    return 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]


def simulated_once(replication: int) -> dict[str, float]:
    generator = np.random.default_rng([16, replication])
    X, new = generator.random((400, 500)), generator.random((1000, 500))
    results = plam.fit(friedman(X) + generator.normal(size=400), X, interactions=True, **common.SERIAL)
    short, averaged = (results.predict(new, average=each) - friedman(new) for each in (False, True))
    data, truth = plam.simulate.example4(200, 1000, sigma=0.5, shuffle=True, random_state=generator)
    additive = plam.fit("y ~ s(.)", data, interactions=True, **common.SERIAL)
    return {
        "Friedman's first function, 400 × 500, σ = 1: the true pair alone": results.interaction_terms
        == [(0, 1)],
        "the same: squared error against the true mean on new rows": np.mean(short**2),
        "the same with `average=True`": np.mean(averaged**2),
        "Example 4, 200 × 1,000, σ = 0.5: a false pair": bool(additive.interaction_terms),
        "the same: exact structure": common.is_exact(additive, truth.linear, truth.nonlinear),
    }


def _plam(y: pd.Series, X: pd.DataFrame, family: str, interactions: bool) -> dict[str, Predictor]:
    results = plam.fit(y, X, family=family, interactions=interactions, **common.SERIAL)
    name = "`interactions=True`" if interactions else "default"
    return {name: results.predict, f"{name}, averaged": functools.partial(results.predict, average=True)}


def _lightgbm(y: pd.Series, X: pd.DataFrame, family: str) -> dict[str, Predictor]:
    """The number of trees is chosen by five folds."""
    import lightgbm

    objective = {"gaussian": "l2", "poisson": "poisson"}[family]
    settings = {"objective": objective, "learning_rate": 0.05, "num_threads": 1, "verbose": -1}
    data, stop = lightgbm.Dataset(X, y, free_raw_data=False), lightgbm.early_stopping(50, verbose=False)
    history = lightgbm.cv(settings, data, 3000, stratified=False, callbacks=[stop])
    return {"LightGBM": lightgbm.train(settings, data, len(next(iter(history.values())))).predict}


def _ebm(y: pd.Series, X: pd.DataFrame, family: str) -> dict[str, Predictor]:
    from interpret.glassbox import ExplainableBoostingRegressor

    objective = {"gaussian": "rmse", "poisson": "poisson_deviance"}[family]
    return {"EBM": ExplainableBoostingRegressor(objective=objective, n_jobs=1).fit(X, y).predict}


FITTERS = {
    "default": functools.partial(_plam, interactions=False),
    "interactions": functools.partial(_plam, interactions=True),
    "LightGBM": _lightgbm,
    "EBM": _ebm,
}


def deviance(y: np.ndarray, mean: np.ndarray | float, family: str) -> float:
    return float(np.sum((y - mean) ** 2 if family == "gaussian" else 2 * (xlogy(y, y / mean) - y + mean)))


def real_once(case: tuple[str, str, int]) -> list[dict[str, object]]:
    """One method on one fold. Held-out rows with a level that training lacks are left out for all."""
    name, fitter, fold = case
    data, family = common.read_data(name).dropna(), FAMILY_OF[name]
    factors = data.select_dtypes(exclude="number").columns
    is_held = np.arange(len(data)) % 5 == fold
    training = data[~is_held].astype(dict.fromkeys(factors, "category"))
    is_known = np.all([data[label].isin(training[label]) for label in factors], axis=0)
    held = data[is_held & is_known].astype(training.dtypes)
    started = time.process_time()
    predictors = FITTERS[fitter](training.iloc[:, 0], training.iloc[:, 1:], family)
    seconds, y = time.process_time() - started, held.iloc[:, 0].to_numpy()
    return [
        {
            "data": name,
            "method": method,
            "deviance": deviance(y, np.asarray(predict(held.iloc[:, 1:])), family),
            "null": deviance(y, data.iloc[:, 0].mean(), family),
            "seconds": seconds,
        }
        for method, predict in predictors.items()
    ]


def real_table(n_jobs: int | None) -> pd.DataFrame:
    cases = [
        (name, fitter, fold)
        for fitter in FITTERS
        for name in FAMILY_OF
        for fold in range(1 if len(common.read_data(name)) > MANY_ROWS else 5)
    ]
    runs = common.replicate(real_once, cases, description="interactions", n_jobs=n_jobs)
    means = (
        pd.DataFrame([row for rows in runs for row in rows]).groupby(["method", "data"], sort=False).mean()
    )
    cells = (means.deviance / means.null).map("{:.3f}".format) + means.seconds.map(" ({:.1f} s)".format)
    return cells.unstack(sort=False).reset_index()


def main() -> None:
    """Run both studies and publish their tables."""
    options = common.parser_for("interactions", __doc__, replications=60).parse_args()
    if not all(map(importlib.util.find_spec, PEERS)):
        raise SystemExit("The peers are missing. Run: pip install lightgbm interpret-core")
    common.publish("pairs", functools.partial(common.means_of, simulated_once, options), options, ".3f")
    del options.replications
    common.publish("boosting", functools.partial(real_table, options.n_jobs), options)


if __name__ == "__main__":
    main()
