"""Whether the answers hold when rows are not independent, equal and well behaved."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import plam
from benchmarks import common

Measures = dict[str, float]


def fit(data: pd.DataFrame, **options: object) -> plam.PLAMResults:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", plam.PlamWarning)
        return plam.fit("y ~ s(.)", data, **options, **common.SERIAL)


def frame(X: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("x")


def women(rng: Generator, criterion: str) -> Measures:
    """Taxa of 40 women, 761 samples, `groups=`"""
    data = common.read_data("pregnancy_digiulio").drop(columns=["weeks", "preterm", "reads"])
    codes = pd.factorize(data.subject)[0]
    own = rng.normal(size=40)[codes]
    responses = {
        "one value a woman": (own, "gaussian"),
        "one class a woman": (own > 0, "binomial"),
        "her value plus noise": (own + 0.5 * rng.normal(size=len(own)), "gaussian"),
        "classes with her own odds": (rng.random(len(own)) < expit(1.5 * own), "binomial"),
    }
    return {
        f"empty, {name}": not fit(
            data.assign(y=y), family=family, groups="subject", criterion=criterion
        ).selected
        for name, (y, family) in responses.items()
    }


def subjects(rng: Generator, criterion: str) -> Measures:
    """60 subjects, 6 rows each, 300 columns, `groups=`"""
    codes = np.repeat(np.arange(60), 6)
    X = rng.normal(size=(60, 300))[codes]
    X[:, 1::2] += rng.normal(size=(360, 150))
    y = X[:, 0] + 0.4 * X[:, 1] + rng.normal(size=60)[codes] + rng.normal(size=360)
    selected = set(fit(frame(X).assign(y=y), groups=codes, criterion=criterion).selected)
    return {
        "the effect between subjects is found": "x0" in selected,
        "the effect within them is found": "x1" in selected,
        "nothing else is": selected <= {"x0", "x1"},
    }


def skewed(rng: Generator, criterion: str) -> Measures:
    """Lognormal noise"""
    rare = frame(1.0 * (rng.random((300, 1000)) < 0.02)).assign(y=rng.lognormal(0, 1.2, 300))
    long = frame(rng.lognormal(0, 1.5, (200, 500))).assign(y=rng.lognormal(size=200))
    return {
        "empty, columns with 2% ones": not fit(rare, criterion=criterion).selected,
        'the same with `"huber"`': not fit(rare, family="huber", criterion=criterion).selected,
        "empty, lognormal columns": not fit(long, criterion=criterion).selected,
    }


def fan(rng: Generator, criterion: str) -> Measures:
    """A line whose noise grows tenfold along it, 200 × 100"""
    data = frame(rng.random((200, 100)))
    mean = 4 * data.x0
    results = fit(data.assign(y=mean + (0.15 + 1.35 * data.x0) * rng.normal(size=200)), criterion=criterion)
    band = results.get_prediction().summary_frame()
    return {
        "the line alone is selected": common.is_exact(results, ["x0"], []),
        "95% band covers the noisiest fifth": mean.between(band.mean_ci_lower, band.mean_ci_upper)[
            data.x0 > 0.8
        ].mean(),
    }


def weights(rng: Generator, criterion: str) -> Measures:
    """Two columns act among 200, 400 rows"""
    data = frame(rng.normal(size=(400, 200)))
    eta = data.x0 - data.x1
    events, mean = rng.random(400) < expit(1.3 * eta - 2), expit(0.6 * eta)
    cases = {
        "overdispersed proportions": (
            rng.binomial(50, rng.beta(19 * mean, 19 * (1 - mean))) / 50,
            np.full(400, 50),
            "binomial",
        ),
        "class weights": (events, np.where(events, 1 / events.mean(), 1 / (1 - events.mean())), "binomial"),
        "survey weights": (events, 1000 * rng.lognormal(0, 0.6, 400), "binomial"),
        "counts with small weights": (
            rng.poisson(np.exp(eta / 2)),
            rng.uniform(0.001, 0.003, 400),
            "poisson",
        ),
        "very strong effects on counts": (rng.poisson(np.exp(2 * eta)), None, "poisson"),
    }
    return {
        f"exact, {name}": set(fit(data.assign(y=y), weights=w, family=family, criterion=criterion).selected)
        == {"x0", "x1"}
        for name, (y, w, family) in cases.items()
    }


STUDIES: list[Callable[[Generator, str], Measures]] = [women, subjects, skewed, fan, weights]


def run_once(replication: int) -> pd.DataFrame:
    """Every study once, under both criteria on the same data."""
    columns = {
        heading: {
            (study.__doc__, name): float(value)
            for number, study in enumerate(STUDIES)
            for name, value in study(np.random.default_rng([16, number, replication]), criterion).items()
        }
        for heading, criterion in (("default", "posterior"), ('`"ebic"`', "ebic"))
    }
    return pd.DataFrame(columns).rename_axis(["design", "share of runs"])


def main() -> None:
    """Run the studies and publish their table."""
    options = common.parser_for("robustness", __doc__, replications=20).parse_args()

    def build() -> pd.DataFrame:
        runs = common.replicate(
            run_once, range(options.replications), description="robustness", n_jobs=options.n_jobs
        )
        return pd.concat(runs).groupby(level=[0, 1], sort=False).mean().reset_index()

    common.publish("robustness", build, options)


if __name__ == "__main__":
    main()
