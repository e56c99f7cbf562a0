"""The plain calls' time on real wide data, beside cv.glmnet and susieR. Leave the machine otherwise idle."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import plam
from benchmarks import common, finemapping

_BY_FAMILY = {
    "gaussian": "cardiomyopathy riboflavin rat_eye_18975 gasoline cookie wheat soil_ph aquatic_tox mice_bmi",
    "binomial": "colon leukemia prostate_singh",
    "multinomial": "srbct lymphoma breast_tcga",
    "cox": "dlbcl_rosenwald nki_vijver",
}
SETS = {name: family for family, names in _BY_FAMILY.items() for name in names.split()}
LEFT_OUT = "riboflavin"
# The length of the chains, and so the time, varies with the seed.
SEEDS = range(3)

Row = tuple[str, float, str, float]


def once(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def fit_seconds(*arguments: object, **options: object) -> float:
    """The mean over the seeds, after a fit that loads the kernels."""
    fit = partial(plam.fit, *arguments, progress=False, **options)
    return float(np.mean([once(partial(fit, random_state=seed)) for seed in (0, *SEEDS)][1:]))


def glmnet_rows() -> Iterator[Row]:
    for name, family in SETS.items():
        data = common.read_data(name).dropna()
        y, X = data.iloc[:, 0], data.iloc[:, 1 + (family == "cox") :]
        if family == "cox":
            ours = fit_seconds("Surv(time, event) ~ s(.)", data)
            y = y.rank(method="dense") * np.where(data.event, 1, -1)
        else:
            ours = fit_seconds(y, X, family=family)
        coded = pd.factorize(y)[0] if family == "multinomial" else y
        theirs = float(common.run_r("glmnet.R", coded, pd.get_dummies(X, dtype=float), family))
        yield f"{name}, {len(X):,} × {X.shape[1]:,}", ours, "`cv.glmnet`", theirs


def other_rows() -> Iterator[Row]:
    designs = [finemapping.weak_data((case, seed))[:2] for case in range(2) for seed in SEEDS]
    ours = np.mean([once(partial(plam.fit, y, X, progress=False)) for y, X in designs])
    yield (
        "weak effects, 1,200 × 1,000",
        ours,
        "susieR",
        np.mean([finemapping.susie_sets(*d)[1] for d in designs]),
    )
    data = common.read_data(LEFT_OUT)
    y, X = data.iloc[:, 0], data.iloc[:, 1:]
    ours = once(partial(plam.fit(y, X, progress=False).loocv, progress=False))
    yield f"`loocv()`, {LEFT_OUT}", ours, f"{len(y)} fits", len(y) * fit_seconds(y, X)


def ratios() -> pd.DataFrame:
    """Each job beside its baseline."""
    rows = list(glmnet_rows())
    ours, theirs = np.exp(np.log([(row[1], row[3]) for row in rows]).mean(axis=0))
    rows += [("geometric mean", ours, "`cv.glmnet`", theirs), *other_rows()]
    table = pd.DataFrame(rows, columns=["job", "seconds", "baseline", "its seconds"])
    return table.assign(ratio=table.seconds / table["its seconds"])


def main() -> None:
    """Publish the table."""
    options = common.parser_for("real_speed", __doc__, replications=0, parallel=False).parse_args()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", plam.PlamWarning)
        common.publish("real-speed", ratios, options)


if __name__ == "__main__":
    main()
