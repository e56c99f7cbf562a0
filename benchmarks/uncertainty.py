"""Measure whether bands, p-values and errors are honest, and how the other families hold up."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

import plam
from benchmarks import common
from plam import simulate

Measures = dict[str, float]

fit = functools.partial(plam.fit, "y ~ s(.)", **common.SERIAL)


def pure_noise(rng: np.random.Generator) -> pd.DataFrame:
    return simulate.example1(n=60, p=2000, c=0, random_state=rng).data


def bands(rng: np.random.Generator) -> Measures:
    """Example 4, n = 400, σ = 0.5"""
    data, truth = simulate.example4(n=400, sigma=0.5, shuffle=True, random_state=rng)
    band = fit(data).get_prediction().summary_frame()
    return {
        "rows whose 95% band covers the true mean": truth.mean.between(
            band.mean_ci_lower, band.mean_ci_upper
        ).mean()
    }


def noise(rng: np.random.Generator) -> Measures:
    """Pure noise, 60 × 2,000"""
    results = fit(pure_noise(rng))
    return {
        "`split_test()` makes a false discovery at 0.05": (results.split_test().pvalue <= 0.05).any(),
        "full LOOCV error ÷ variance": results.loocv().relative_error,
    }


def power(rng: np.random.Generator) -> Measures:
    """Example 4, n = 400, σ = 0.2"""
    data, truth = simulate.example4(n=400, sigma=0.2, shuffle=True, random_state=rng)
    passed = fit(data).split_test() <= 0.05
    effects, curves = set(passed.index[passed.pvalue]), set(passed.index[passed.pvalue_nonlinear])
    return {
        "`split_test()` finds all five terms": effects >= set(truth.active),
        "`split_test()` finds both curves": curves >= set(truth.nonlinear),
        "`split_test()` claims a false term or curve": bool(
            effects - set(truth.active) or curves - set(truth.nonlinear)
        ),
    }


def huber(rng: np.random.Generator) -> Measures:
    """Example 4, n = 400, 0.2 t(1) noise"""
    data, truth = simulate.example4(n=400, sigma=0.2, error="t1", shuffle=True, random_state=rng)
    return {
        f'exact structure with `family="{family}"`': common.is_exact(
            fit(data, family=family), truth.linear, truth.nonlinear
        )
        for family in ("huber", "gaussian")
    }


def counts(rng: np.random.Generator) -> Measures:
    """Counts with variance μ + μ² / 2, 400 × 1,000"""
    data = simulate.example4(n=400, shuffle=True, random_state=rng).data
    mean = np.exp(1.5 + np.sin(2 * np.pi * data.X1) + 1.5 * data.X10)
    data["y"] = rng.negative_binomial(2, 2 / (2 + mean))
    selected, active = set(fit(data, family="poisson").selected), {"X1", "X10"}
    return {
        "noise terms selected": len(selected - active),
        "true terms selected, of 2": len(selected & active),
    }


STUDIES: dict[str, Callable[[np.random.Generator], Measures]] = {
    study.__name__: study for study in (bands, noise, power, huber, counts)
}


def measure(name: str, replications: int, n_jobs: int | None) -> pd.DataFrame:
    """The mean of each of a study's measures over the replications, with its standard error."""
    study = STUDIES[name]
    generators = np.random.default_rng([0, list(STUDIES).index(name)]).spawn(replications)
    runs = pd.DataFrame(common.replicate(study, generators, description=name, n_jobs=n_jobs), dtype=float)
    columns = {
        "design": study.__doc__,
        "measure": runs.columns,
        "mean": runs.mean(),
        "standard error": runs.sem(),
    }
    return pd.DataFrame(columns)


def main() -> None:
    """Run the studies and print their table. A run of them all is also written into the page."""
    parser = common.parser_for("uncertainty", __doc__, replications=20)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), help="print only these; default: all")
    options = parser.parse_args()
    options.no_write |= bool(options.studies)
    tables = (measure(name, options.replications, options.n_jobs) for name in options.studies or STUDIES)
    common.publish("uncertainty", lambda: pd.concat(tables), options, ".3f")


if __name__ == "__main__":
    main()
