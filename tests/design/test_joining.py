"""`candidates=`, and the advice and errors that any container gets."""

import copy
import pickle
import re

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
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import plam
from plam import PlamError
from plam.columns import sliced

QUICK = {"criterion": "ebic", "n_jobs": 1}


@pytest.fixture(scope="module")
def case():
    """Ids 1 to 70 have candidates, and 11 to 80, shuffled, have a response."""
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(rng.normal(size=(80, 7)), pd.Index(range(1, 81), name="id"), ["age", *"abcdef"])
    whole["y"] = whole.age + 2 * whole.c + rng.normal(0, 0.3, 80)
    return whole[["y", "age"]].iloc[10:].sample(frac=1, random_state=0), whole[list("abcdef")].iloc[:70]


def on_disk(X, folder):
    np.save(folder / "X.npy", X.to_numpy())
    return np.load(folder / "X.npy", mmap_mode="r")


@pytest.mark.usefixtures("lazy_dask")
@pytest.mark.parametrize(
    "store",
    [lambda X, _: X.to_numpy(), on_disk, lambda X, _: da.from_array(X.to_numpy(), (20, 2))],
    ids=["memory", "memory map", "dask"],
)
def test_rows_are_matched_by_label_and_the_others_counted(case, store, build, matrix, tmp_path, monkeypatch):
    monkeypatch.setattr(sliced, "_READ_SIZE", 140)
    data, X = case
    wide = xr.DataArray(store(X, tmp_path), {"id": X.index, "gene": list(X)})
    design = build("y ~ age + s(.)", data, candidates=wide, weights=np.arange(1, 71), offset=data.age[::-1])
    kept = data.index <= 70
    assert design.index.equals(data.index[kept])
    assert_array_equal(matrix(design), X.loc[design.index])
    assert_array_equal(design.weights, np.arange(1, 71)[kept])
    assert_array_equal(design.offset, data.age[kept])
    assert re.search(
        "60 rows matched.* 10 of the 70 rows of data .* 10 of the 70 rows of cand", design.notes[0]
    )


def test_the_results_are_those_of_the_joined_table(case):
    data, X = case
    X = X.assign(g=["u", "v"] * 35)
    ours = plam.fit("y ~ age + s(.)", data, candidates=X, **QUICK)
    theirs = plam.fit("y ~ age + s(.)", data.join(X, how="inner"), **QUICK)
    assert "without a partner" in " ".join(ours.summary().as_text().split())
    folds = pd.Series(np.arange(70) % 2, data.index)
    for given in (folds, folds.to_numpy()):
        assert ours.cross_validate(given).mse == pytest.approx(theirs.cross_validate(folds).mse)
    with pytest.warns(plam.DataWarning, match="NaN for 10 rows"):
        predicted = ours.predict(data, candidates=X)
    pd.testing.assert_series_equal(predicted, theirs.fittedvalues.reindex(data.index), check_names=False)


def test_survival_curves_take_their_strata_from_the_data(case):
    data, X = case
    data = data[data.index <= 70].assign(t=lambda d: np.exp(-d.y), died=1, site=["a", "b"] * 30)
    results = plam.fit("Surv(t, died) ~ strata(site) + s(.)", data, candidates=X, **QUICK)
    assert_allclose(results.predict_survival(data, [1], candidates=X), results.predict_survival(times=[1]))


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix, lambda X: zarr.array(X.to_numpy())])
def test_candidates_without_labels_go_by_position(case, store, tmp_path):
    data, X = case[0].sort_index()[:60], case[1][10:]
    results = plam.fit("y ~ age + s(.)", data, candidates=store(X), **QUICK)
    assert results.selected == ["age", 2]
    results.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert_allclose(loaded.predict(data, candidates=store(X)), results.fittedvalues)
    with pytest.raises(PlamError, match="5 columns, but the model was fitted on 6"):
        loaded.predict(data, candidates=store(X.iloc[:, 1:]))
    with pytest.raises(PlamError, match="named columns"):
        loaded.predict(store(X))
    with pytest.raises(PlamError, match="candidates has no row labels"):
        plam.fit("y ~ s(.)", data[1:], candidates=store(X))


