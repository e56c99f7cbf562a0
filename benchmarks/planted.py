"""Whether the signals are right, and as sure as they say, when a truth is planted on real columns."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import plam
from benchmarks import common

# The columns of a real set, and the R² of the planted response. The priors were chosen on the first three.
DESIGNS: dict[str, tuple[Callable[[pd.DataFrame], pd.DataFrame], float]] = {
    "riboflavin": (lambda data: data.iloc[:, 1:], 0.9),
    "rat_eye_18975": (lambda data: data.iloc[:, 1::4], 0.8),
    "mice_bmi": (lambda data: data.select_dtypes("number").iloc[:600, 1:4001], 0.4),
    "prostate_singh": (lambda data: data.iloc[:, 1:], 0.8),
    "nki_vijver": (lambda data: data.dropna(axis=1).iloc[:, 2:], 0.5),
    "wheat": (lambda data: data.iloc[:, 1:], 0.3),
}
# For the other families: the columns, taken in turn, and for each family the sd of the planted linear
# predictor.
OTHER_COLUMNS, SPREADS = ("mice_bmi", "nki_vijver"), {"binomial": 2.0, "poisson": 0.7, "cox": 1.0}
PAGE = "fine-mapping.md"
BANDS = [0.1, 0.3, 0.5, 0.7, 0.9, 1.0]
_CURVES = (np.square, lambda u: np.sin(2 * u), np.abs)


def columns_of(name: str) -> pd.DataFrame:
    columns = DESIGNS[name][0](common.read_data(name)).select_dtypes("number")
    columns = columns.loc[:, columns.std() > 0]
    return pd.DataFrame(((columns - columns.mean()) / columns.std()).to_numpy(), columns=columns.columns)


def plant(
    X: pd.DataFrame, r2: float, generator: np.random.Generator
) -> tuple[pd.Series, pd.Series, list[str]]:
    """The response, its mean, and the true columns: three lines, then two curves."""
    true = X.columns[generator.choice(X.shape[1], 5, replace=False)].tolist()
    mean = pd.Series(0.0, X.index)
    for number, label in enumerate(true):
        effect, values = X[label], np.unique(X[label])
        if number >= 3 and len(values) == 3:
            effect = 1.0 * (effect == values[1])
        elif number >= 3 and len(values) > 3:
            effect = _CURVES[generator.integers(3)](effect.clip(-2.5, 2.5))
        mean += (
            (effect - effect.mean()) / effect.std() * generator.uniform(0.6, 1.4) * generator.choice([-1, 1])
        )
    return mean + generator.normal(0, mean.std() * np.sqrt(1 / r2 - 1), len(X)), mean, true


def response_of(family: str, eta: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A class, a count with a mean of about two, or a time of which about a third are censored."""
    if family == "binomial":
        return generator.binomial(1, expit(eta))
    if family == "poisson":
        return generator.poisson(np.exp(0.5 + eta))
    times, limits = generator.exponential(np.exp(-eta)), generator.exponential(2.0, len(eta))
    return np.column_stack((np.minimum(times, limits), times <= limits))


def run_once(case: tuple[str, int]) -> dict[str, object]:
    """One planted truth, and what the default fit makes of it."""
    name, replication = case
    X = columns_of(name)
    y, mean, true = plant(
        X, DESIGNS[name][1], np.random.default_rng([15, list(DESIGNS).index(name), replication])
    )
    results = plam.fit(y, X, **common.SERIAL)
    error = np.mean((results.predict(average=True) - mean) ** 2) / mean.var()
    return {"columns": name} | judged(results, true) | {"error, averaged": error}


def run_family(case: tuple[str, int]) -> dict[str, object]:
    """The same for a response that is not normal."""
    family, replication = case
    X = columns_of(OTHER_COLUMNS[replication % len(OTHER_COLUMNS)])
    generator = np.random.default_rng([16, list(SPREADS).index(family), replication])
    _, mean, true = plant(X, 0.5, generator)
    y = response_of(family, SPREADS[family] * (mean / mean.std()).to_numpy(), generator)
    return {"family": family} | judged(plam.fit(y, X, family=family, **common.SERIAL), true)


def judged(results: plam.PLAMResults, true: list[str]) -> dict[str, object]:
    """The sets with probability 0.9 or more, and every claim with whether it came true."""
    signals, included = results.signals, results.probabilities.included
    included, sure = included[included > BANDS[0]], signals.members[signals.probability >= 0.9].tolist()
    holds = [not set(members).isdisjoint(true) for members in signals.members]
    return {
        "sets": len(sure),
        "right": sum(not set(members).isdisjoint(true) for members in sure),
        "sizes": [len(members) for members in sure],
        "true columns covered": len(set(true) & set().union(*sure)),
        "claims": pd.DataFrame(
            {
                "of": ["column"] * len(included) + ["signal"] * len(signals),
                "probability": [*included, *signals.probability],
                "true": [*included.index.isin(true), *holds],
            }
        ),
    }


def recovery(runs: pd.DataFrame) -> pd.DataFrame:
    """For each design, which the first column names: the means over its runs."""
    by_design = runs.groupby(runs.columns[0], sort=False)
    table = by_design[runs.select_dtypes("number").columns].mean()
    table["right"] /= table["sets"]
    table.insert(2, "median size", by_design.sizes.sum().map(np.median))
    return table.reset_index()


def calibration(runs: pd.DataFrame) -> pd.DataFrame:
    """Probabilities against frequencies, over all designs."""
    claims = pd.concat(runs.claims.tolist()).astype({"true": float})
    claims["band"] = pd.cut(claims.probability, BANDS)
    summaries = {
        "claims": ("true", "size"),
        "mean probability": ("probability", "mean"),
        "true": ("true", "mean"),
    }
    return claims.groupby(["of", "band"], observed=True).agg(**summaries).reset_index()


def main() -> None:
    """Run the replications and publish the tables."""
    parser = common.parser_for("planted", __doc__, replications=20)
    parts = {"planted": (run_once, DESIGNS), "families": (run_family, SPREADS)}
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args()

    @functools.cache
    def runs(part: str) -> pd.DataFrame:
        once, names = parts[part]
        cases = [(name, replication) for name in names for replication in range(options.replications)]
        return pd.DataFrame(common.replicate(once, cases, description=part, n_jobs=options.n_jobs))

    for part in options.only:
        common.publish(part, lambda part=part: recovery(runs(part)), options, page=PAGE)
        common.publish(f"{part}-calibration", lambda part=part: calibration(runs(part)), options, page=PAGE)


if __name__ == "__main__":
    main()
