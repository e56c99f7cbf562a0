import copy
import decimal
import json
import pickle
import threading

import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from plam import PlamError
from plam.design import Encoder
from plam.tables.plain import labels_from_plain, labels_to_plain

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "error::FutureWarning")


def through_json(state):
    """As a file would hold it: strict JSON, with the arrays beside it."""
    arrays = []

    def set_aside(array):
        assert isinstance(array, np.ndarray) and array.dtype != object
        arrays.append(array.copy())
        return {"@": len(arrays) - 1}

    text = json.dumps(state, default=set_aside, allow_nan=False)
    return json.loads(text, object_hook=lambda item: arrays[item["@"]] if "@" in item else item)


def stored(encoder):
    return Encoder.from_plain(through_json(encoder.to_plain()))


@pytest.mark.parametrize("keep", [stored, copy.deepcopy, lambda encoder: pickle.loads(pickle.dumps(encoder))])
@pytest.mark.parametrize(
    "terms",
    [
        "center(a) + standardize(b) + I(center(np.exp(center(c))) ** power)",
        'bs(a, knots=knots) + cr(b, df=3, constraints="center")',
        'C(g, Treatment("mid")) * a + C(dose, Sum) + I(b > 0)',
    ],
)
def test_new_rows_are_encoded_as_patsy_would_after_storage(build, frame, terms, keep):
    power, knots = np.int64(2), np.array([-0.5, 0.5])  # noqa: F841
    new = frame[:7].assign(a=frame.a / 2, b=frame.b + 1)
    (expected,) = patsy.build_design_matrices([patsy.dmatrix(terms, frame).design_info], new)
    encoder = build(f"y ~ {terms}", frame).encoder([])
    knots[:] = 0
    assert_allclose(keep(encoder).encode(new).fixed, expected, atol=1e-12)


def test_bs_goes_on_as_a_straight_line_past_its_range(build, frame):
    encoder, top = build("y ~ bs(a, df=5)", frame).encoder([]), frame.a.max()
    inside, edge, near, far = encoder.encode({"a": top + np.array([-1e-7, 0, 1, 3])}).fixed
    assert_allclose(near - edge, (edge - inside) / 1e-7, atol=1e-5)
    assert_allclose(far - edge, 3 * (near - edge))


def test_only_the_columns_in_use_are_needed_in_any_order(build, frame):
    encoder = stored(build("y ~ a + s(.)", frame).encoder([3, 1]))
    row = {"c": 0.25, "g": "top", "a": 2}
    for data in (row, [row], pd.Series(row), pd.DataFrame([row]).assign(b="junk")):
        encoded = encoder.encode(data)
        assert_array_equal(np.hstack([encoded.fixed, encoded.values]), [[1, 2, 2, 0.25]])
    assert encoder.encode(frame[:0]).values.shape == (0, 2)
    with pytest.raises(PlamError, match=r"no column 'c'.*'C'"):
        encoder.encode(frame.rename(columns={"c": "C"}))
    with pytest.raises(PlamError, match="named columns"):
        encoder.encode(np.ones((2, 3)))


def test_only_rows_that_lack_a_needed_value_are_incomplete(build, frame):
    encoder = build("y ~ center(a) + s(.)", frame).encoder([0, 3])
    new = frame[:5].set_axis(list("qqzzk"))
    new.iloc[0, 1], new.iloc[1, 3], new.iloc[3, 5] = np.nan, np.nan, None
    encoded = encoder.encode(new)
    assert list(encoded.complete) == [False, True, True, False, True]
    assert encoded.index.equals(new.index) and np.isfinite(encoded.fixed).all()
    assert_array_equal(encoded.values[[1, 2, 4], 0], frame.b[[1, 2, 4]])
    assert not encoder.encode({"a": None, "b": None, "g": np.nan}).complete[0]


@pytest.mark.parametrize("formula", ["y ~ g + s(a)", "y ~ s(g)", "y ~ s(C(g))", "y ~ C(g, Sum):b + s(a)"])
def test_an_unseen_level_is_named_with_its_column(build, frame, formula):
    with pytest.raises(PlamError, match=r"Column 'g' has a level .* 'huge'"):
        stored(build(formula, frame).encoder([0])).encode(frame.assign(g="huge"))


@pytest.mark.parametrize(("value", "words"), [("many", "'many'"), ("1,5", "decimal"), (np.inf, "infinite")])
def test_new_values_that_are_not_finite_numbers_are_refused(build, frame, value, words):
    with pytest.raises(PlamError, match=words):
        build("y ~ s(a)", frame).encoder([0]).encode({"a": [value]})


def test_levels_match_across_dtypes(build, frame):
    data = frame.assign(code=frame.dose.astype(str), flag=frame.a > 0)
    encoder = build("y ~ flag + s(C(dose)) + s(C(code))", data).encoder([0, 1])
    encoded = encoder.encode({"dose": ["2", "4"], "code": [2.0, 4.0], "flag": [1, 0]})
    assert_array_equal(np.hstack([encoded.fixed, encoded.values]), [[1, 1, 1, 1], [1, 0, 3, 3]])


