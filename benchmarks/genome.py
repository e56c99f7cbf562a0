"""A fit from a PLINK file, and the passes that fits make over a Dask array. Needs 300 MB of disk."""

import resource
import tempfile
import time
from pathlib import Path
from unittest import mock

import bed_reader
import dask.array
import numpy as np
import pandas as pd

import plam
from benchmarks import common
from plam.columns.bed import BedMatrix

PEOPLE, MARKERS, _BATCH = 2000, 500_000, 2500
ON_DASK = (10_000, "posterior"), (100_000, "posterior"), (100_000, "ebic"), (100_000, "cv")
# PLINK's two bits for 0, 1 and 2 copies, and for a missing genotype, of which there is 1 in 256.
_CODES = np.repeat(np.array([3, 2, 0, 1], np.uint8), [125, 107, 23, 1])


def write_genotypes(path: Path, generator: np.random.Generator) -> None:
    """Independent markers, written a batch at a time."""
    with path.open("wb") as file:
        file.write(bytes([0x6C, 0x1B, 1]))
        for _ in range(MARKERS // _BATCH):
            codes = _CODES[generator.integers(0, 256, (4, _BATCH * PEOPLE // 4), np.uint8)]
            file.write((codes[0] | codes[1] << 2 | codes[2] << 4 | codes[3] << 6).tobytes())
    path.with_suffix(".fam").write_text("".join(f"0 p{i} 0 0 0 0\n" for i in range(PEOPLE)))
    path.with_suffix(".bim").write_text("".join(f"1\tm{j}\t0\t{j}\tA\tC\n" for j in range(MARKERS)))


def from_disk(path: Path, generator: np.random.Generator) -> dict[str, object]:
    """Three additive markers and one overdominant. A small fit comes first, so that nothing is compiled."""
    bed, true = bed_reader.open_bed(path), np.sort(generator.choice(MARKERS, 4, replace=False))
    acting = np.nan_to_num(bed.read(np.s_[:, true]))
    y = acting[:, :3] @ [0.3, -0.3, 0.3] + 0.5 * (acting[:, 3] == 1) + generator.normal(size=PEOPLE)
    plam.fit(y, bed.read(np.s_[:, [*true, *range(_BATCH)]]), missing="impute")
    before, started = _peak_megabytes(), time.perf_counter()
    widths, read = [], BedMatrix.__getitem__

    def counted(matrix: BedMatrix, index: tuple[slice, slice]) -> np.ndarray:
        widths.append((block := read(matrix, index)).shape[1])
        return block

    with mock.patch.object(BedMatrix, "__getitem__", counted):
        results = plam.fit(y, path, missing="impute")
    return {
        "fit": f"PLINK, {PEOPLE:,} × {MARKERS:,}",
        "passes": sum(widths) / MARKERS,
        "seconds": time.perf_counter() - started,
        "peak memory grows by, MB": str(_peak_megabytes() - before),
        "true terms": f"{len(set(results.selected) & {f'm{j}' for j in true})} of 4",
        "false": len(set(results.selected) - {f"m{j}" for j in true}),
    }


def _peak_megabytes() -> int:
    """Of the process so far. Linux counts it in kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000


def from_dask(columns: int, criterion: str, generator: np.random.Generator) -> dict[str, object]:
    X, widths = generator.random((200, columns)), []
    y = np.sin(6 * X[:, :2]).sum(axis=1) + 2 * X[:, 2:4].sum(axis=1) + generator.normal(0, 0.3, 200)

    def counted(block: np.ndarray) -> np.ndarray:
        widths.append(block.shape[1])
        return block

    lazy = dask.array.from_array(X, (200, 5000), name=False).map_blocks(counted, meta=X[:0, :0])
    started = time.perf_counter()
    selected = set(plam.fit(y, lazy, criterion=criterion).selected)
    return {
        "fit": f'Dask, 200 × {columns:,}, `"{criterion}"`',
        "passes": sum(widths) / columns,
        "seconds": time.perf_counter() - started,
        "true terms": f"{len(selected & {0, 1, 2, 3})} of 4",
        "false": len(selected - {0, 1, 2, 3}),
    }


def table() -> pd.DataFrame:
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        write_genotypes(path := Path(folder, "markers.bed"), generator)
        first = from_disk(path, generator)
    return pd.DataFrame([first, *(from_dask(*case, generator) for case in ON_DASK)])


def main() -> None:
    """Publish the table."""
    options = common.parser_for("genome", __doc__, replications=0, parallel=False).parse_args()
    common.publish("genome", table, options, ".1f")


if __name__ == "__main__":
    main()
