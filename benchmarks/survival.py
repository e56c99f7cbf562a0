"""Cox's model on simulated and real data, beside glmnet and mgcv in R; and the screen for several classes."""

import functools

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import plam
from benchmarks import common
from benchmarks.prediction import peer_predictions
from plam.sklearn import Screener

PAGE = "measurements-designs.md"
SETS = ("dlbcl_rosenwald", "nki_vijver", "gbsg2", "pbc")
FORMULA = "Surv(time, event) ~ s(.)"
CENSORED = 0.3


def _censored(X: pd.DataFrame, log_hazard: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
    """X with exponential times, of which independent exponential ones censor the stated share."""
    times, waits = generator.exponential(np.exp(-log_hazard)), generator.exponential(size=len(X))
    waits *= np.exp(brentq(lambda shift: np.mean(waits * np.exp(shift) < times) - CENSORED, -50, 50))
    return X.assign(time=np.minimum(times, waits), event=times <= waits)


def simulated_once(replication: int) -> dict[str, float]:
    generator = np.random.default_rng([17, replication])
    data, truth = plam.simulate.example4(1000, 1000, shuffle=True, random_state=generator)
    results, noise = (
        plam.fit(FORMULA, _censored(data.drop(columns="y"), log_hazard, generator), **common.SERIAL)
        for log_hazard in (np.asarray(truth.mean), np.zeros(len(data)))
    )
    return {
        "Example 4 on the log hazard: exact structure": common.is_exact(
            results, truth.linear, truth.nonlinear
        ),
        "pure noise: nothing selected": not noise.selected,
    }


def concordance(data: pd.DataFrame, risk: np.ndarray) -> float:
    """Harrell's, as the mean over the five folds."""
    time, event, fold = data.time.to_numpy(), data.event.to_numpy(bool), np.arange(len(data)) % 5
    is_earlier = (time[:, None] < time) | ((time[:, None] == time) & ~event)
    agrees = (np.sign(risk[:, None] - risk) + 1) / 2
    comparable = is_earlier & event[:, None] & (fold[:, None] == fold)
    return float(np.mean([agrees[fold == each][comparable[fold == each]].mean() for each in range(5)]))


def measure(name: str) -> dict[str, object]:
    data = common.read_data(name).dropna()
    results, folds = plam.fit(FORMULA, data, **common.SERIAL), np.arange(len(data)) % 5
    short, averaged = (
        concordance(data, results.cross_validate(folds, average=each).predictions.to_numpy())
        for each in (False, True)
    )
    signed = data.time.rank(method="dense") * np.where(data.event, 1, -1)
    risks = peer_predictions(signed, data.drop(columns=["time", "event"]), "cox")
    peers = pd.Series({peer: concordance(data, risk) for peer, risk in risks.items()})
    return {
        "data": name,
        "short model": short,
        "`average=True`": averaged,
        "best peer": peers.max(),
        "peer": peers.idxmax(),
        "difference": averaged - peers.max(),
    }


def real_table(n_jobs: int | None) -> pd.DataFrame:
    rows = common.replicate(measure, SETS, description="survival", n_jobs=n_jobs)
    return pd.DataFrame([*rows, {"data": "mean", "difference": np.mean([row["difference"] for row in rows])}])


def several_classes() -> pd.DataFrame:
    """The share of held-out rows that a screen and a logistic regression put in the wrong class."""
    rows = []
    for name in ("srbct", "lymphoma"):
        data = common.read_data(name)
        row, folds = {"data": name}, PredefinedSplit(np.arange(len(data)) % 5)
        for label, keep in (("default `keep`", None), ("`keep=50`", 50)):
            steps = Screener(family="multinomial", keep=keep), StandardScaler(), LogisticRegression()
            predicted = cross_val_predict(make_pipeline(*steps), data.iloc[:, 1:], data.y, cv=folds)
            row[label] = np.mean(predicted != data.y)
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    """Run the three studies and publish their tables."""
    options = common.parser_for("survival", __doc__, replications=30).parse_args()
    publish = functools.partial(common.publish, options=options, float_format=".3f", page=PAGE)
    publish("hazards", functools.partial(common.means_of, simulated_once, options))
    del options.replications
    publish("multinomial", several_classes)
    publish("concordance", functools.partial(real_table, options.n_jobs))


if __name__ == "__main__":
    main()
