import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from plam import PlamError, PlamWarning
from plam.design import Kind
from plam.runtime import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "error::FutureWarning")


def underlined(error):
    *_, line, carets = str(error).splitlines()
    return line[carets.index("^") : len(carets)]


@pytest.mark.parametrize(
    ("formula", "labels", "k"),
    [
        ("y ~ s(.)", "a b c dose g h", [6, 6, 6, 6, 0, 0]),
        ("y ~ .", "a b c dose g h", [2, 2, 2, 2, 0, 0]),
        ("y ~ s(., k=8) + s(b, k=5)", "a b c dose g h", [8, 5, 8, 8, 0, 0]),
        ("y ~ . + s(c) - g - h", "a b c dose", [2, 2, 6, 2]),
        ("y ~ a + C(g) + s(.) - dose", "b c h", [6, 6, 0]),
        ('y ~ -a + s(.) - s(b) - Q("c") - (g + h)', "dose", [6]),
        ("y ~ s(g) + s(np.log(dose)) + s(C(dose)) + s(a)", "a np.log(dose) g C(dose)", [6, 6, 0, 0]),
        ("y ~ s(a * b) + s(.) - g - h", "c|dose|a * b", [6, 6, 6]),
        ("y ~ (s(a) + s(b)) + s(a) + s(c) - c", "a b", [6, 6]),
        ("y ~ a:b + s(.) - c:dose", "c dose g h", [6, 6, 0, 0]),
        ("y ~\n  s(a)\n  + s(b,\n k=4,)", "a b", [6, 4]),
        ("y ~ 1", "", []),
        ("y ~ a", "", []),
    ],
)
def test_a_formula_gives_its_candidates(build, frame, formula, labels, k):
    candidates = build(formula, frame).candidates
    assert list(candidates.labels) == (labels.split("|") if "|" in labels else labels.split())
    is_factor = candidates.kinds == Kind.FACTOR
    assert list(np.where(is_factor, 0, candidates.k)) == k
    assert list(candidates.kinds == Kind.LINE) == [size == 2 for size in k]


def test_forced_and_written_candidates_are_marked(build, frame):
    candidates = build("y ~ s(.) + s(b, force=True) + s(g) + s(np.exp(c), force=True)", frame).candidates
    assert list(candidates.labels[candidates.forced]) == ["b", "np.exp(c)"]
    assert list(candidates.labels[candidates.written]) == ["b", "np.exp(c)", "g"]


def test_candidates_hold_the_values_of_their_columns_and_expressions(build, matrix, frame):
    design = build("np.exp(y) ~ s(a) + s(np.log(dose)) + s(b > 0) + s(g)", frame)
    codes = frame.g.map({"low": 0, "mid": 1, "top": 2})
    assert_array_equal(matrix(design), np.column_stack([frame.a, np.log(frame.dose), frame.b > 0, codes]))
    assert_array_equal(design.response, np.exp(frame.y))
    assert [design.candidates.levels(j) for j in (2, 3)] == [None, ("low", "mid", "top")]


@pytest.mark.parametrize(
    "terms",
    [
        "a + g + np.log(dose)",
        "a * g + h",
        "g:h + a:g + g / b",
        "(a + b + h) ** 2 - a:b",
        'C(g, Treatment("mid")) + C(dose, Sum) + Q("a")',
        "C(dose, Poly) + C(g, Helmert) + C(h, Diff)",
        'C(g, levels=["top", "low", "mid"]) + I(a > 0)',
        "C(g, [[1], [0], [-1]])",
        "center(a) + standardize(b, ddof=1) + I(center(c)**2)",
        'bs(a, df=5) + cr(b, df=3, constraints="center") + cc(c, df=3, constraints="center")',
        'te(cr(a, df=3), cr(b, df=3), constraints="center")',
        "bs(center(a), df=3):h",
        'I(g == "low") + h.str.upper() + dose.clip(2)',
    ],
)
def test_ordinary_terms_equal_patsys(build, frame, terms):
    design = build(f"y ~ {terms}", frame)
    expected = patsy.dmatrix(terms, frame)
    names = [name for term in design.fixed_terms for name in term.names]
    assert ["Intercept", *names] == expected.design_info.column_names
    assert [term.columns for term in design.fixed_terms] == list(expected.design_info.term_slices.values())[
        1:
    ]
    assert_allclose(design.fixed, expected, atol=1e-12)


def test_a_lone_factor_has_the_row_that_each_level_gives(build, frame):
    factor, product = build("y ~ C(g, Sum) + a:h", frame).fixed_terms
    assert factor.levels == ("low", "mid", "top")
    assert_array_equal(factor.coding, [[1, 0], [0, 1], [-1, -1]])
    assert product.levels is None


