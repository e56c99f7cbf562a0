"""Every container gives the result of the same data in pandas, or is refused."""

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from bed_reader import open_bed, to_bed
from numpy.testing import assert_allclose
from scipy import sparse

import plam
from plam.columns import sliced
from plam.runtime import regimes
from plam.tables import frames


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.poisson(4.0, (80, 30)) * 1.0, [f"s{i}" for i in rng.permutation(80)]).add_prefix("g")
    y = (X.g3 - 2 * np.log2(X.g7 + 1) + rng.normal(0, 0.3, 80)).rename("y")
    return X, y, plam.fit(y, X)


def as_xarray(frame):
    return xr.DataArray(frame, dims=("sample", "gene")[: frame.ndim])


@pytest.mark.parametrize(
    "convert",
    [
        as_xarray,
        lambda X: as_xarray(X).chunk(gene=7),
        lambda X: X.rename_axis("sample").to_xarray(),
        lambda X: dd.from_pandas(X, 3, sort=False),
        lambda X: pl.from_pandas(X).lazy(),
    ],
    ids=["xarray", "xarray on dask", "dataset", "dask frame", "lazy polars"],
)
def test_labels_are_kept_in_fitting_and_predicting(case, convert):
    X, y, expected = case
    assert (
        plam.fit(y, convert(X)).selected
        == plam.fit("y ~ s(.)", convert(X.join(y))).selected
        == expected.selected
    )
    for average in (False, True):
        turned = expected.predict(convert(X.iloc[:, ::-1]), average=average)
        assert_allclose(turned, expected.predict(X, average=average))


@pytest.mark.parametrize("convert", [as_xarray, lambda frame: dd.from_pandas(frame, 3, sort=False)])
def test_labelled_rows_are_aligned_or_refused_as_pandas_are(case, convert):
    X, y, _ = case
    with pytest.raises(plam.PlamError, match="different rows or indexes"):
        plam.fit(convert(y[::-1]), convert(X))
    weights = 1 + X.g0.rename(None)
    assert_allclose(
        *(plam.fit("y ~ g3", X.join(y), weights=w).params for w in (weights, convert(weights[::-1])))
    )


def test_a_transposed_table_is_told_to_turn(case):
    X, y, _ = case
    square = xr.DataArray(X.to_numpy()[:30].T, dims=("gene", "sample"))
    for arguments in ((y, X.T), (y.to_numpy(), X.to_numpy().T), (y[:30], X[:30].T), (square[0], square)):
        with pytest.raises(plam.PlamError, match=r"X\.T"):
            plam.fit(*arguments)


def test_an_unknown_object_is_refused_without_being_read(case):
    class Endless:
        def __len__(self):
            return 10**9

        def __getitem__(self, item):
            raise AssertionError

    class Labelled:
        columns = ("a",)

        def __array__(self, *_, **__):
            raise AssertionError

    for unknown in (Endless(), Labelled(), iter([1]), {1, 2}, None):
        with pytest.raises(plam.PlamError):
            plam.fit(case[1], unknown)


@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_takes_the_response_from_obs_and_the_dot_from_x(case, form, backed, tmp_path):
    anndata = pytest.importorskip("anndata")
    X, y, _ = case
    obs = y.to_frame().assign(sex=["f", "m"] * 40, copy=y, age=np.arange(80.0) % 7)
    data = anndata.AnnData(form(X.to_numpy()), obs, pd.DataFrame(index=X.columns))
    if backed:
        data.write_h5ad(tmp_path / "data.h5ad")
        data = anndata.read_h5ad(tmp_path / "data.h5ad", backed="r")
    formula = "y ~ sex + s(age) + g3 + s(np.log2(. + 1)) - g0"
    ours, theirs = plam.fit(formula, data), plam.fit(formula, X.join(obs.drop(columns="copy")))
    assert ours.selected == theirs.selected == ["sex", "g3", "g7"]
    for average in (False, True):
        assert_allclose(ours.predict(data, average=average), theirs.predict(average=average), atol=0.05)
    assert plam.fit(y, data).selected == ["g3", "g7"]


