"""What the benchmark scripts share: replications, real data, Markdown tables and the pages they go into."""

import argparse
import functools
import os
import platform
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import plam
from plam.runtime.progress import track
from plam.runtime.threads import worker_count

Case = TypeVar("Case")
Result = TypeVar("Result")

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
# The replications run in parallel, so each keeps to one thread.
SERIAL: dict[str, Any] = {"n_jobs": 1, "progress": False}


def parser_for(
    name: str, description: str | None, replications: int = 200, parallel: bool = True, writes: bool = True
) -> argparse.ArgumentParser:
    """The options that every benchmark takes."""

    def at_least_two(text: str) -> int:
        if int(text) < 2:
            raise argparse.ArgumentTypeError("must be 2 or more")
        return int(text)

    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    if replications:
        parser.add_argument(
            "--replications", type=at_least_two, default=replications, help="default: %(default)s"
        )
    if parallel:
        parser.add_argument("--n-jobs", type=int, help="worker processes; default: one a core")
    if writes:
        parser.add_argument(
            "--no-write", action="store_true", help="print the tables and leave the docs alone"
        )
    return parser


def publish(
    region: str,
    build: Callable[[], pd.DataFrame],
    options: argparse.Namespace,
    float_format: str = ".2f",
    page: str = "measurements.md",
) -> None:
    """Build a table and print it, and put it in its region of a page with a line on how it was run."""
    started = time.perf_counter()
    table = markdown_table(build(), float_format)
    runs = f"{options.replications} replications" if "replications" in options else "One run"
    text = f"{table}\n\n{runs} in {time.perf_counter() - started:.0f} s ({hardware()})."
    print(f"\n{text}\n")
    if not options.no_write:
        replace_region(DOCS / page, region, text)


def is_exact(results: plam.PLAMResults, linear: Iterable[str], nonlinear: Iterable[str]) -> bool:
    """Whether the fit has just these lines and these curves."""
    return set(results.linear_terms) == set(linear) and set(results.nonlinear_terms) == set(nonlinear)


def replicate(
    function: Callable[[Case], Result], cases: Iterable[Case], *, description: str, n_jobs: int | None = None
) -> list[Result]:
    """`function(case)` for each case, such as a seed, in order, on joblib's workers and with a bar.

    The function should call plam with the options `SERIAL`.
    """
    calls = [joblib.delayed(function)(case) for case in cases]
    results = joblib.Parallel(worker_count(n_jobs), return_as="generator")(calls)
    return list(track(results, total=len(calls), description=description, show=True))


def means_of(once: Callable[[int], dict[str, float]], options: argparse.Namespace) -> pd.DataFrame:
    """The mean of each measure over the replications, with its standard error."""
    runs = replicate(once, range(options.replications), description="simulating", n_jobs=options.n_jobs)
    table = pd.DataFrame(runs, dtype=float).agg(["mean", "sem"]).T
    return table.rename(columns={"sem": "standard error"}).reset_index(names="measure")


@functools.cache
def read_data(name: str) -> pd.DataFrame:
    """The data set `name`.csv.gz in the folder that PLAM_DATA names. Do not change it."""
    path = Path(os.environ.get("PLAM_DATA", ROOT.parent / "shared" / "data")) / f"{name}.csv.gz"
    if not path.exists():
        raise SystemExit(f"{path.name} not found: set PLAM_DATA to the folder that holds it.")
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def run_r(script: str, y: ArrayLike, X: ArrayLike, *arguments: str) -> str:
    """What an R script of this folder prints. It gets a file of doubles, its rows, and the `arguments`."""
    if shutil.which("Rscript") is None:
        raise SystemExit("The peers need R. On Debian, install r-cran-glmnet, -susier, -pls and -mgcv.")
    with tempfile.TemporaryDirectory() as folder:
        (table := np.column_stack((y, X)).astype(float)).T.tofile(path := Path(folder, "data"))
        command = ["Rscript", Path(__file__).with_name(script), path, str(len(table)), *arguments]
        return subprocess.check_output(command, text=True)


def markdown_table(frame: pd.DataFrame, float_format: str = ".2f") -> str:
    """The frame, without its index, as a Markdown table. Missing values are left blank."""

    def text(value: object) -> str:
        if pd.isna(value):
            return ""
        shown = format(value, float_format) if isinstance(value, float | np.floating) else str(value)
        return shown.replace("|", r"\|")

    rule = ["--:" if pd.api.types.is_numeric_dtype(dtype) else "---" for dtype in frame.dtypes]
    rows = [frame.columns, rule, *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(text, row)) + " |" for row in rows)


def replace_region(page: Path, name: str, text: str) -> None:
    """Put `text` between the page's lines <!-- name:start --> and <!-- name:end -->."""
    start, end = f"<!-- {name}:start -->", f"<!-- {name}:end -->"
    before, opened, rest = page.read_text(encoding="utf-8").partition(start)
    _, closed, after = rest.partition(end)
    if not (opened and closed):
        raise SystemExit(f"{page} has no region between {start} and {end}.")
    page.write_text(f"{before}{start}\n\n{text.strip()}\n\n{end}{after}", encoding="utf-8")


def hardware() -> str:
    """The processor, its cores and the software, as a phrase to go beside a measurement."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.processor() or platform.machine()
    return (
        f"{processor}, {worker_count(None)} cores, {platform.system()}, "
        f"Python {platform.python_version()}, numpy {np.__version__}"
    )
