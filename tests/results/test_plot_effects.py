import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from numpy.testing import assert_allclose

import plam
from plam.results.plots.manhattan import _visible

P = 60


@pytest.fixture(scope="module")
def genotypes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(2, 0.4, (150, P)) * 1.0, columns=[f"rs{j}" for j in rng.permutation(P)])
    return X.iloc[:, 25] + rng.normal(0, 0.5, 150), X


@pytest.fixture(scope="module")
def fit(genotypes):
    return plam.fit(*genotypes, n_jobs=1)


def relabelled(fit, labels):
    other, record = plam.PLAMResults.__new__(plam.PLAMResults), fit._record
    other._record = dataclasses.replace(
        record, study=dataclasses.replace(record.study, labels=pd.Index(labels))
    )
    return other


def places(fit, **options):
    """Each column's place on the axis, found by its slope; and the axes."""
    ax = fit.plot_effects(**options).axes[1]
    points = {y: x for line in ax.lines if line.get_marker() == "o" for x, y in line.get_xydata()}
    return fit.effects.slope.map(points).to_numpy(), ax


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_names_that_are_no_positions_leave_the_columns_in_their_order(fit, genotypes):
    assert_allclose(places(fit)[0], np.arange(1, P + 1))
    top = fit.plot_effects().axes[0]
    assert [(text.get_text(), text.xy) for text in top.texts] == [(genotypes[1].columns[25], (26, 1))]


@pytest.mark.parametrize("form", ["nm{}", "{} cm-1", "{}.0", int])
def test_numbers_in_the_labels_are_positions(fit, form):
    numbers = 2500 - 4 * np.arange(P)
    labels = numbers if form is int else list(map(form.format, numbers))
    assert_allclose(places(relabelled(fit, labels))[0], numbers)


@pytest.mark.parametrize("form", ["c{}_{}", "chr{}:{}:A:G", "c{}_{}_D1Mit296"])
def test_chromosomes_stand_in_their_natural_order_and_other_columns_after_them(fit, form):
    labels = [form.format(name, 1000 * j) for name in ("10", "X", "2") for j in range(20)]
    x, ax = places(relabelled(fit, [*labels[:-1], "age"]))
    assert ticks(ax) == ["2", "10", "X", "other"]
    assert np.argsort(x).tolist() == [*range(40, 59), *range(40), 59]
    assert_allclose(np.diff(x[:20]), 1000)


def test_along_is_matched_by_label(fit, genotypes):
    along = pd.Series(np.arange(P) ** 2.0, genotypes[1].columns, name="$cM_{$")
    x, ax = places(fit, along=along.iloc[:0:-1])
    assert_allclose(x[1:], along[1:])
    assert x[0] > along.max() and ticks(ax)[-1] == "other" and ax.get_xlabel() == "$cM_{$"
    ax.figure.canvas.draw()
    genome = pd.DataFrame({"chromosome": [2, 1] * (P // 2), "bp": along})
    x, ax = places(fit, along=genome)
    assert ticks(ax) == ["1", "2"] and x[1::2].max() < x[::2].min()


def test_a_plink_file_gives_its_positions(genotypes, tmp_path):
    y, X = genotypes
    bp = np.random.default_rng(1).permutation(P) * 100 + 1
    known = {"sid": X.columns, "chromosome": ["7"] * 30 + ["3"] * 30, "bp_position": bp}
    to_bed(path := tmp_path / "study.bed", X.to_numpy(copy=True), known)
    x, ax = places(plam.fit(y.to_numpy(), path, n_jobs=1))
    assert ticks(ax) == ["3", "7"] and x[30:].max() < x[:30].min()
    assert_allclose(np.diff(x[:30]), np.diff(bp[:30]))
    to_bed(path, X.to_numpy(copy=True), {"sid": X.columns})
    assert_allclose(places(plam.fit(y.to_numpy(), path, n_jobs=1))[0], np.arange(1, P + 1))


@pytest.mark.parametrize(
    ("along", "message"),
    [
        (np.arange(P), "Series of positions"),
        (pd.Series(np.arange(P)), "no position for any candidate.*rs"),
        (pd.Series([1, 2], ["rs1", "rs1"]), "more than one position for 'rs1'"),
        (pd.Series({"rs1": "chr2"}), "'rs1' the position 'chr2'"),
    ],
)
def test_positions_that_cannot_be_used_are_explained(fit, along, message):
    with pytest.raises(plam.PlamError, match=message):
        fit.plot_effects(along)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_few_columns_are_named_factors_among_them(results, awkward):
    assert {"bend", "g", "noise3"} < set(ticks(results.plot_effects().axes[1]))
    (figure := awkward.plot_effects()).canvas.draw()
    assert "$a_{$" in ticks(figure.axes[1])


def test_of_a_million_points_few_are_drawn_but_all_that_stand_out():
    y = np.random.default_rng(0).normal(size=10**6)
    y[[5, 6, 700_000]] = 50, -30, 20
    shown = _visible(np.arange(1e6), y)
    assert len(shown) < 50_000 and {5, 6, 700_000} < set(shown.tolist())


@pytest.mark.parametrize(
    ("classes", "name"), [(("ill", "well"), "well"), ((0, 1), "y"), ((False, True), "y")]
)
def test_the_axis_of_two_labels_names_the_one_that_is_modelled(classes, name):
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    results = plam.fit("y ~ x", {"y": np.where(x > noise, *classes), "x": x}, family="binomial")
    assert results.plot_components().axes[0].get_ylabel() == f"Effect on log odds of {name}"


def test_a_narrow_panel_keeps_the_name_of_a_column_under_the_dots_function():
    x, noise = np.random.default_rng(0).uniform(size=(2, 60))
    results = plam.fit("y ~ s(np.log2(. + 1))", pd.DataFrame({"y": 5 * x + noise, "Barnesiella": x}))
    ax = plt.subplots(figsize=(1.8, 2))[1]
    results.plot_components(ax=ax)
    assert ax.get_xlabel() == "f(Barnesiella)"
