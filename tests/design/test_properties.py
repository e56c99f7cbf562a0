import contextlib

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from plam import PlamError
from plam.tables.plain import labels_from_plain, labels_to_plain

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
DATA = pd.DataFrame(np.random.default_rng(3).normal(size=(40, 5)), columns=list("yabcd"))

algebra = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " : ", "/"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("(a + b + ({}))**2".format),
    ),
    max_leaves=8,
)
pieces = [
    "s(",
    "s",
    ".",
    "(",
    ")",
    "a",
    "b",
    "y",
    "+",
    "-",
    ":",
    "*",
    "**",
    "/",
    "~",
    ",",
    "k=",
    "5",
    "1",
    "0",
]
pieces += [
    "C(",
    "Q(",
    "I(",
    "'a'",
    '"',
    " ",
    "np.exp(",
    "center(",
    "[",
    "]",
    "force=",
    "True",
    "#",
    "\n",
    "é",
]


@seeded
@given(algebra)
def test_the_algebra_of_terms_is_patsys(build, terms):
    expected = patsy.dmatrix(terms, DATA)
    design = build(f"y ~ {terms}", DATA)
    assert [term.label for term in design.fixed_terms] == expected.design_info.term_names[1:]
    assert_allclose(design.fixed, expected)


@pytest.mark.filterwarnings("ignore")
@settings(seeded, max_examples=600)
@given(
    st.lists(st.sampled_from(pieces), max_size=10).map("".join),
    st.sampled_from(["y ~ {}", "{}", "y ~ s({})", "y ~ I(a{})", "{} ~ a"]),
)
def test_any_text_gives_a_design_or_a_plam_error(build, text, template):
    with contextlib.suppress(PlamError):
        assert np.isfinite(build(template.format(text), DATA).fixed).all()


@seeded
@given(st.text(max_size=12).filter(lambda label: label not in ("y", "b", "c", "d")))
def test_any_text_is_a_usable_label(build, matrix, label):
    data = DATA.rename(columns={"a": label})
    assert list(build("y ~ s(.)", data).candidates.labels) == [label, "b", "c", "d"]
    assert_array_equal(matrix(build(f"y ~ s(Q({label!r}))", data))[:, 0], DATA.a)


@settings(seeded, max_examples=30)
@given(st.permutations(range(40)), st.permutations(range(6)))
def test_the_order_of_rows_and_columns_changes_nothing(build, matrix, rows, columns):
    data = DATA.assign(g=list("pqrs") * 10).mask(np.eye(40, 6, 1, dtype=bool))
    designs = [build("y ~ center(a) + s(.)", d, missing="impute") for d in (data, data.iloc[rows, columns])]
    first, second = (
        pd.DataFrame(matrix(d), d.index, d.candidates.labels).assign(a=d.fixed[:, 1], y=d.response)
        for d in designs
    )
    pd.testing.assert_frame_equal(first, second, check_like=True)


scalars = st.one_of(
    st.text(), st.integers(), st.floats(allow_nan=False), st.booleans(), st.dates(), st.none()
)


@seeded
@given(st.lists(scalars | st.tuples(scalars, scalars), max_size=5))
def test_labels_come_back_from_plain_data_unchanged(labels):
    restored = labels_from_plain(labels_to_plain(labels), len(labels)).tolist()
    assert [(type(label), label) for label in restored] == [(type(label), label) for label in labels]
