import io
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from numpy.testing import assert_allclose

import plam

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


@pytest.fixture(scope="module")
def many():
    X = pd.DataFrame(np.random.default_rng(0).uniform(size=(150, 32))).add_prefix(
        "a_rather_long_column_name_"
    )
    return plam.fit(
        "y ~ s(., force=True)", X.assign(y=X.sum(axis=1) + np.sin(np.arange(150)) / 9), screen=None
    )


def drawn_texts(figure, monkeypatch):
    """Each text that drawing the figure paints, with its box."""
    painted, paint = {}, RendererAgg.draw_text

    def note(renderer, gc, x, y, s, prop, angle, ismath=False, mtext=None):
        if mtext is not None:
            painted[mtext] = plt.Text.get_window_extent(mtext, renderer).padded(-1)
        paint(renderer, gc, x, y, s, prop, angle, ismath, mtext)

    with monkeypatch.context() as patch:
        patch.setattr(RendererAgg, "draw_text", note)
        figure.canvas.draw()
    return [(text.get_text(), box) for text, box in painted.items()]


def assert_no_overlap(texts):
    assert texts
    assert [(a, b) for (a, one), (b, other) in itertools.combinations(texts, 2) if one.overlaps(other)] == []


def test_a_panel_shows_the_curve_and_its_partial_residuals(results, frame):
    (ax,) = results.plot_components("bend").axes
    f = results.components["bend"]
    assert ax.get_xlabel() == "bend"
    assert_allclose(ax.lines[-1].get_ydata(), f(ax.lines[-1].get_xdata()))
    assert_allclose(ax.collections[-1].get_offsets(), np.c_[frame.bend, f(frame.bend) + results.resid])


def test_panels_share_a_scale_and_tell_the_kinds_apart(results):
    axes = {ax.get_xlabel(): ax for ax in results.plot_components().axes}
    assert set(axes) == set(results.selected)
    assert len({ax.get_ylim() for ax in axes.values()}) == 1
    assert len({axes[label].lines[-1].get_color() for label in ("bend", "line", "g")}) == 3
    assert [label.get_text() for label in axes["g"].get_xticklabels()] == ["a", "b", "c"]
    assert len({ax.get_ylim() for ax in results.plot_components(sharey=False).axes}) == 5


def test_a_wild_residual_is_marked_at_the_edge_and_leaves_the_scale_alone(frame):
    frame.loc["row0", "y"] = 1e4
    (ax,) = plam.fit("y ~ s(bend)", frame, family="huber").plot_components().axes
    assert ax.get_ylim()[1] < 20 and len(ax.collections[-1].get_offsets()) == 1


def test_plots_draw_on_the_axes_given(results):
    figure, axes = plt.subplots(1, 3)
    assert results.plot_components(["g", "bend"], ax=axes[:2]) is figure
    assert results.screening.plot(ax=axes[2]) is figure
    assert [ax.get_xlabel() for ax in axes] == ["g", "bend", "Rank"] and len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"terms": "noise0"}, "not selected"), ({"page": 2}, "past the end"), ({"ax": []}, "Axes for each")],
)
def test_a_plot_that_cannot_be_drawn_says_why_and_leaves_no_figure(results, options, message):
    with pytest.raises(plam.PlamError, match=message):
        results.plot_components(**options)
    assert plt.get_fignums() == []


def test_many_terms_are_paged_and_no_labels_overlap(many, monkeypatch):
    first, second = many.plot_components(), many.plot_components(page=2)
    assert (len(first.axes), len(second.axes)) == (30, 2)
    assert_no_overlap(drawn_texts(first, monkeypatch))


def test_labels_are_drawn_as_text_and_apart(awkward, monkeypatch):
    table = pd.DataFrame({"selected": 1.0, "linear": 0.5, "nonlinear": 0.25}, index=awkward.terms.index)
    figures = (
        awkward.plot_components(),
        awkward.plot_path(),
        awkward.screening.plot(),
        awkward.plot_stability(table),
    )
    for figure in figures:
        texts = drawn_texts(figure, monkeypatch)
        assert "$a_{$" in dict(texts)
        assert_no_overlap(texts)
    assert "$y_{$ <u>" in dict(drawn_texts(awkward.plot_diagnostics(), monkeypatch))