def test_an_ordered_factor_keeps_its_order_in_new_data(build, frame):
    data = frame.astype({"g": pd.CategoricalDtype(["top", "mid", "low"], ordered=True)})
    encoder = stored(build("y ~ s(g > 'mid')", data).encoder([0]))
    assert_array_equal(encoder.encode({"g": ["low", "top"]}).values, [[1], [0]])


def test_a_terms_levels_are_encoded_on_their_own(build, frame):
    encoder = build("y ~ C(h) + s(g) + s(a)", frame).encoder([0, 1])
    assert_array_equal(encoder.encode_term("g", ["top", "low"]), [2, 0])
    assert_array_equal(encoder.encode_term("C(h)", "v"), [1])
    with pytest.raises(PlamError, match="'w'"):
        encoder.encode_term("C(h)", ["w"])


def test_a_model_fitted_on_arrays_takes_a_matrix_of_the_same_width_or_one_row(build, frame):
    X = frame[["a", "b", "c"]]
    for training in (X, X.to_numpy()):
        encoder = stored(build(frame.y, training).encoder([2]))
        assert_array_equal(encoder.encode(X).values, X[["c"]])
        assert_array_equal(encoder.encode([1, 2, 3]).values, [[3]])
        with pytest.raises(PlamError, match="2 columns, but the model was fitted on 3"):
            encoder.encode(np.ones((4, 2)))
    single = build(frame.y, frame.a).encoder([0])
    for data in (frame.a, frame.a.to_numpy()):
        assert_array_equal(single.encode(data).values[:, 0], frame.a)


def test_a_named_offset_is_read_from_new_data_and_any_other_must_be_given(build, frame):
    named = stored(build("y ~ a", frame, offset="b").encoder([]))
    given = stored(build("y ~ a", frame, offset=frame.b * 2).encoder([]))
    assert_array_equal(named.encode(frame).offset, frame.b)
    for encoder in (named, given):
        assert_array_equal(encoder.encode(frame[:5], offset=frame.c[::-1]).offset, frame.c[:5])
    with pytest.raises(PlamError, match="pass offset="):
        given.encode(frame)
    with pytest.raises(PlamError, match="without an offset"):
        build("y ~ a", frame).encoder([]).encode(frame, offset="b")


def test_a_stored_model_looks_up_the_callers_function(build, frame):
    def double(x):
        return 2 * x

    encoder = stored(build("y ~ s(double(a))", frame).encoder([0]))
    assert_array_equal(encoder.encode(frame, {"double": double}).values[:, 0], 2 * frame.a)
    with pytest.raises(PlamError, match="your own 'double'"):
        encoder.encode(frame)


def test_a_function_that_cannot_be_pickled_is_left_behind(build, frame):
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return -x

    design = pickle.loads(pickle.dumps(build("y ~ guarded(a)", frame)))
    assert_array_equal(design.encoder([]).encode(frame, {"guarded": guarded}).fixed[:, 1], -frame.a)


def test_a_design_with_a_local_function_relearns_in_another_process(build, frame):
    def double(x):
        return 2 * x

    design = build("y ~ center(double(a)) + C(g, Sum) + s(.)", frame)
    (fold,) = joblib.Parallel(n_jobs=2)([joblib.delayed(design.subset)(np.arange(30))])
    assert_allclose(fold.fixed[:, 3], 2 * (frame.a[:30] - frame.a[:30].mean()))


def test_loading_runs_no_code_and_damage_is_refused(build, frame, capsys):
    state = build("y ~ s(a + (print('ran') or 0))", frame).encoder([0]).to_plain()
    capsys.readouterr()
    Encoder.from_plain(state)
    assert capsys.readouterr().out == ""
    for damaged in (
        {},
        state | {"ordinary": {"record": "Other"}},
        state | {"inputs": 3},
        state | {"ordinary": None},
    ):
        with pytest.raises(PlamError, match="damaged"):
            Encoder.from_plain(damaged)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 30, 2, name="row"),
        pd.Index([5, 1, 1]),
        pd.Index([0.5, np.nan]),
        pd.Index([True, False]),
        pd.Index(["é", "", "a b"]),
        pd.Index(["a\0b", "c"]),
        pd.Index([1, "1", ("a", 2), None, b"x", decimal.Decimal("1.5")], dtype=object, tupleize_cols=False),
        pd.DatetimeIndex(["2024-03-01", None]),
        pd.DatetimeIndex(["2024-03-01", "2024-08-01"], tz="Europe/Oslo"),
        pd.to_timedelta([1, 2], "h"),
        pd.period_range("2024-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["g", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_comes_back_from_plain_data(index):
    restored = labels_from_plain(through_json(labels_to_plain(index)), len(index))
    assert restored.equals(index) and restored.names == index.names
    assert type(restored) is type(index)
