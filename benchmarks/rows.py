"""Error rates and power where rows come in groups, have weights, are followed up or are matched."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import plam
from benchmarks.common import SERIAL, parser_for, publish, replicate
from benchmarks.study_designs import COLUMNS, FOLLOW_UP, GROUPS, WEIGHTS, Case, Study

# The oracle knows which column to test, and does so at the level that would let an idle one into 1% of fits.
ORACLE_LEVEL = 0.01 / COLUMNS
# A plain formula is quick, so its test is repeated this many times in each replication.
TESTS = 10
# The replications in which the same rows are also fitted without their groups, for the time that takes.
TIMED = 5
REGIONS = {"groups": GROUPS, "weights": WEIGHTS, "follow-up": FOLLOW_UP}
PAGE = "measurements-designs.md"


def fit(terms: str, study: Study) -> tuple[plam.PLAMResults, bool]:
    """The fit, and whether it warned of the groups' own trends."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Without candidates every criterion gives the same fit, and this one is the quickest.
        options = study.options | {"criterion": None if "s(" in terms else "ebic"}
        results = plam.fit(study.formula.format(terms), study.data, **options, **SERIAL)
    return results, any("own trend" in str(each.message) for each in caught)


def findings(results: plam.PLAMResults) -> list[str]:
    return results.terms.query("kind != 'zero' and not proxy").index.tolist()


def once(case: Case, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    empty, has_warned = fit("s(.)", case.simulate(rng, 0.0))
    study, started = case.simulate(rng, case.effect), time.process_time()
    planted, seconds = fit("s(.)", study)[0], time.process_time() - started
    rejections = [fit("x0", case.simulate(rng, 0.0))[0].pvalues["x0"] < 0.05 for _ in range(TESTS)]
    figures = {
        "null rejected at 5%": float(np.mean(rejections)),
        "noise: nothing selected": not any(label.startswith("x") for label in empty.selected),
        "warned of trends": has_warned,
        "effect found": "x0" in findings(planted),
        "by the oracle": fit("x0", study)[0].pvalues["x0"] < ORACLE_LEVEL,
    }
    if "groups" in study.options and seed < TIMED:
        started, options = time.process_time(), {"family": study.options["family"]}
        fit("s(.)", Study(study.data.drop(columns="groups"), study.formula, options))
        figures["time ÷ ungrouped"] = seconds / (time.process_time() - started)
    return figures


def measure(cases: list[Case], options: argparse.Namespace) -> pd.DataFrame:
    rows = []
    for case in cases:
        seeds = range(options.replications)
        runs = pd.DataFrame(
            replicate(partial(once, case), seeds, description=case.name, n_jobs=options.n_jobs)
        )
        figures = {name: run.median() if "time" in name else run.mean() for name, run in runs.items()}
        rows.append({"design": case.name, **figures})
    table = pd.DataFrame([*rows, {"design": "mean", **pd.DataFrame(rows).iloc[:, 1:].mean()}])
    return table if table["warned of trends"].any() else table.drop(columns="warned of trends")


def main() -> None:
    parser = parser_for("rows", __doc__, replications=16)
    parser.add_argument("--only", choices=REGIONS, help="one table; default: all")
    options = parser.parse_args()
    for region in [options.only] if options.only else REGIONS:
        publish(region, partial(measure, REGIONS[region], options), options, page=PAGE)


if __name__ == "__main__":
    main()