@pytest.mark.parametrize("library", ["zarr", "h5py"])
def test_an_array_on_disk_is_read_by_slices(case, library, tmp_path, monkeypatch):
    monkeypatch.setattr(sliced, "_READ_SIZE", 80 * 8)
    X, y, expected = case
    with h5py.File(tmp_path / "X.h5", "w") as file:
        values = X.to_numpy(np.int8)
        stored = (
            zarr.array(values, chunks=(30, 4)) if library == "zarr" else file.create_dataset("X", data=values)
        )
        monkeypatch.setattr(type(stored), "__array__", None)
        results = plam.fit(y, stored)
        assert X.columns[results.selected].tolist() == expected.selected
        assert_allclose(results.predict(stored, average=True), expected.predict(average=True), atol=1e-3)
        assert results.cross_validate(2, n_jobs=2).mse == pytest.approx(expected.cross_validate(2).mse)


def test_plink_files_keep_their_names_and_their_gaps(tmp_path, monkeypatch):
    monkeypatch.setattr(sliced, "_READ_SIZE", 150 * 8)
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(2, 0.3, (150, 40)) * 1.0, [f"id{i}" for i in range(150)]).add_prefix("rs")
    y = X.rs5 + 2 * (X.rs30 == 1) + rng.normal(0, 0.5, 150)
    X.iloc[:, :20] = X.iloc[:, :20].mask(rng.random((150, 20)) < 0.02)
    to_bed(path := tmp_path / "study.bed", X.to_numpy(copy=True), {"iid": X.index, "sid": X.columns})
    expected = plam.fit(y, X, missing="impute")
    for source in (path, str(path), open_bed(path)):
        results = plam.fit(y, source, missing="impute")
        assert (results.linear_terms, results.nonlinear_terms) == (["rs5"], ["rs30"])
        assert_allclose(results.predict(source), expected.fittedvalues)
    with pytest.raises(plam.PlamError, match="different rows or indexes"):
        plam.fit(y[::-1], path)


@pytest.mark.parametrize("small", [0, 2**25])
@pytest.mark.parametrize("dtype", [int, float])
def test_masked_chunks_are_gaps_and_unknown_sizes_are_measured(case, dtype, small, monkeypatch):
    monkeypatch.setattr(regimes, "COMPUTED_BYTES", small)
    X, y, _ = case
    lazy = da.from_array(X.to_numpy(dtype), chunks=(25, 8))
    expected = plam.fit(y.to_numpy(), X.mask(X == 9).to_numpy(), missing="impute", criterion="ebic")
    for array in (da.ma.masked_equal(lazy, 9), da.ma.masked_equal(lazy[lazy[:, 0] >= 0], 9)):
        results = plam.fit(y.to_numpy(), array, missing="impute", criterion="ebic")
        assert_allclose(results.predict(array), expected.fittedvalues)


