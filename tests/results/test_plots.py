import dataclasses
import io
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgb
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


def with_proxies(fit, labels):
    marked, record = plam.PLAMResults.__new__(plam.PLAMResults), fit._record
    proxies = frozenset(record.study.labels.get_indexer(labels).tolist())
    marked._record = dataclasses.replace(record, model=dataclasses.replace(record.model, proxies=proxies))
    return marked


def row_names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_coarse_responses_get_binned_residuals_that_show_a_missed_bend(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 6000)
    eta = 0.5 * x + 0.8 * x**2 - 1
    y = {"binomial": 1 * (eta > rng.logistic(size=6000)), "poisson": rng.poisson(np.exp(eta))}.get(family)
    data = pd.DataFrame({"x": x, "y": y, "time": rng.exponential(np.exp(-eta)), "event": 1})
    fit = plam.fit("y ~ x", data, family=family) if y is not None else plam.fit("Surv(time, event) ~ x", data)
    (ax,) = fit.plot_components().axes
    middles, means = ax.collections[-1].get_offsets().T
    assert len(middles) == 20 and np.ptp(ax.get_ylim()) < 2.5
    assert_allclose(np.polyfit(middles, means, 2)[:2], [0.8, 0.5], atol=0.2)


def test_two_valued_terms_and_genotypes_share_a_forest(monkeypatch):
    from statsmodels.formula.api import ols

    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.binomial([1, 1, 2, 1], 0.4, (200, 4)) * [1, 1, 1, 5], columns=["a", "b", "snp", "dose"]
    )
    data = data.assign(sex=rng.choice(["f", "$m_{$"], 200), x=rng.normal(size=200))
    data["y"] = data.eval("a - b + snp / 2 + 20 * dose + x") + rng.normal(size=200)
    fit, reference = (model("y ~ a + b + snp + dose + sex + x", data) for model in (plam.fit, ols))
    panel, forest = (figure := fit.plot_components()).axes
    assert panel.get_xlabel() == "x"
    assert row_names(forest) == ["dose: 5 vs 0", "a", "snp", "sex: f vs $m_{$", "b"]
    expected = reference.fit().conf_int().loc[["dose", "a", "snp", "sex[T.f]", "b"]] * np.c_[[5, 1, 1, 1, 1]]
    assert_allclose(np.array(forest.collections[0].get_segments())[:, :, 0], expected)
    assert forest.get_xlim()[1] < 10 and forest.lines[0].get_marker() == ">"
    assert_no_overlap(drawn_texts(figure, monkeypatch))
    assert len(fit.plot_components(fit.selected).axes) == 6
    assert all(ax.get_xlabel() for ax in fit.plot_components(ax=plt.subplots(1, 6)[1]).axes)


def test_a_wild_term_has_its_own_scale(frame):
    fit = plam.fit("y ~ noise0 + s(bend) + s(line)", frame.assign(y=frame.y + 100 * frame.noise0))
    wild, *others = fit.plot_components().axes
    assert wild.get_title("right").startswith("own scale") and np.ptp(wild.get_ylim()) > 400
    assert others[0].get_ylim() == others[1].get_ylim() and np.ptp(others[0].get_ylim()) < 12


def test_a_thin_tail_is_left_off_the_axis_and_noted(frame):
    frame.loc[["row0", "row1"], "noise0"] = 300, 400
    (ax,) = plam.fit("y ~ noise0", frame.assign(y=frame.noise0 + frame.noise1)).plot_components().axes
    beyond = (frame.noise0 > ax.lines[-1].get_xdata().max()).sum()
    assert ax.get_xlim()[1] < 4 and np.ptp(ax.get_ylim()) < 20
    assert beyond <= 6 and ax.texts[0].get_text() == f"{beyond} more rows, out to 400"


@pytest.mark.parametrize("signals", [0, 2, 8])
def test_proxies_come_last_under_their_own_heading_and_fit_on_one_page(many, signals, monkeypatch):
    lines = many.linear_terms
    figure = with_proxies(
        many, [label for label in many.selected if label not in lines[:signals]]
    ).plot_components()
    texts = drawn_texts(figure, monkeypatch)
    assert_no_overlap(texts)
    heading, findings = dict(texts)["Proxies, not findings"], figure.axes[:signals]
    assert all(ax.bbox.y0 > heading.y1 and ax.get_title("right").startswith("linear") for ax in findings)
    assert all(ax.bbox.y1 < heading.y0 for ax in figure.axes[signals:])
    slopes = many.params[lines[signals:]] * [many.components[label]._x.std() for label in lines[signals:]]
    assert_allclose([bar.get_width() for ax in figure.axes for bar in ax.patches], slopes)


def test_a_proxys_panel_is_grey_and_has_no_band_or_residuals(results, monkeypatch):
    marked = with_proxies(results, ["bend", "g"])
    assert_no_overlap(drawn_texts(figure := marked.plot_components(), monkeypatch))
    assert [ax.get_xlabel() for ax in figure.axes[-2:]] == ["bend", "g"]
    for ax in (figure.axes[-2], marked.plot_components("bend").axes[0]):
        assert ax.get_title("right") == "only a proxy"
        assert len(set(to_rgb(ax.lines[-1].get_color()))) == 1
        band, _rug = ax.collections
        x, y = band.get_paths()[0].vertices.T
        assert_allclose(y, results.components["bend"](x), atol=1e-12)