@pytest.mark.parametrize("text", [str, "{:04}".format, "{}.0".format, lambda i: str(i).encode()])
@pytest.mark.parametrize("dtype", [int, float, "Int64", "category"])
def test_numbers_match_their_numerals(case, build, text, dtype):
    data, X = case
    design = build("y ~ c", data.set_axis(data.index.astype(dtype)), candidates=X.rename(index=text))
    assert_array_equal(design.fixed[:, 1], X.c[data.index[data.index <= 70]])


def test_several_visits_share_a_row_of_candidates(case, build):
    data, X = case
    design = build("y ~ c", data.loc[[11, 12, 11, 13, 14, 12]], candidates=X)
    assert_array_equal(design.fixed[:, 1], X.c[design.index])
    with pytest.raises(PlamError, match=r"repeated in candidates \(11\)"):
        build("y ~ c", data, candidates=X.loc[[11, *X.index]])


@pytest.mark.parametrize(
    ("data", "X", "words"),
    [
        (lambda d: d.rename(index="p{}".format), None, r"labelled 'p\d+', and that of candidates 1\b"),
        (lambda d: d.rename(index="{:04}".format), lambda X: X.rename(index=str), "No row of data"),
        (lambda d: d.reset_index(drop=True), None, "only counts its rows"),
        (lambda d: d.reset_index(drop=True), lambda X: X.rename(index=str), "labelled 0, and that of .* '1'"),
        (lambda d: d.reset_index()[3:], None, r"data.set_index\('id'\)"),
        (None, lambda X: pl.from_pandas(X.reset_index()), r"to_pandas\(\).set_index\('id'\)"),
        (lambda d: d.reset_index(), lambda X: X.reset_index(), r"set_index\('id'\), and do the same"),
        (lambda d: d[d.index < 60], lambda X: X.reset_index(drop=True), "only counts its rows"),
        (lambda d: d.set_axis([*range(35)] * 2), lambda X: X.reset_index(drop=True), "as after pd.concat"),
        (None, lambda X: X.T, r"pass candidates\.T"),
        (None, list, r"among=labels"),
        (lambda d: d.assign(c=1.0), None, "different columns 'c' in data and in candidates"),
    ],
)
def test_a_doubtful_pairing_is_refused(case, build, data, X, words):
    data, X = (each if change is None else change(each) for change, each in zip((data, X), case, strict=True))
    with pytest.raises(PlamError, match=words):
        build("y ~ c + s(.)", data, candidates=X)


def test_labelled_arguments_cannot_contradict_data_without_labels(case, build):
    data = case[0].assign(w=1.0)
    with pytest.raises(PlamError, match="weights and offset have the same labels in different orders"):
        build("y ~ age", pl.from_pandas(data), weights=data.w, offset=data.age[::-1])
    with pytest.raises(PlamError, match="ids of offset in a column, 'id'"):
        build("y ~ age", pl.from_pandas(data.reset_index()), offset=data.age[::-1])
    assert_array_equal(build("y ~ 1", pl.from_pandas(data.reset_index()), offset=data.age).offset, data.age)


def test_a_column_that_both_have_is_one_column(case, build):
    data = case[0].join(case[1], how="inner")
    design = build("y ~ c + s(.)", data, candidates=data, weights=data.age**2)
    assert design.candidates.labels.tolist() == ["age", *"abdef"]


def test_anndata_predicts_though_obs_has_the_name_of_a_gene(case):
    anndata = pytest.importorskip("anndata")
    both = case[0].join(case[1], how="inner").rename(index=str)
    data = anndata.AnnData(both[list("abcdef")], both[["y"]].assign(c=["+", "-"] * 30))
    results = plam.fit("y ~ s(.)", data, n_jobs=1)
    for average in (False, True):
        assert_allclose(results.predict(data, average=average), results.predict(average=average), atol=1e-3)
    with pytest.raises(PlamError, match="in obs and in var_names"):
        plam.fit("y ~ c + s(.)", data)
    joined = plam.fit("y ~ s(.)", both[["y"]][::-1], candidates=data, **QUICK)
    assert "c" in joined.selected


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data,
        lambda data: dd.from_pandas(data, 2),
        pl.from_pandas,
        lambda data: pl.from_pandas(data).lazy(),
        pa.Table.from_pandas,
        lambda data: data.to_xarray(),
        lambda data: data.to_dict("list"),
    ],
)
def test_the_advice_to_set_an_index_runs_on_its_container(case, build, convert):
    data, X = convert(case[0].reset_index()), case[1].rename(index=str)
    with pytest.raises(PlamError) as caught:
        build("y ~ c", data, candidates=X)
    pasted = eval(re.search(r"pass (.*)\.$", str(caught.value))[1], {"data": data, "pd": pd})
    design = build("y ~ c", pasted, candidates=X)
    assert_array_equal(design.fixed[:, 1], case[1].c[design.index])