def test_a_small_dask_array_is_computed_once_and_a_large_ones_columns_are_kept(case, monkeypatch):
    X, y, _ = case
    reads = []
    lazy = da.from_array(X.to_numpy(), chunks=(80, 30)).map_blocks(
        lambda b: reads.append(1) or b, meta=np.empty((0, 0))
    )
    results = plam.fit(y.to_numpy(), lazy)
    assert len(reads) == 1
    results.predict(lazy)
    assert len(reads) == 2
    monkeypatch.setattr(regimes, "COMPUTED_BYTES", 0)
    plam.fit(y.to_numpy(), lazy)
    assert len(reads) <= 2 + 12


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("first", ["sick", "well"])
def test_every_container_models_the_same_event(declared, first, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    labels = np.where(2 * x > rng.logistic(size=100), "sick", "well")
    labels[0], order = first, ["well", "sick"]
    frame = pd.DataFrame({"x": x, "y": pd.Categorical(labels, order, ordered=True) if declared else labels})
    arrow = pa.array(frame.y) if declared else pa.array(labels).dictionary_encode()
    polar = pl.Series(labels, dtype=pl.Enum(order) if declared else pl.Categorical)
    table = pa.table({"x": x, "y": arrow})
    calls = [
        ("y ~ s(x)", each)
        for each in (table, table.to_pandas(types_mapper=pd.ArrowDtype), {"x": x, "y": polar})
    ]
    calls += [
        ("y ~ s(x)", pl.DataFrame({"x": x, "y": polar})),
        (polar, frame[["x"]]),
        (table["y"], frame[["x"]]),
    ]
    calls += [(pd.Series(pd.arrays.ArrowExtensionArray(arrow)), frame[["x"]])]

    def slope(*call):
        return plam.fit(*call, family="binomial", criterion="ebic").params["x"]

    expected = slope("y ~ s(x)", frame)
    assert (expected > 0) == declared
    assert_allclose([slope(*call) for call in calls], expected)
    monkeypatch.setattr(pl.DataFrame, "to_pandas", lambda self: __import__("absent_pyarrow"))
    assert slope(*calls[3]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "classes", [["<=20", "20-50", ">50"], ["0", "1-3", ">3"], ["<65", ">=65"], ["1", "2", "3+"]]
)
def test_classes_of_an_amount_are_a_factor(build, classes):
    design = build("y ~ s(.)", {"y": np.arange(30.0) ** 2, "size": (classes * 15)[:30]})
    assert set(design.candidates.levels(0)) == set(classes)


def test_a_frame_is_read_by_public_calls_if_its_blocks_change(case, monkeypatch):
    X, y, _ = case
    data = X.assign(y=y, g=list("ab") * 40, g3=X.g3.astype("Int64"), g4=X.g4.astype(object), g5=X.g5 > 4)
    expected = plam.fit("y ~ s(.)", data, criterion="ebic").terms
    monkeypatch.setattr(frames, "_blocks", lambda frame, positions: frame._renamed)
    pd.testing.assert_frame_equal(plam.fit("y ~ s(.)", data, criterion="ebic").terms, expected)


def test_among_confines_the_dot(case):
    X, y, _ = case
    genes, marked = ["g7", "g1", "g2"], X.mean() > 0
    assert set(plam.screen("y ~ g3 + s(., among=genes)", X.join(y)).ranking.index) == set(genes)
    assert len(plam.screen("y ~ s(., among=marked)", X.join(y).assign(other=1)).ranking) == len(marked)
    with pytest.raises(plam.PlamError, match="lack: 'G7'"):
        plam.fit("y ~ s(., among=['g1', 'G7'])", X.join(y))


@pytest.mark.parametrize("missing", ["drop", "low"])
def test_a_function_of_the_dot_is_the_fit_of_the_transformed_table(case, missing, tmp_path):
    X, y, _ = case
    X = X.copy()
    X.iloc[:2, 7] = np.nan
    logged = np.log2(X + 1).assign(g3=X.g3)
    with pytest.warns(plam.DroppedRowsWarning) if missing == "drop" else np.errstate():
        ours = plam.fit("y ~ s(g3) + s(np.log2(. + 1))", X.join(y), missing=missing)
        theirs = plam.fit("y ~ s(g3) + s(.)", logged.join(y), missing=missing)
    ours.save(tmp_path / "model")
    for average in (False, True):
        assert_allclose(
            plam.load(tmp_path / "model").predict(X, average=average), theirs.predict(logged, average=average)
        )
        assert ours.cross_validate(2, average=average).mse == pytest.approx(
            theirs.cross_validate(2, average=average).mse
        )
    assert (
        ours.linear_terms == ["g3", "g7"]
        and ours.plot_components("g7").axes[0].get_xlabel() == "np.log2(g7 + 1)"
    )


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("np.log2(.)", "no finite value.*'g0'"),
        (". - np.mean(., axis=0)", "each value alone"),
        ("center(.)", "each value alone"),
    ],
)
def test_a_function_of_the_dot_must_be_finite_and_elementwise(case, function, words):
    X, y, _ = case
    with pytest.raises(plam.PlamError, match=words):
        plam.fit(f"y ~ s({function})", X.join(y).assign(g0=np.arange(80) % 5))
