"""Several classes and ordered ones: prediction beside glmnet in R, a planted truth, noise and time."""

import functools
import time
import warnings

import numpy as np
import pandas as pd

import plam
from benchmarks import common
from benchmarks.prediction import peer_predictions, read

PAGE = "measurements-designs.md"
SETS = ("breast_tcga", "srbct", "lymphoma")
FAMILIES = ("multinomial", "ordinal")
ROWS, COLUMNS = 600, 500


def planted(family: str, seed: int, size: float = 1.0, classes: int = 3) -> tuple[np.ndarray, pd.DataFrame]:
    """A line in x0 and a parabola in x1, each with an sd of `size` on the scale of the log odds.

    Without an order, the line is in the first class's score and the parabola in the second's.
    """
    generator = np.random.default_rng([25, seed])
    X = pd.DataFrame(generator.normal(size=(ROWS, COLUMNS))).add_prefix("x")
    effects = size * np.column_stack((X.x0, (X.x1**2 - 1) / np.sqrt(2)))
    if family == "ordinal":
        thresholds = np.linspace(-1, 1, classes - 1)
        return np.digitize(effects.sum(axis=1) + generator.logistic(size=ROWS), thresholds), X
    scores = np.pad(effects, ((0, 0), (0, classes - 2)))
    return np.argmax(scores + generator.gumbel(size=scores.shape), axis=1), X


def _fit(y: object, X: pd.DataFrame, family: str) -> plam.PLAMResults:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", plam.PlamWarning)
        return plam.fit(y, X, family=family, **common.SERIAL)


def simulated_once(seed: int) -> dict[str, float]:
    measures = {}
    for family in FAMILIES:
        results, noise = (_fit(*planted(family, seed, size), family) for size in (1.0, 0.0))
        measures[f"{family}: exactly the line and the curve"] = common.is_exact(results, ["x0"], ["x1"])
        measures[f"{family}: nothing selected from pure noise"] = not noise.selected
    return measures


def held_out_errors(name: str) -> dict[str, object]:
    """Row i is in fold i mod 5."""
    (y, X), predicted = read(name), {}
    codes, folds = np.unique(y, return_inverse=True)[1], np.arange(len(y)) % 5
    for fold in range(5):
        results = _fit(codes[folds != fold], X[folds != fold], "multinomial")
        for predictor, average in (("short model", False), ("average", True)):
            own = predicted.setdefault(predictor, np.empty((len(y), codes.max() + 1)))
            own[folds == fold] = results.predict(X[folds == fold], average=average)
    peers = peer_predictions(pd.Series(codes), X, "multinomial")
    predicted |= {peer: p.reshape(-1, len(y)).T for peer, p in peers.items()}
    losses = pd.Series({key: -np.log(p[np.arange(len(y)), codes]).mean() for key, p in predicted.items()})
    shown = {"short model": "short model", "average": "average", "glmnet": losses[list(peers)].idxmin()}
    return {
        "data": f"{name}, {len(y)} × {X.shape[1]:,}",
        **{f"log loss: {title}": losses[key] for title, key in shown.items()},
        **{
            f"wrong: {title}": np.mean(predicted[key].argmax(axis=1) != codes) for title, key in shown.items()
        },
    }


def real_table(n_jobs: int | None) -> pd.DataFrame:
    return pd.DataFrame(common.replicate(held_out_errors, SETS, description="classes", n_jobs=n_jobs))


def _seconds(y: object, X: pd.DataFrame, family: str) -> float:
    started = time.process_time()
    _fit(y, X, family)
    return time.process_time() - started


def time_table() -> pd.DataFrame:
    """Beside the mean time of the two-class fits: each class against the rest, or each threshold."""
    cases = [(name, "multinomial", *read(name)) for name in SETS]
    cases += [("planted", family, *planted(family, 0, classes=k)) for family in FAMILIES for k in (3, 6)]
    for family in ("binomial", *FAMILIES):  # loads the kernels
        _fit(planted(family, 0)[0] > 0, cases[-1][-1].iloc[:, :70], family)
    rows = []
    for name, family, y, X in cases:
        classes = np.unique(y)
        halves = [y >= each for each in classes[1:]] if family == "ordinal" else [y == k for k in classes]
        own, two = _seconds(y, X, family), np.mean([_seconds(half, X, "binomial") for half in halves])
        rows.append(
            {
                "data": name,
                "family": family,
                "classes": len(classes),
                "seconds": own,
                "÷ two classes": own / two,
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    """Run the three studies and publish their tables."""
    options = common.parser_for("classes", __doc__, replications=60).parse_args()
    publish = functools.partial(common.publish, options=options, page=PAGE)
    publish("planted", functools.partial(common.means_of, simulated_once, options))
    del options.replications
    publish("real", functools.partial(real_table, options.n_jobs), float_format=".3f")
    publish("time", time_table, float_format=".1f")


if __name__ == "__main__":
    main()
