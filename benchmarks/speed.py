"""Time and memory, as ratios to baselines from the same run. Leave the machine otherwise idle."""

import functools
import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import plam
from benchmarks import common

PEERS = common.ROOT / ".venv-peers"
FIRST_FIT = (
    "import numpy as np, plam; g = np.random.default_rng(0); X = g.random((60, 30)); "
    "plam.fit(np.sin(6 * X[:, 0]) + g.normal(0, 0.2, 60), X).selected"
)
# Rows and columns of the made-up tables.
WIDE, GENOTYPES, TALL = (200, 200_000), (2000, 50_000), (200_000, 20)
GROWING = (200, 10_000), (200, 100_000), (200, 1_000_000), (2000, 10_000), (10_000, 50)

Row = tuple[str, float, str, float]


def seconds(job: Callable[[], object], repeat: int = 5) -> float:
    """The least time of several runs, once the last job's BLAS threads have stopped spinning."""
    time.sleep(0.3)
    return min(timeit.repeat(job, number=1, repeat=repeat))


def shown(shape: tuple[int, ...]) -> str:
    return " × ".join(f"{each:,}" for each in shape)


def run_python(code: str, **environment: str) -> None:
    subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, env=os.environ | environment
    )


def adelie_seconds(data: pd.DataFrame) -> float:
    """The peer's time on a frame whose first column is the response. Makes its environment if need be."""
    python = PEERS / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "adelie"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "data.npz"), X=data.iloc[:, 1:], y=data.iloc[:, 0])
        return float(subprocess.check_output([python, Path(__file__).with_name("adelie_job.py"), path]))


def screening_rows() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    y, values = generator.standard_normal(WIDE[0]), generator.standard_normal(WIDE)
    for order in "CF":
        X = np.asarray(values, order=order)
        product = seconds(functools.partial(np.matmul, X.T, y), 15)
        for k in (4, 6):
            ours = seconds(functools.partial(plam.screen, y, X, k=k), 15)
            yield f"`screen(y, X, k={k})`, {shown(WIDE)}, {order} order", ours, "`X.T @ y`", product
    frame = pd.DataFrame(X).add_prefix("gene").assign(y=y)
    for k in (4, 6):
        array = seconds(functools.partial(plam.screen, y, X, k=k), 15)
        ours = seconds(functools.partial(plam.screen, "y ~ s(.)", frame, k=k), 15)
        yield f"the same by formula and DataFrame, `k={k}`", ours, "the array call", array


def genotype_rows() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    y, values = generator.standard_normal(GENOTYPES[0]), generator.random(GENOTYPES, np.float32)
    product = seconds(functools.partial(np.matmul, values.T, y.astype(np.float32)))
    for name, X in (("int8 genotypes", (values > 0.5).astype(np.int8) + (values > 0.9)), ("float32", values)):
        ours = seconds(functools.partial(plam.screen, y, X))
        yield f"`screen`, {name}, {shown(GENOTYPES)}", ours, "float32 `X.T @ y`", product


def tall_data(family: str) -> tuple[np.ndarray, np.ndarray]:
    """Two curves and three lines among 20 columns."""
    generator = np.random.default_rng(0)
    X = generator.random(TALL)
    eta = np.sin(6 * X[:, 0]) + 4 * (X[:, 1] - 0.5) ** 2 + X[:, 2:5] @ [1, -1, 0.5]
    if family == "binomial":
        return 1.0 * (eta > generator.logistic(size=len(X))), X
    return eta + generator.normal(size=len(X)), X


def tall_rows() -> Iterator[Row]:
    for family in ("gaussian", "binomial"):
        y, X = tall_data(family)
        ours = seconds(functools.partial(plam.fit, y, X, family=family), 2)
        theirs = float(common.run_r("bam.R", y, X, family))
        yield f"`fit`, {shown(TALL)}, {family}", ours, "mgcv's `bam`", theirs


def fitting_rows() -> Iterator[Row]:
    for n, p in ((200, 1000), (400, 2000)):
        # The number of screening rounds, and so the time, varies from one data set to the next.
        sets = [plam.simulate.example4(n, p, random_state=seed).data for seed in range(5)]
        ours = np.mean([seconds(functools.partial(plam.fit, "y ~ s(.)", data)) for data in sets])
        theirs = np.mean([adelie_seconds(data) for data in sets])
        yield f"default `fit`, Example 4, {n} × {p:,}, mean of five sets", ours, "adelie", theirs
        ours = np.mean(
            [seconds(functools.partial(plam.fit, "y ~ s(.)", data, criterion="ebic")) for data in sets]
        )
        yield 'the same with `criterion="ebic"`', ours, "adelie", theirs
    for name in ("riboflavin", "tecator", "cookie"):
        data = common.read_data(name)
        ours = seconds(functools.partial(plam.fit, f"{data.columns[0]} ~ s(.)", data, criterion="cv"), 3)
        yield f'`fit(criterion="cv")`, {name}', ours, "adelie", adelie_seconds(data)


def start_up_rows() -> Iterator[Row]:
    baseline = "import statsmodels.formula.api"
    theirs = seconds(functools.partial(run_python, baseline))
    with tempfile.TemporaryDirectory() as folder:
        first = functools.partial(run_python, FIRST_FIT, NUMBA_CACHE_DIR=folder)
        yield "new process: import, compile and a small fit", seconds(first, 1), f"`{baseline}`", theirs
        yield "the same with the kernels cached", seconds(first), f"`{baseline}`", theirs


def ratios() -> pd.DataFrame:
    """Each job beside its baseline."""
    rows = [
        *screening_rows(),
        *genotype_rows(),
        *fitting_rows(),
        *tall_rows(),
        *start_up_rows(),
    ]
    table = pd.DataFrame(rows, columns=["job", "seconds", "baseline", "its seconds"])
    return table.assign(ratio=(table.seconds / table["its seconds"]).round(2).astype(str))


def growth() -> pd.DataFrame:
    """The default fit on float32 data with two curves and two lines, as rows and columns multiply."""
    rows = []
    for n, p in GROWING:
        generator = np.random.default_rng(0)
        X = generator.random((n, p), dtype=np.float32)
        y = np.sin(6 * X[:, :2]).sum(axis=1) + 2 * X[:, 2:4].sum(axis=1) + generator.normal(0, 0.3, n)
        rows.append(_cost(shown(X.shape), y, X, X.nbytes))
    y, X = tall_data("gaussian")
    rows.append(_cost(f"{shown(TALL)}, float64", y, X, X.nbytes))
    mice = common.read_data("mice_bmi")
    last = _cost("mice_bmi, 1,814 × 10,347", 'Q("Obesity.BMI") ~ s(.)', mice, mice.memory_usage().sum())
    return pd.DataFrame([*rows, last])


def _cost(name: str, formula: object, data: object, size: int) -> dict[str, object]:
    screen, fit = (functools.partial(job, formula, data) for job in (plam.screen, plam.fit))
    times = {"`screen`, s": seconds(screen, 2), "`fit`, s": seconds(fit, 1)}
    times['`"ebic"`, s'] = seconds(functools.partial(fit, criterion="ebic"), 1)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"data": name, **times, "data, MB": round(size / 1e6), "extra memory, MB": round(peak / 1e6)}


def main() -> None:
    """Run both parts and publish their tables."""
    options = common.parser_for("speed", __doc__, replications=0, parallel=False).parse_args()
    common.publish("speed", ratios, options, ".3f")
    common.publish("growth", growth, options)


if __name__ == "__main__":
    main()
