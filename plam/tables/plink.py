"""PLINK's binary files as a table, and what to say of any other file."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from plam.columns.bed import BedMatrix
from plam.exceptions import PlamError, reading
from plam.tables.containers import Table
from plam.tables.loci import Loci, Variants
from plam.tables.matching import RowLabels

# plink2's arguments for reading the other formats of genotypes, given the file and its name without the end.
_CONVERTED = {
    ".pgen": "--pfile {stem}",
    ".pvar": "--pfile {stem}",
    ".psam": "--pfile {stem}",
    ".vcf": "--vcf {path} --max-alleles 2",
    ".vcf.gz": "--vcf {path} --max-alleles 2",
    ".vcf.bgz": "--vcf {path} --max-alleles 2",
    ".bcf": "--bcf {path} --max-alleles 2",
    ".ped": "--pedmap {stem}",
}
_THREE_FILES = "PLINK's files are a .bed, a .fam, and a .bim with tabs between its fields, all whole."


def plink_table(source: Any) -> Table:
    """From the path of a .bed file, or bed-reader's `open_bed`."""
    is_path = isinstance(source, str | os.PathLike)
    if is_path and not (path := os.fsdecode(source)).endswith(".bed"):
        raise _other_file(path)
    try:
        from bed_reader import open_bed
    except ImportError:
        raise PlamError(
            "Reading PLINK files needs bed-reader. Install it with: pip install bed-reader"
        ) from None
    with reading("The PLINK files", _THREE_FILES):
        bed = open_bed(Path(path).expanduser().absolute()) if is_path else source
        matrix, variants, people = BedMatrix(bed), _variants(bed), _people(bed)
        bed.read(np.s_[:1, :1], num_threads=1)  # which checks the length of the file
    return Table((matrix,), variants.labels, people, library="bed_reader", variants=variants)


def _other_file(path: str) -> PlamError:
    import shlex

    for end, arguments in _CONVERTED.items():
        if path.lower().endswith(end):
            stem = path[: -len(end)]
            source = arguments.format(path=shlex.quote(path), stem=shlex.quote(stem))
            source += " --max-alleles 2" * source.startswith("--pfile")
            target = f"{stem}_converted"  # lest a .bed of the same name be overwritten
            return PlamError(
                f"plam reads genotypes from PLINK's .bed files, not from a {end} file. Convert it with: "
                f"plink2 {source} --make-bed --out {shlex.quote(target)}\nThen pass {target + '.bed'!r}."
            )
    if os.path.isfile(bed := f"{path.removesuffix('.bim').removesuffix('.fam')}.bed"):
        return PlamError(f"PLINK's files are named by the .bed among them. Pass {bed!r}.")
    return PlamError(
        "Pass the data themselves, not a formula or the name of a file, unless that is a PLINK .bed file. "
        'The formula comes first, as in fit("y ~ s(.)", pd.read_csv(path)).'
    )


def _people(bed: Any) -> RowLabels:
    """A person is a family and an individual. Where no individual's id repeats, that alone will do."""
    if bed.iid is None:  # bed-reader can be told to skip any field
        return ()
    individuals = pd.Index(bed.iid.tolist())
    if bed.fid is None:
        return (individuals,)
    pairs = pd.MultiIndex.from_arrays([bed.fid.tolist(), individuals], names=["FID", "IID"])
    return (individuals, pairs) if individuals.is_unique else (pairs,)


def _variants(bed: Any) -> Variants:
    def field(name: str, unknown: Any) -> np.ndarray:
        values = getattr(bed, name)
        return np.full(bed.sid_count, unknown) if values is None else values

    ids, chromosomes, positions = field("sid", "."), field("chromosome", "0"), field("bp_position", 0)
    first, second = field("allele_1", "0"), field("allele_2", "0")
    labels = pd.Index(ids.tolist())
    has_id = (ids != ".") & ~labels.duplicated(keep=False)
    if not has_id.all():
        labels = labels.where(has_id, list(map("{}:{}:{}:{}".format, chromosomes, positions, first, second)))
    codes, alleles = pd.factorize(np.concatenate((first, second) if bed.count_A1 else (second, first)))
    pairs = codes.reshape(2, -1).T.astype(np.int32)
    return Variants(labels, has_id, Loci.of(chromosomes, positions), tuple(map(str, alleles)), pairs)
