"""Held-out error on real data, beside glmnet, SuSiE, PLS and mgcv, which it runs in R on the same folds."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy

import plam
from benchmarks import common

# The priors were chosen with the first two groups in view, and not the third. There
# "name:j" stands for predicting column j of a set from its other predictors.
GROUPS = {
    "prediction": (
        "gaussian",
        "cardiomyopathy riboflavin rat_eye_18975 tecator gasoline cookie wheat soil_ph aquatic_tox fred_gdp",
    ),
    "classes": ("binomial", "colon leukemia prostate_singh"),
    "unseen": (
        "gaussian",
        "la_ozone communities_crime ames srbct:100 lymphoma:100 prostate_singh:100 nki_vijver:100 colon:100",
    ),
}


def read(name: str) -> tuple[pd.Series, pd.DataFrame]:
    """The response and the predictors, in the complete rows."""
    name, _, column = name.partition(":")
    data = common.read_data(name).dropna()
    if not column:
        return data.iloc[:, 0], data.iloc[:, 1:]
    numbers = data.iloc[:, 2:].select_dtypes("number")
    return numbers.iloc[:, int(column)], numbers.drop(columns=numbers.columns[int(column)])


def error(y: pd.Series, predicted: np.ndarray, family: str) -> float:
    """Squared error ÷ variance, or log loss."""
    if family == "binomial":
        return -float(np.mean(xlogy(y, predicted) + xlogy(1 - y, 1 - predicted)))
    return float(np.mean((y - predicted) ** 2) / y.var(ddof=0))


def peer_predictions(y: pd.Series, X: pd.DataFrame, family: str) -> dict[str, np.ndarray]:
    """Each peer's held-out predictions. Factors reach them as indicators."""
    if shutil.which("Rscript") is None:
        raise SystemExit("The peers need R. On Debian, install r-cran-glmnet, -susier, -pls and -mgcv.")
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack((y, pd.get_dummies(X, dtype=float))).astype(float).T.tofile(
            path := Path(folder, "data")
        )
        command = ["Rscript", Path(__file__).with_name("peers.R"), path, str(len(y)), family]
        lines = subprocess.check_output(command, text=True).splitlines()
    fields = (line.split(",") for line in lines)
    return {name: np.array(values, float) for name, *values in fields}


def measure(family: str, name: str) -> dict[str, object]:
    """One row of a table. Row i is in fold i mod 5."""
    (y, X), row = read(name), dict[str, object](data=name)
    fit, folds = functools.partial(plam.fit, y, X, family=family, **common.SERIAL), np.arange(len(y)) % 5
    peers = pd.Series({peer: error(y, each, family) for peer, each in peer_predictions(y, X, family).items()})
    default = fit()
    validations = {
        "short model": default.cross_validate(folds),
        '`criterion="cv"`': fit(criterion="cv").cross_validate(folds),
        "`average=True`": default.cross_validate(folds, average=True),
    }
    errors = {label: error(y, each.predictions.to_numpy(), family) for label, each in validations.items()}
    return (
        row
        | errors
        | {"best peer": peers.min(), "peer": peers.idxmin(), "ratio": errors["`average=True`"] / peers.min()}
    )


def table(family: str, names: str, n_jobs: int | None) -> pd.DataFrame:
    rows = common.replicate(
        functools.partial(measure, family), names.split(), description="prediction", n_jobs=n_jobs
    )
    mean = {"data": "geometric mean", "ratio": np.exp(np.mean(np.log([row["ratio"] for row in rows])))}
    return pd.DataFrame([*rows, mean])


def leave_one_out() -> pd.DataFrame:
    """The full leave-one-out error of the paper's example."""
    fit = functools.partial(plam.fit, *read("cardiomyopathy"))
    default = fit()
    validations = {
        "default": default.loocv(),
        "`average=True`": default.loocv(average=True),
        'published: `screen="ncrs", keep=16, refit=False`': fit(screen="ncrs", keep=16, refit=False).loocv(),
    }
    errors = [each.relative_error for each in validations.values()]
    return pd.DataFrame({"fit": list(validations), "error ÷ variance": errors})


def main() -> None:
    """Run every data set and publish the tables."""
    options = common.parser_for("prediction", __doc__, replications=0).parse_args()
    for region, (family, names) in GROUPS.items():
        common.publish(region, functools.partial(table, family, names, options.n_jobs), options, ".3f")
    common.publish("loocv", leave_one_out, options)


if __name__ == "__main__":
    main()
