"""Whatever holds the data, and in whatever order, the answer is pandas' or a PlamError."""

import itertools
import tempfile
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from bed_reader import to_bed
from numpy.testing import assert_allclose

import plam
from plam.sklearn import PLAMRegressor, Screener

pytestmark = pytest.mark.filterwarnings("ignore::plam.PlamWarning")

N = 60
QUICK = {"criterion": "ebic", "n_jobs": 1}
FORMULA = "y ~ age + site + s(.)"
GENES = [f"g{j}" for j in range(5)]
SIDES = {"weights": "w", "offset": "o", "groups": "herd"}


def simulated():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.binomial(2, 0.5, (N, 5)) * 1.0, pd.Index([f"s{i}" for i in range(N)]), GENES)
    frame = frame.assign(age=rng.normal(size=N), site=rng.choice(["c", "a", "b"], N), w=rng.uniform(1, 3, N))
    frame = frame.assign(o=rng.normal(size=N), herd=rng.choice(list("uvwxyz"), N))
    frame["y"] = frame.age + (frame.site == "b") + 2 * frame.g1 - frame.g3 + frame.o + rng.normal(0, 0.3, N)
    return frame


DATA = simulated()
NAMED = DATA[["y", "age", "site"]]


def texts(frame):
    return [label for label in frame if not pd.api.types.is_numeric_dtype(frame[label])]


def as_dask(frame):
    """Its partitions, and so its categories, follow the rows."""
    return dd.from_pandas(frame, 20, sort=False).astype(dict.fromkeys(texts(frame), "category"))


def as_arrow(frame):
    table = pa.Table.from_pandas(frame)
    for label in texts(frame):
        table = table.set_column(table.schema.names.index(label), label, table[label].dictionary_encode())
    return table


def as_polars(frame):
    return pl.from_pandas(frame).cast(dict.fromkeys(texts(frame), pl.Categorical))


def as_xarray(frame):
    frame = frame.rename_axis(index="sample", columns="gene")
    return frame.to_xarray() if texts(frame) or "y" in frame else xr.DataArray(frame)


def as_coordinates(frame):
    """The labels are coordinates that are not indexes, as in sgkit."""
    array = as_xarray(frame)
    dims = list(array.sizes)
    return array.assign_coords({f"{d}_id": (d, array[d].values) for d in dims}).drop_vars(dims)


def as_anndata(frame):
    X, obs = frame.loc[:, frame.columns.isin(GENES)], frame.drop(columns=GENES, errors="ignore")
    return pytest.importorskip("anndata").AnnData(X.to_numpy(float), obs, pd.DataFrame(index=X.columns))


def as_bed(frame):
    """Like PLINK 1.9, it counts the allele that is the rarer in its first rows."""
    turned = frame[:5].mean().to_numpy() > 1
    fields = {"iid": frame.index, "sid": frame.columns}
    fields |= {"allele_1": np.where(turned, "G", "A"), "allele_2": np.where(turned, "A", "G")}
    to_bed(path := Path(tempfile.mkdtemp(), "a.bed"), np.where(turned, 2 - frame, frame), fields)
    return path


TABLES = {
    "pandas": lambda frame: frame,
    "dask": as_dask,
    "arrow": as_arrow,
    "xarray": as_xarray,
    "coordinates": as_coordinates,
    "dict": lambda frame: {
        label: frame[label].sample(frac=1, random_state=j) for j, label in enumerate(frame)
    },
    "polars": as_polars,
    "anndata": as_anndata,
    "plink": as_bed,
}
COLUMNS = {
    "pandas": lambda column: column,
    "frame": lambda column: column.to_frame(),
    "dask": lambda column: as_dask(column.to_frame())[column.name],
    "arrow": lambda column: as_arrow(column.to_frame()),
    "xarray": lambda column: column.rename_axis("sample").to_xarray(),
    "coordinates": lambda column: xr.DataArray(column.to_numpy(), {"id": ("row", list(column.index))}, "row"),
    "matrix": lambda column: xr.DataArray(column.to_frame()),
}