@pytest.mark.parametrize(
    ("labels", "offered"),
    [
        (["DECEASED", "LIVING"], "'DECEASED'"),
        (["Dead", "censored"], "'Dead'"),
        (["a", "b"], "'a' or status == 'b'"),
        ([1, 9], "1.0 or status == 9.0"),
    ],
)
def test_the_censored_label_is_never_offered_as_the_event(build, frame, labels, offered):
    with pytest.raises(PlamError, match=f"status == {offered}"):
        build("Surv(dose, status) ~ a", frame.assign(status=labels * 30))


def test_pandas_code_is_offered_to_pandas_alone(case, build):
    data = case[0].assign(a=np.inf)
    with pytest.raises(PlamError, match=r"data\.replace"):
        build("y ~ s(.)", data)
    with pytest.raises(PlamError, match="replace them by NaN"):
        build("y ~ s(.)", pl.from_pandas(data))


@pytest.mark.parametrize("option", ["weights", "offset", "groups"])
@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, pd.DataFrame.to_xarray, lambda d: dd.from_pandas(d, 2)]
)
def test_a_column_of_the_frame_itself_leaves_the_dot(build, frame, convert, option):
    data = convert(frame)
    for given in (data["dose"], frame[["dose"]], frame.dose.astype("category")):
        assert "dose" not in build("y ~ s(.)", data, **{option: given}).candidates.labels


@pytest.mark.parametrize(("formula", "groups"), [("t ~ a", "g"), ("Surv(t, t > 0) ~ a + strata(g)", None)])
def test_groups_and_strata_that_look_alike_draw_a_warning_at_the_users_line(frame, formula, groups):
    frame.loc[:4, "g"] = "Low "
    with pytest.warns(plam.DataWarning, match="'Low ', 'low'") as caught:
        plam.fit(formula, frame.assign(t=np.exp(frame.y)), groups=groups, n_jobs=1)
    assert caught[0].filename == __file__


def test_arrows_views_of_text_are_text(build, frame):
    views = pd.arrays.ArrowExtensionArray(pa.array(frame.g.tolist(), pa.string_view()))
    for formula in ("y ~ s(g)", "y ~ s(C(g))"):
        assert build(formula, frame.assign(g=views), groups=views).candidates.levels(0) == (
            "low",
            "mid",
            "top",
        )


def test_awkward_containers_are_read_or_refused_in_plams_words(build, frame, tmp_path):
    X = frame[["a", "b"]]
    pairs = pd.MultiIndex.from_product([range(30), ["u", "v"]])
    assert build(frame.y.set_axis(pairs), pl.from_pandas(X)).index.equals(pairs)
    lazy = dd.from_pandas(frame, 2)
    assert_array_equal(build(lazy.y.values, lazy[["a", "b"]].values).response, frame.y)
    with pytest.raises(PlamError, match="LazyFrame cannot be read"):
        build("y ~ a", pl.from_pandas(frame).lazy().with_columns(pl.col("g").cast(pl.Float64)))
    with pytest.raises(PlamError, match="label their rows differently"):
        build("y ~ a + b", {"y": frame.y[::-1], "a": frame.a, "b": frame.b.to_numpy()})


def test_results_that_read_an_open_file_can_be_copied_and_pickled(case, tmp_path):
    X = case[1].to_numpy()
    with h5py.File(tmp_path / "X.h5", "w") as file:
        results = plam.fit(X[:, 2] + np.cos(np.arange(70) ** 2), file.create_dataset("X", data=X), **QUICK)
        pickled, copied = pickle.loads(pickle.dumps(results)), copy.deepcopy(results)
        assert copied.cross_validate(2, n_jobs=1).mse == results.cross_validate(2, n_jobs=1).mse
    assert_allclose(pickled.predict(X), results.fittedvalues)
    with pytest.raises(PlamError, match="open file"):
        pickled.cross_validate(2)
    with pytest.raises(PlamError, match="stay open"):
        results.cross_validate(2, n_jobs=1)