def test_every_plot_works_when_nothing_is_selected(empty):
    for plot in (empty.plot_components, empty.plot_path, empty.plot_diagnostics, empty.screening.plot):
        plot().savefig(io.BytesIO(), dpi=30)
    assert empty.plot_components().axes[0].texts[0].get_text() == "No term was selected."


@pytest.mark.parametrize(
    ("family", "options"), [("binomial", {"criterion": "cv"}), ("poisson", {"detect_linear": False})]
)
def test_other_families_are_drawn_on_the_scale_of_their_link(frame, family, options):
    rng, eta = np.random.default_rng(0), (frame.y - frame.y.mean()) / 2
    frame["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else eta > rng.logistic(size=len(eta))
    fit = plam.fit("y ~ s(bend)", frame, family=family, **options)
    assert fit.plot_components().axes[0].get_ylabel().startswith("Effect on log")
    assert fit.plot_diagnostics().axes[0].get_ylabel() == "Deviance residual"
    fit.plot_path().savefig(io.BytesIO(), dpi=30)


def test_diagnostics_show_studentised_residuals_against_leverage(frame):
    from statsmodels.formula.api import ols

    influence = ols("y ~ line + g", frame).fit().get_influence()
    points = plam.fit("y ~ line + g", frame).plot_diagnostics().axes[3].collections[0].get_offsets()
    assert_allclose(points, np.c_[influence.hat_matrix_diag, influence.resid_studentized_internal])


def test_fixed_lambdas_leave_no_path_to_draw(frame):
    with pytest.raises(plam.PlamError, match="lambdas="):
        plam.fit("y ~ s(bend)", frame, lambdas=(0.01, 0.01)).plot_path()


def test_the_stability_plot_reuses_the_last_table(frame):
    fit = plam.fit("y ~ s(bend) + s(g)", frame, n_jobs=1)
    table = fit.stability(3)
    (ax,) = fit.plot_stability().axes
    assert_allclose(np.sum([bars.datavalues for bars in ax.containers], axis=0), table.selected)


def test_plots_leave_the_style_as_it_was(results):
    with plt.style.context("dark_background"):
        before = dict(plt.rcParams)
        assert results.plot_components("bend").get_facecolor()[:3] == (0, 0, 0)
        assert dict(plt.rcParams) == before


def test_a_figure_that_a_notebook_has_shown_is_not_left_open_to_be_shown_again(results, monkeypatch):
    own, given = results.plot_diagnostics(), results.plot_components("bend", ax=plt.subplots()[1])
    own._repr_mimebundle_(include=None, exclude=None)
    assert len(plt.get_fignums()) == 2
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    for figure in (own, given):
        figure._repr_mimebundle_(include=None, exclude=None)
    assert plt.get_fignums() == []


@pytest.mark.parametrize(("centre", "width"), [(-93.635, 0.115), (1234.5, 0.011), (0.0, 0.0115)])
def test_long_tick_labels_do_not_overlap(centre, width, monkeypatch):
    unit = pd.DataFrame(np.random.default_rng(0).uniform(-0.5, 0.5, (100, 4))).add_prefix("x")
    data = (centre + width * unit).assign(y=unit.sum(axis=1) + np.sin(np.arange(100) ** 2) / 9)
    assert_no_overlap(drawn_texts(plam.fit("y ~ s(.)", data).plot_components(), monkeypatch))


@pytest.mark.filterwarnings("error")
def test_an_empty_survival_model_has_diagnostics():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": rng.random(40), "event": rng.random(40) < 0.7, "x": rng.random(40)})
    results = plam.fit("Surv(time, event) ~ s(x)", data, criterion="ebic")
    assert not results.selected and results.plot_diagnostics().axes[-1].get_xlim() == (0, 1)