@pytest.mark.parametrize(
    ("formula", "part", "words"),
    [
        ("y ~ s(a, b, c)", "s(a, b, c)", "one variable or two"),
        ("y ~ s(a, a)", "s(a, a)", "two different"),
        ("y ~ s(a, 8)", "s(a, 8)", "k=8"),
        ("y ~ a:b + s(a, b)", "s(a, b)", "force=True"),
        ("y ~ s(a, b) - a", "s(a, b)", "subtracted"),
        ("y ~ s(., by=g)", "s(., by=g)", "interactions=True"),
        ("y ~ s(a, period=0)", "s(a, period=0)", "positive number"),
        ("y ~ s(a) + s(a, by=g, period=2)", "s(a, by=g, period=2)", "another period"),
        ("y ~ s(a, among=['b'])", "s(a, among=['b'])", "confines the dot"),
        ("y ~ s(., among='b')", "'b'", "list of labels"),
        ("y ~ s(. / a)", ". / a", "no other column"),
        ("y ~ a + strata(g)", "strata(g)", "Cox"),
        ("Surv(a, b, y, c) ~ c", "Surv(a, b, y, c)", "right censoring"),
        ("Surv(a, y) ~ b:strata(g)", "b:strata(g)", "interaction"),
        ("y ~ b + s(a):g", "s(a):g", "interaction"),
        ("y ~ g * .", "g * .", "interaction"),
        ("y ~ s(a)**2", "s(a)**2", "interaction"),
        ("y ~ np.exp(s(a))", "np.exp(s(a))", "inside an expression"),
        ("y ~ s(.) - 1", "1", "intercept"),
        ("y ~ 0 + a", "0", "intercept"),
        ("y ~ -1 + a", "1", "intercept"),
        ("y ~ a + -1", "-1", "intercept"),
        ("y ~ s(a, k=3)", "s(a, k=3)", "from 4 to 50"),
        ("y ~ s(a, k=10**9)", "s(a, k=10**9)", "from 4 to 50"),
        ("y ~ s(a, k=knots)", "knots", "not defined"),
        ("y ~ s(a, force='no')", "s(a, force='no')", "True or False"),
        ("y ~ s(a, bs='cr')", "'cr'", "by and among"),
        ("y ~ s()", "s()", "needs a column"),
        ("y ~ s(a", "(", "never closed"),
        ("y ~ a)", ")", "closes nothing"),
        ("y ~ s(a) s(b)", "s", "is missing"),
        ("y ~ a b", "a b", "+ is missing"),
        ("y ~ a, b", "a, b", "not by commas"),
        ("y ~ a + * b", "*", "term is missing"),
        ("y ~ a ~ b", "~", "one tilde"),
        ("y ~ s(`a`)", "`", "Q("),
        ("y ~ I(a #\n)", "I(a # )", "comment"),
        ("y ~ a**2", "a**2", "I(a**2)"),
        ("y ~ 2 * a", "2", "I(2 * x)"),
        ("y ~ log(dose)", "log(dose)", "np.log()"),
        ("y ~ s(.) + .", ".", "already in the formula"),
        ("y ~ a + s(a)", "s(a)", "force=True"),
        ("y ~ s(y)", "y", "response is also"),
        ("y + a ~ b", "y + a", "one response"),
        ("y ~ s(.) - .", ".", "cannot be subtracted"),
        ("y ~ s(dosse)", "dosse", "Did you mean 'dose'?"),
        ("y ~ np.log(Dose)", "np.log(Dose)", "Did you mean 'dose'?"),
        ("y ~ low", "low", "The columns are"),
        ("y ~ s(.) - id", "id", "no column 'id'"),
        ("s(.)", "s(.)", "tilde"),
        ("y ~", "", "term is missing"),
        ("", "", "tilde"),
    ],
)
def test_a_mistake_gets_a_caret_and_an_error_that_pickles(build, frame, formula, part, words):
    with pytest.raises(PlamError) as caught:
        build(formula, frame)
    assert words in str(caught.value)
    assert underlined(pickle.loads(pickle.dumps(caught.value))) == part


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ I(a^2)", r"I\(x\*\*2\)"),
        ("y ~ np.log(g)", "g holds categories"),
        ("y ~ s(np.log(dose - 1))", "no finite value in .* dose is 1"),
        ("y ~ s(bs(a, df=4))", "4 columns"),
        ("y ~ I(a[:5])", "5 values for 60 rows"),
        ('y ~ C(g, Treatment("high"))', "does not suit the levels"),
        ('y ~ C(g, levels=["low", "mid"])', "lack 'top'"),
    ],
)
def test_a_term_that_cannot_be_computed_is_named(build, frame, formula, words):
    with pytest.raises(PlamError, match=words):
        build(formula, frame)


def test_a_formula_sees_the_callers_variables_and_columns_come_first(build, matrix, frame):
    knots, power, a, C, extra = 9, 2, 100, 1.0, frame.b.to_numpy() * 3  # noqa: F841

    def half(x):
        return x / 2

    design = build("y ~ C(h) + s(half(a).map(lambda b: b**power), k=knots) + s(extra)", frame)
    assert list(design.candidates.k) == [9, 6]
    assert_allclose(matrix(design), np.column_stack([(frame.a / 2) ** 2, extra]))
    assert "'extra'" in design.notes[0]


