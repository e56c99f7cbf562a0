import collections
import dataclasses
import functools
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from bed_reader import to_bed
from numpy.testing import assert_allclose, assert_equal
from pandas.testing import assert_frame_equal

import plam

HERE = Path(__file__).parent


@pytest.fixture
def saved(results, tmp_path):
    results.save(tmp_path / "model.plam")
    return tmp_path / "model.plam"


def rewrite(path, change):
    """Let `change(document, members)` edit a saved file."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["model.json"])
    change(document, members)
    members["model.json"] = json.dumps(document)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def assert_same_model(loaded, original, data=None):
    assert str(loaded.summary()) == str(original.summary())
    assert_frame_equal(loaded.terms, original.terms)
    assert_frame_equal(*(fit.get_prediction(data).summary_frame() for fit in (loaded, original)))


def test_a_loaded_model_predicts_summarises_and_plots_as_the_original(results, saved, make_frame):
    loaded = plam.load(saved)
    assert_same_model(loaded, results, make_frame(20, seed=1))
    assert_frame_equal(loaded.screening.ranking, results.screening.ranking)
    for plot in ("plot_components", "plot_path", "plot_diagnostics"):
        assert getattr(loaded, plot)().axes
    loaded.save(again := saved.with_name("again.plam"))
    assert_same_model(pickle.loads(pickle.dumps(plam.load(again))), results)


def test_no_field_of_the_model_is_lost(results, saved):
    """A field added to the model needs a place in the format, and a value for files that lack it."""
    models = [fit._record.model for fit in (plam.load(saved), results)]
    used = (
        dataclasses.replace(
            m,
            terms=[
                t if size else (t.position, t.forced, t.copy_of)
                for t, size in zip(m.terms, m.estimate.sizes, strict=True)
            ],
        )
        for m in models
    )
    assert_equal(*map(dataclasses.asdict, used))


def test_any_labels_and_an_empty_model_survive(awkward, empty, tmp_path):
    for fit in (awkward, empty):
        fit.save(tmp_path / "model")
        assert_same_model(plam.load(tmp_path / "model"), fit)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("center(age) + bs(line, 4) + s(np.exp(bend))", {"family": "poisson", "offset": "noise0"}),
        ("s(bend) + s(g)", {"family": "huber", "weights": "age", "screen": None, "lambdas": (0.01, 0)}),
        ("age", {"missing": "impute"}),
    ],
)
def test_families_options_and_stateful_terms_survive(frame, tmp_path, right, options):
    frame["y"] = frame.y.round().clip(0)
    fit = plam.fit(f"y ~ {right}", frame, **options)
    fit.save(tmp_path / "model")
    assert_same_model(plam.load(tmp_path / "model"), fit, frame[:7])


def test_a_computed_loocv_is_stored_and_other_resampling_is_refused(make_frame, tmp_path):
    fit = plam.fit("y ~ s(line)", make_frame(15), n_jobs=1)
    full = fit.loocv()
    fit.save(tmp_path / "model")
    loaded = plam.load(tmp_path / "model")
    assert loaded.loocv().mse == full.mse and loaded.loocv().predictions.equals(full.predictions)
    with pytest.raises(plam.PlamError, match="a saved model does not hold them"):
        loaded.stability()


def test_the_file_does_not_hold_the_wide_matrix(tmp_path):
    X = np.random.default_rng(0).normal(size=(100, 5000))
    y, path = X[:, 0] + np.sin(np.arange(100)), tmp_path / "model"
    plam.fit(y, X, criterion="ebic").save(path)
    assert path.stat().st_size < X.nbytes / 40
    # Whatever the number of rows, the averaged predictor keeps slopes for each column, and a basis and draws
    # for each that ever acts.
    (results := plam.fit(y, X)).save(path)
    assert path.stat().st_size < X.nbytes / 40 + 120 * 5000 + 2000 * len(results.probabilities)


@pytest.mark.parametrize("name", ["version2", "version2_cox"])
def test_a_version_2_file_predicts_as_when_it_was_written(name):
    """Never write these files again: they stand for the models that users have saved."""
    loaded, expected = plam.load(HERE / f"{name}.plam"), pd.read_csv(HERE / f"{name}.csv")
    answer = loaded.get_prediction(expected, average=True).summary_frame()
    assert_allclose(answer.iloc[:, :2], expected[answer.columns[:2]], rtol=1e-9)
    is_coarse = np.lib.NumpyVersion(scipy.__version__) < "1.12.0"  # in its t quantiles
    assert_allclose(answer, expected[answer.columns], rtol=1e-7 if is_coarse else 1e-9)
    assert_allclose(loaded.predict(expected), expected.short, rtol=1e-9)
    assert set(loaded.signals.members.sum()) >= {"line", "twin"} and loaded.terms.imputed["bend"] == 0.05
    if name == "version2_cox":
        assert_allclose(loaded.predict_survival(expected, [0.5])[0.5], expected.survival, rtol=1e-9)
    else:
        assert "No. Groups" in str(loaded.summary()) and loaded.interaction_terms == [("bend", "g")]
        assert {"hour", "stage"} < set(loaded.selected)


def test_a_version_3_file_predicts_as_when_it_was_written():
    """Never write these files again: they stand for the models that users have saved."""
    loaded, expected = plam.load(HERE / "version3.plam"), pd.read_csv(HERE / "version3.csv")
    answer = loaded.get_prediction(expected, average=True).summary_frame()
    assert_allclose(answer.iloc[:, :2], expected[answer.columns[:2]], rtol=1e-9)
    assert_allclose(loaded.predict(expected), expected.short, rtol=1e-9)
    assert_allclose(loaded.effect("g3")(expected.g3), expected.effect, rtol=1e-9)
    assert loaded.loocv(approximate=True).mse == pytest.approx(expected.estimated[0], rel=1e-9)
    assert len(loaded.selected) == 8 and loaded.terms.proxy.sum() == 5


@pytest.mark.parametrize("design", ["alleles", "groups", "multinomial", "ordinal", "intervals"])
def test_version_3_files_of_other_designs_predict_as_when_they_were_written(design, tmp_path):
    loaded, expected = plam.load(HERE / f"version3_{design}.plam"), pd.read_csv(HERE / "version3_designs.csv")
    for average in False, True:
        last = np.reshape(np.asarray(loaded.predict(expected, average=average)), (len(expected), -1))[:, -1]
        assert_allclose(last, expected[f"{design}_{average}"], rtol=1e-9)
    assert "rs0" in str(loaded.summary())
    if design == "groups":
        assert_allclose(loaded.predict(expected, level="group"), expected.own_group, rtol=1e-9)
    if design == "intervals":
        assert_allclose(
            loaded.predict_survival(expected, times=[1.0]).iloc[:, 0], expected.survival, rtol=1e-9
        )
    if design == "alleles":
        swapped = 2.0 - expected.filter(like="rs")
        variants = {"sid": list(swapped), "allele_1": ["G"] * 4, "allele_2": ["A"] * 4}
        to_bed(path := tmp_path / "swapped.bed", swapped.to_numpy(copy=True), variants)
        assert_allclose(loaded.predict(path), expected.alleles_False, rtol=1e-6)


def test_a_version_1_file_keeps_what_its_transforms_learnt():
    loaded = plam.load(HERE / "version1_transforms.plam")
    expected = pd.read_csv(HERE / "version1_transforms.csv")
    assert_allclose(loaded.predict(expected), expected.predicted, rtol=1e-9)


def test_a_version_1_file_predicts_as_when_it_was_written():
    """Never write these two files again: they stand for the models that users have saved."""
    loaded, expected = plam.load(HERE / "version1.plam"), pd.read_csv(HERE / "version1.csv")
    answer = loaded.get_prediction(expected).summary_frame()
    assert_allclose(answer, expected[answer.columns], rtol=1e-9)
    assert loaded.terms.kind[loaded.selected].to_dict() == {
        "C(site)": "factor",
        "center(age)": "linear",
        "bend": "nonlinear",
        "line": "linear",
        "g": "factor",
        "dose": "nonlinear",
        "treated": "linear",
    }
    assert "see loocv()" not in str(loaded.summary())
    assert loaded.screening.selected and loaded.plot_path().axes


def test_a_failed_save_leaves_the_earlier_file_whole(empty, saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        empty.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_truncated_file_is_refused(saved):
    content = saved.read_bytes()
    for length in (10, len(content) // 2, len(content) - 5):
        saved.write_bytes(content[:length])
        with pytest.raises(plam.PlamError, match="truncated"):
            plam.load(saved)


def test_a_file_with_a_flipped_byte_is_refused_or_unharmed(results, saved):
    content, rng = saved.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(content), size=60):
        saved.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            loaded = plam.load(saved)
        except plam.PlamError:
            continue
        assert loaded.params.equals(results.params)


def test_a_foreign_file_is_refused(saved):
    np.savez(arrays := io.BytesIO(), x=np.ones(3))
    for content in (b"", b"x,y\n1,2\n", pickle.dumps({}), arrays.getvalue()):
        saved.write_bytes(content)
        with pytest.raises(plam.PlamError, match="not a plam model"):
            plam.load(saved)


def test_a_newer_file_is_refused(saved):
    rewrite(saved, lambda document, _: document.update(version=4))
    with pytest.raises(plam.PlamError, match=r"version 4.*Upgrade"):
        plam.load(saved)


def test_a_file_is_measured_by_what_it_unpacks_to(saved):
    rewrite(saved, lambda _, members: members.update(padding=bytes(5_000_000)))
    assert saved.stat().st_size < 1_000_000
    with pytest.raises(plam.PlamError, match="too large"):
        plam.load(saved, max_bytes=1_000_000)


@pytest.mark.parametrize(
    "content",
    [
        npy(np.ones(3)),
        npy(np.array([{}], dtype=object)),
        npy(np.ones(3)).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }"),
    ],
    ids=["wrong length", "pickled", "overstated shape"],
)
def test_a_bad_array_is_refused(saved, content):
    rewrite(
        saved, lambda document, members: members.update({document["estimate"]["coef"]["$array"]: content})
    )
    with pytest.raises(plam.PlamError, match="damaged"):
        plam.load(saved)


@pytest.mark.parametrize("name", ["version1.plam", "version2.plam", "version2_cox.plam", "version3.plam"])
def test_every_field_is_documented_and_checked(saved, name):
    with zipfile.ZipFile(HERE / name) as archive:
        document = json.loads(archive.read("model.json"))
    manual = (HERE.parents[1] / "docs" / "storage.md").read_text(encoding="utf-8")
    del document["written_by"]
    paths = [
        (section, key) for section, fields in document.items() if isinstance(fields, dict) for key in fields
    ]
    paths = [path for path in paths if path[1] != "$array"]
    paths += [(section,) for section in document]
    if "posterior" in document:
        paths += [("posterior", "average", key) for key in document["posterior"]["average"]]
    for *parents, key in paths:
        assert f"`{key}`" in manual
        saved.write_bytes((HERE / name).read_bytes())
        rewrite(saved, lambda d, _, parents=parents, key=key: functools.reduce(dict.get, parents, d).pop(key))
        with pytest.raises(plam.PlamError):
            plam.load(saved)


def test_the_formats_rules_hold_inside_the_encoder(results, saved):
    rewrite(saved, lambda document, _: document["encoder"]["inputs"][0]["fields"].update(comment="new"))
    rewrite(saved, lambda document, _: document["encoder"].update(comment="new"))
    assert_same_model(plam.load(saved), results)
    rewrite(saved, lambda document, _: document["encoder"]["inputs"][0]["fields"].pop("fill"))
    with pytest.raises(plam.PlamError, match="damaged"):
        plam.load(saved)


@pytest.mark.parametrize(("part", "key"), [("rows", "index"), ("candidates", "labels")])
def test_a_few_bytes_cannot_state_a_huge_index(saved, part, key):
    level = {"kind": "range", "names": [None], "values": [0, 10**12, 1]}
    rewrite(saved, lambda d, _: d[part].update({key: {"kind": "levels", "names": [None], "values": [level]}}))
    with pytest.raises(plam.PlamError, match="too many"):
        plam.load(saved)


def test_a_model_larger_than_the_usual_limit_loads(results, saved, monkeypatch):
    monkeypatch.setattr("plam.results.storage.archive._USUAL_BYTES", 1000)
    results.save(saved)
    assert_same_model(plam.load(saved), results)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=300, freq="h", tz="Europe/Berlin"),
        pd.period_range("2020-01", periods=300, freq="M"),
        pd.interval_range(0, 300),
        pd.CategoricalIndex(["a", None, "b"] * 100),
        pd.MultiIndex.from_product([[1.5, np.nan, 2], pd.timedelta_range(0, periods=100)]),
        pd.Index([None, *range(299)], dtype="Int64"),
        pd.Index([frozenset([i]) for i in range(300)]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index_is_saved(frame, tmp_path, index):
    fit = plam.fit("y ~ line", frame.set_axis(index))
    fit.save(tmp_path / "model")
    assert_allclose(plam.load(tmp_path / "model").fittedvalues, fit.fittedvalues)


def test_a_column_that_could_not_be_found_again_is_refused_by_save(frame, tmp_path):
    fit = plam.fit(frame.y, frame[["line"]].set_axis([frozenset("a")], axis=1), criterion="ebic")
    with pytest.raises(plam.PlamError, match="cannot be saved"):
        fit.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_constant_of_a_subclass_is_borrowed_and_not_stored_as_its_base(frame, tmp_path):
    lookup = collections.defaultdict(lambda: 0.0, a=1.0)
    fit = plam.fit("y ~ g.map(lookup)", frame)
    fit.save(tmp_path / "model")
    assert_allclose(plam.load(tmp_path / "model").predict(frame), fit.fittedvalues)
    assert fit.cross_validate(2, n_jobs=2).mse == fit.cross_validate(2, n_jobs=1).mse and lookup


def test_no_name_of_patsys_own_is_stored(frame, tmp_path):
    formula = (
        "y ~ center(age) + scale(line) + bs(bend, 4) + te(cr(noise0, 3), cc(noise1, 3), constraints='center')"
    )
    plam.fit(formula, frame).save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        text = archive.read("model.json").decode()
    assert "knots" in text and "current_" not in text and '["_' not in text