@pytest.fixture(autouse=True)
def _on_one_thread_and_tidy(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def expected():
    whole, sides = NAMED.join(DATA[GENES]), {option: DATA[label] for option, label in SIDES.items()}
    return {
        "fit": plam.fit(FORMULA, whole, **sides, **QUICK),
        "screen": plam.screen(FORMULA, whole, **sides, n_jobs=1).ranking.utility,
        "arrays": plam.screen(DATA.y, DATA[GENES], n_jobs=1).ranking.utility,
        "average": plam.fit(FORMULA, NAMED, candidates=as_bed(DATA[GENES]), offset=DATA.o, n_jobs=1),
        "estimator": PLAMRegressor(**QUICK).fit(DATA[GENES], DATA.y),
    }


def assert_alike(ours, theirs):
    """Labelled as pandas' answer is, or in its order."""
    assert_allclose(ours if isinstance(ours.index, pd.RangeIndex) else ours[theirs.index], theirs, atol=1e-3)


@pytest.mark.parametrize("container", TABLES)
def test_shuffled_rows_columns_and_levels_give_pandas_answer_or_an_error(container, expected):
    rng = np.random.default_rng(list(TABLES).index(container))
    # A container without row labels can only go by position, so its rows and its partners' keep their order.
    has_rows, has_text = container != "polars", container != "plink"
    vectors = itertools.cycle(rng.permutation(list(COLUMNS)))

    def shuffled(frame, rows=has_rows):
        return frame.iloc[rng.permutation(N) if rows else slice(None), rng.permutation(frame.shape[1])]

    def table(frame):
        return TABLES[container](shuffled(frame))

    def column(label):
        return COLUMNS[next(vectors)](shuffled(DATA[[label]])[label])

    def forms():
        """The data in one table, or as data and candidates with the container on either side."""
        yield shuffled(NAMED), table(DATA[GENES])
        if has_text:
            yield table(NAMED.join(DATA[GENES])), None
            yield table(NAMED), shuffled(DATA[GENES])

    for data, candidates in forms():
        sides = {option: column(label) for option, label in SIDES.items()}
        ours = plam.fit(FORMULA, data, candidates=candidates, **sides, **QUICK)
        assert_alike(ours.fittedvalues, expected["fit"].fittedvalues)
        named = ["age", "site[T.b]", "site[T.c]"]
        assert_allclose(ours.params[named], expected["fit"].params[named], atol=1e-3)
        ranking = plam.screen(FORMULA, data, candidates=candidates, **sides, n_jobs=1).ranking
        assert_alike(ranking.utility, expected["screen"])

    # The average was fitted on a PLINK file, and another container must count the alleles that it did.
    model, turned = expected["average"], DATA[GENES][:5].mean() > 1
    counts = DATA[GENES] if container == "plink" else (DATA[GENES] - 2 * turned).abs()
    for average in (False, True):
        ours = model.predict(shuffled(NAMED), candidates=table(counts), offset=column("o"), average=average)
        assert_alike(ours, model.predict(average=average))

    # y and X are not matched unasked.
    X = shuffled(DATA[GENES])
    first = X.sample(frac=1, random_state=0) if container == "dict" else X
    ranking = plam.screen(COLUMNS[next(vectors)](DATA.y[first.index]), TABLES[container](X), n_jobs=1).ranking
    assert_alike(ranking.utility, expected["arrays"])
    for _ in COLUMNS if has_rows else ():
        with pytest.raises(plam.PlamError, match="different rows"):
            plam.screen(column("y"), table(DATA[GENES]))

    # scikit-learn pairs rows by position, and refuses columns in another order.
    y = COLUMNS[next(vectors)](DATA.y[first.index])
    estimator = PLAMRegressor(**QUICK).fit(TABLES[container](X), y)
    assert_allclose(
        estimator.predict(TABLES[container](X)), expected["estimator"].predict(first[GENES]), atol=1e-3
    )
    screener = Screener(keep=2).fit(TABLES[container](X), y)
    assert set(screener.get_feature_names_out()) == set(expected["arrays"].index[:2])
    for method in (estimator.predict, screener.transform):
        with pytest.raises(plam.PlamError, match="same order"):
            method(TABLES[container](X.iloc[:, ::-1]))


def test_an_estimator_finds_columns_that_are_labelled_by_numbers(expected):
    X = DATA[GENES].set_axis([10, 20, 30, 40, 50], axis=1)
    estimator, screener = PLAMRegressor(**QUICK).fit(X, DATA.y), Screener(keep=2).fit(X, DATA.y)
    turned = X.iloc[:, [4, 0, 1, 2, 3]]
    assert_allclose(estimator.predict(turned), expected["estimator"].predict(DATA[GENES]))
    assert_allclose(screener.transform(turned), X.loc[:, screener.get_support()])


def test_an_estimator_warns_of_labels_in_another_order():
    with pytest.warns(plam.DataWarning, match="y has the row labels of X in another order") as caught:
        Screener().fit(DATA[GENES], DATA.y[::-1])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("order", [None, ["c", "a", "b"]])
def test_dasks_categories_are_in_their_declared_order_or_sorted(build, order):
    site = pd.CategoricalDtype(order)
    lazy = dd.from_pandas(DATA.sort_values("site", ascending=False), 6, sort=False).astype({"site": site})
    lazy = lazy.assign(site=lazy.site.cat.as_unknown())  # as after read_parquet
    assert build("y ~ s(site)", lazy).candidates.levels(0) == tuple(order or "abc")