def test_a_term_that_depends_on_other_rows_draws_a_warning(build, frame):
    with pytest.warns(PlamWarning, match=r"depends on other rows.*center\(\)"):
        build("y ~ I(a - a.mean())", frame)


AWKWARD = ["HLA-A", "1B", "a b", "class", 'say "x"', "it's", "größe", "µg", 7, "s", "C", "Q", "np", "$a_{$"]
AWKWARD += ["<b>", "=1+1", "1/0", "Msa.2134.0", ("t", 1), "back\\slash", "two\nlines", 2.5]


@pytest.fixture
def awkward(frame):
    values = np.random.default_rng(1).normal(size=(60, len(AWKWARD)))
    return pd.DataFrame(values, columns=pd.Index(AWKWARD, tupleize_cols=False)).assign(y=frame.y)


def test_any_label_works_under_the_dot(build, matrix, awkward):
    design = build("y ~ s(.)", awkward)
    assert list(design.candidates.labels) == AWKWARD
    assert_array_equal(matrix(design), awkward.to_numpy()[:, :-1])


@pytest.mark.parametrize("label", AWKWARD)
def test_any_label_can_be_quoted(build, awkward, label):
    values = awkward.to_numpy()[:, AWKWARD.index(label)]
    assert list(build(f"y ~ s(Q({label!r}))", awkward).candidates.labels) == [label]
    assert label not in list(build(f"y ~ s(.) - Q({label!r})", awkward).candidates.labels)
    assert_array_equal(build(f"y ~ np.abs(Q({label!r}))", awkward).fixed[:, 1], np.abs(values))
    assert_array_equal(build(f"Q({label!r}) ~ 1", awkward).response, values)


def test_text_that_is_exactly_a_label_is_that_column_and_not_code(build, awkward):
    design = build(
        "Msa.2134.0 ~ class + s(1/0) + s(HLA-A) + s(s) + np.exp(µg) + C(C > 0) + np.abs(np)", awkward
    )
    assert list(design.candidates.labels) == ["HLA-A", "s", "1/0"]
    assert_array_equal(design.fixed[:, 1], awkward["C"] > 0)
    assert_array_equal(design.fixed[:, 3], np.exp(awkward["µg"]))


def test_a_bare_label_with_a_hyphen_is_pointed_to_q(build, awkward):
    with pytest.raises(PlamError, match=r'Q\("HLA-A"\)'):
        build("y ~ s(.) - HLA-A", awkward)


def test_two_thousand_terms_can_be_written_out(build, matrix):
    names = [f"x{i}" for i in range(2000)]
    data = pd.DataFrame(np.random.default_rng(2).normal(size=(10, 2001)), columns=["y", *names])
    assert_array_equal(matrix(build("y ~ " + " + ".join(f"s({x})" for x in names), data)), data[names])
    assert list(build("y ~ s(.) - (" + " + ".join(names[1:]) + ")", data).candidates.labels) == ["x0"]
    with pytest.raises(PlamError, match="Too few rows"):
        build("y ~ " + " + ".join(names), data)
    with pytest.raises(PlamError, match="more than 5,000 ordinary terms"):
        build("y ~ (" + " + ".join(names) + ")**8", data)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ a" + " " * limits.MAX_FORMULA_LENGTH, "1,000,000"),
        ("y ~ " + "(" * 51 + "a" + ")" * 51, "50 deep"),
        ("y ~ I(" + "a+" * 6000 + "a)", "10,000 characters"),
        ("y ~ I(" + "a+" * 2000 + "a)", "too long"),
        ("y ~ " + ":".join(f"I(a + {i})" for i in range(9)), "at most 8"),
        ("y ~ C(a):C(b):C(c)", "limit is 5,000"),
    ],
    ids=["length", "nesting", "expression", "depth", "order", "columns"],
)
def test_a_formula_past_a_limit_is_refused_briefly(build, frame, formula, words):
    with pytest.raises(PlamError, match=words) as caught:
        build(formula, frame)
    assert len(str(caught.value)) < 600


def test_brackets_can_be_nested_up_to_the_limit(build, frame):
    depth = limits.MAX_NESTING
    assert build("y ~ " + "(" * depth + "a" + ")" * depth, frame).fixed.shape == (60, 2)


def test_candidates_alone_do_not_import_patsy():
    script = """
import sys
from plam.design import build_design
from plam.families import FAMILIES
build_design("y ~ s(.) + s(Q('a'))", {"y": [1, 2, 4], "a": [2, 1, 5], "b": [1, 3, 2]}, k=6,
    family=FAMILIES["gaussian"],
             weights=None, offset=None, missing="drop", environment={})
assert "patsy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
