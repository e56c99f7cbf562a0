"""How often the default fit finds the true structure: in the paper's Example 4, and in designs unlike it."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import plam
from benchmarks import common
from benchmarks.designs import DESIGNS
from plam import simulate

PRINTED = pd.read_csv(Path(__file__).with_name("paper_structure.csv"))
# One fit of this many rows takes as long as all the others together.
TALL = 2000


def example4_once(replication: int) -> pd.DataFrame:
    """One data set of each row of the paper's Table 4."""
    rows = []
    for number, scenario in enumerate(PRINTED[["p", "n", "sigma"]].to_dict("records")):
        generator = np.random.default_rng([12, number, replication])
        data, truth = simulate.example4(**scenario, shuffle=True, random_state=generator)
        results = plam.fit("y ~ s(.)", data, **common.SERIAL)
        counts = simulate.structure_criteria(results, truth)
        exact = common.is_exact(results, truth.linear, truth.nonlinear)
        error = np.mean((results.fittedvalues - truth.mean) ** 2)
        rows.append({"exact": exact, "NNT": counts.NNT, "NLT": counts.NLT, "error": error})
    return pd.DataFrame(rows, dtype=float)


def example4_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Means beside the printed ones, and the median error."""
    by_row = runs.groupby(level=0)
    table = PRINTED[["p", "n"]].assign(σ=PRINTED.sigma.astype(str), exact=by_row.exact.mean())
    for count in ("NNT", "NLT"):
        table[count], table[f"{count}, printed"] = by_row[count].mean(), PRINTED[count].str.split().str[0]
    return table.assign(**{"median error": by_row.error.median()})


def varied_once(replication: int) -> pd.DataFrame:
    """One data set of each made-up design; of a tall one, every fifth time."""
    rows = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        if design.n > TALL and replication % 5:
            continue
        data, fresh, linear, nonlinear = design.draw(np.random.default_rng([13, number, replication]))
        results = plam.fit("y ~ s(.)", data, **common.SERIAL)
        selected, active = set(results.selected), linear | nonlinear
        rows[name] = {
            "exact": common.is_exact(results, linear, nonlinear),
            "missed": len(active - selected),
            "false": len(selected - active),
            "median error": np.mean((results.predict(fresh) - fresh.y) ** 2) / design.sigma**2,
        }
    return pd.DataFrame(rows, dtype=float).T


def varied_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Each design's size, its means, and the median error."""
    sizes = pd.DataFrame(
        {name: (d.n, d.p, len(d.effects)) for name, d in DESIGNS.items()}, ["n", "p", "terms"]
    ).T
    summary = runs.groupby(level=0).agg(dict.fromkeys(runs, "mean") | {"median error": "median"})
    return sizes.join(summary).reset_index(names="design")


def main() -> None:
    """Run both studies and publish their tables."""
    options = common.parser_for("structure", __doc__, replications=100).parse_args()

    def build(
        once: Callable[[int], pd.DataFrame], table: Callable[[pd.DataFrame], pd.DataFrame]
    ) -> pd.DataFrame:
        runs = common.replicate(
            once, range(options.replications), description="structure", n_jobs=options.n_jobs
        )
        return table(pd.concat(runs))

    common.publish("example4", functools.partial(build, example4_once, example4_table), options, ".3f")
    common.publish("varied", functools.partial(build, varied_once, varied_table), options)


if __name__ == "__main__":
    main()
