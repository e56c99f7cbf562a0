"""Credible sets among near-copies and for weak effects, beside susieR."""

import argparse
import functools
import time

import numpy as np
import pandas as pd

import plam
from benchmarks import common

PAGE = "fine-mapping.md"
# Rows, near-copies, and the share of the replications that is run.
BLOCKS = ((200, 100, 1), (200, 300, 1), (1000, 300, 0.4), (7000, 100, 0.2), (7000, 300, 0.2))
# The share of the variance that each of three columns explains, and that of the polygenic part.
WEAK = ((0.02, 0.0), (0.04, 0.0), (0.04, 0.25))
# People to fit, variants, and people to predict.

Sets = tuple[list[set[int]], float]


def plam_sets(y: np.ndarray, X: np.ndarray, least: float) -> Sets:
    """The signals with at least that probability, and the seconds that the fit took."""
    started = time.perf_counter()
    signals = plam.fit(y, X, **common.SERIAL).signals
    return list(map(set, signals.members[signals.probability >= least])), time.perf_counter() - started


def susie_sets(y: np.ndarray, X: np.ndarray) -> Sets:
    seconds, *lines = common.run_r("susie.R", y, X).splitlines()
    return [set(map(int, line.split())) for line in lines], float(seconds)


def scored(
    y: np.ndarray, X: np.ndarray, true: set[int], least: float, **design: object
) -> list[dict[str, object]]:
    """A row for each method."""
    return [
        design
        | {
            "method": method,
            "true columns covered": len(true & set().union(*sets)),
            "sets": len(sets),
            "right": sum(not true.isdisjoint(members) for members in sets),
            "sizes": [len(members) for members in sets],
            "seconds": seconds,
        }
        for method, (sets, seconds) in {"plam": plam_sets(y, X, least), "SuSiE": susie_sets(y, X)}.items()
    ]


def summarised(runs: list[list[dict[str, object]]], design: list[str]) -> pd.DataFrame:
    groups = pd.DataFrame([row for rows in runs for row in rows]).groupby([*design, "method"], sort=False)
    table = groups[["true columns covered", "sets", "right", "seconds"]].mean()
    table["right"] /= table["sets"]
    table.insert(3, "median size", groups.sizes.sum().map(lambda sizes: np.median(sizes or [np.nan])))
    table.insert(0, "runs", groups.size())
    return table.reset_index()


def block_once(case: tuple[int, int, int]) -> list[dict[str, object]]:
    """One of the near-copies explains half of the variance."""
    n, copies, _ = case
    generator = np.random.default_rng([22, *case])
    X, places = generator.normal(size=(n, 1000)), generator.choice(1000, copies, replace=False)
    X[:, places] = generator.normal(size=(n, 1)) + 0.01 * X[:, places]
    y = X[:, places[0]] + generator.normal(size=n)
    return scored(y, X, {int(places[0])}, 0.8, rows=n, copies=copies)


def weak_data(case: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, set[int]]:
    """The response, real markers, and the three of them that act as lines."""
    (each, polygenic), generator = WEAK[case[0]], np.random.default_rng([22, *case])
    X = common.read_data("mice_bmi").select_dtypes("number").iloc[:1200, 1:1001].to_numpy(float)
    Z, true = (X - X.mean(axis=0)) / X.std(axis=0), generator.choice(X.shape[1], 3, replace=False)
    diffuse = Z @ generator.normal(size=X.shape[1])
    y = Z[:, true] @ generator.choice([-1, 1], 3) * np.sqrt(each) + diffuse / diffuse.std() * np.sqrt(
        polygenic
    )
    y += generator.normal(0, np.sqrt(1 - 3 * each - polygenic), len(y))
    return y, X, set(true.tolist())


def weak_once(case: tuple[int, int]) -> list[dict[str, object]]:
    each, polygenic = WEAK[case[0]]
    return scored(*weak_data(case), 0.9, each=f"{each:.0%}", polygenic=f"{polygenic:.0%}")


def known_effects() -> pd.DataFrame:
    """Real responses on which other methods agree."""
    support = plam.fit(
        "hospdead ~ s(.)", common.read_data("support2"), family="binomial", missing="impute", **common.SERIAL
    )
    rows = [("support2", label, support.probabilities.included[label]) for label in ("crea", "temp")]
    for name, background in (("qtl_hyper", True), ("qtl_hyper, `background=False`", False)):
        signals = plam.fit(
            "bp ~ s(.)", common.read_data("qtl_hyper"), background=background, **common.SERIAL
        ).signals
        for chromosome in (4, 1):
            own = [label.startswith(f"c{chromosome}_") for label in signals.index]
            rows.append((name, f"chromosome {chromosome}", signals.probability[own].max()))
    return pd.DataFrame(rows, columns=["data", "effect", "probability"])


def main() -> None:
    """Run the parts that are asked for, and publish their tables."""
    parser, parts = (
        common.parser_for("finemapping", __doc__, replications=20),
        ["blocks", "weak", "known"],
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    run, count = (
        functools.partial(common.replicate, description="fine-mapping", n_jobs=options.n_jobs),
        options.replications,
    )
    blocks = [
        (n, copies, seed) for n, copies, share in BLOCKS for seed in range(max(round(share * count), 1))
    ]
    weak = [(design, seed) for design in range(len(WEAK)) for seed in range(count)]
    tables = {
        "blocks": lambda: summarised(run(block_once, blocks), ["rows", "copies"]),
        "weak": lambda: summarised(run(weak_once, weak), ["each", "polygenic"]),
        "known": known_effects,
    }
    once = argparse.Namespace(no_write=options.no_write)
    for part in options.only:
        own = options if part in ("blocks", "weak") else once
        common.publish(part, tables[part], own, page=PAGE)


if __name__ == "__main__":
    main()
