"""The results of `plam.fit`."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from plam._typing import FloatArray
from plam.design import Design, Encoded
from plam.exceptions import PlamError
from plam.families.risk_sets import RiskSets
from plam.fitting.model import Model
from plam.fitting.options import one_of, switch, whole_number
from plam.formula.environment import Environment, capture_environment
from plam.results import levels, prediction
from plam.results.effect_methods import EffectMethods
from plam.results.new_data import with_candidates
from plam.results.record import Record
from plam.results.resampled import ResamplingMethods
from plam.results.screened import ScreeningResults
from plam.results.survival_curves import read_times, survival_probabilities
from plam.results.text import headline
from plam.results.training_data import TrainingData
from plam.tables.plain import label_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class PLAMResults(ResamplingMethods, EffectMethods):
    """A fitted model, as `plam.fit` and `plam.load` return it.

    `signals` and `probabilities` say how sure the selection is. Standard errors, p-values and bands hold
    given the selected terms, and so are too optimistic after a choice among many columns. `loocv`,
    `cross_validate`, `stability` and `split_test` repeat the choice. Their `n_jobs`, `progress` and
    `random_state` are by default those of the fit.

    With ordinary terms only, the coefficients and fit statistics are those of statsmodels' OLS, WLS, GLM,
    RLM, PHReg, MNLogit or OrderedModel.

    The results keep their own copy of the columns in use. Resampling reads the others from your data again,
    and refuses if it finds that the selected ones, or a few spread over the table, were changed in place.

    Each plot returns a matplotlib Figure in your style. Lines are blue, curves orange, factors green and
    proxies grey.

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example4(n=200, p=500, sigma=0.2)
    >>> results = plam.fit("y ~ s(.)", data)
    >>> results
    <PLAMResults: y ~ s(.)
     200 rows; 500 columns -> ... screened -> 5 selected (3 linear, 2 nonlinear)
     linear: X3, X...
     nonlinear: X1, X2>
    >>> results.params[["X3", "X4", "X5"]].round().tolist()
    [3.0, 2.0, -2.0]
    """

    def __init__(
        self,
        design: Design,
        model: Model,
        findings: tuple[str, ...],
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        self._record, self._training_data = Record.of(design, model, findings), TrainingData(design)
        self._n_jobs, self._progress = n_jobs, progress

    @property
    def screening(self) -> ScreeningResults | None:
        """The screen's results, or None after ``screen=None``."""
        model = self._record.model
        if model.screening is None:
            return None
        return ScreeningResults(self._record.study, model.screening, model.options.threshold)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        candidates: Any = None,
        extrapolate: str = "linear",
        offset: Any = None,
        average: bool = False,
        level: str = "typical",
        groups: Any = None,
    ) -> Any:
        """Predict new rows, or by default the training rows.

        Parameters
        ----------
        data : DataFrame, mapping or matrix, optional
            It needs only the columns of the selected terms, in any order. A bare array needs all columns.
        which : {"mean", "linear", "terms"}
            The mean; the linear predictor; or a column for each selected term, which add up with
            ``params["Intercept"]`` and the offset to the linear predictor, so that ordinary terms are not
            centred. For "multinomial" a term has a column for each class. Cox's model has no intercept, and
            its mean is the hazard relative to an average training row's; for matched sets, the odds.
        candidates : DataFrame, matrix or path, optional
            Further columns, matched to the rows of `data` as in `plam.fit`. A PLINK file's variants are found
            by id, and turned round where its alleles are swapped.
        extrapolate : {"linear", "constant", "raise"}
            Beyond a candidate's training range: go on in a straight line, hold the last value, or refuse.
            Ordinary terms are not affected.
        offset : label, Series or array_like, optional
            For a model with an offset. By default, the column from which the fit read it.
        average : bool
            Predict by the average, which draws on every candidate, and not by the selected terms. It is
            usually the better prediction, as `summary` shows. It needs all columns, and has no "terms".
        level : {"typical", "population", "group"}
            After a fit with `groups`: for a group whose intercept is zero; the mean over all groups, which
            gives the right totals; or for each row's own group, where a new one gets the population's.
        groups : label, Series or array_like, optional
            For ``level="group"``. By default, the column from which the fit read them.

        Returns
        -------
        Series, or DataFrame for "terms"
            On the index of `data`, with NaN in the rows that lack a needed value. For several classes the
            mean is a DataFrame of their probabilities.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=200, p=20, sigma=0.2)
        >>> results = plam.fit("y ~ s(.)", data)
        >>> results.predict(data.loc[[7, 3], results.selected]).index.tolist()
        [7, 3]
        """
        one_of("which", which, ("mean", "linear", "terms"))
        data = with_candidates(data, candidates)
        levels.check_level(level, which, groups, data)
        record, asked = self._record, (data, extrapolate, offset, capture_environment(1))
        if which != "terms":
            index, eta = self._linear_predictor(asked, average)
            eta = levels.at_level(record, eta, level, data, groups)
            return self._predicted(index, eta, which, bool(average))
        if switch("average", average):
            raise PlamError(
                "which='terms' takes the short model apart, and average=True mixes many models. Leave one of "
                "them out."
            )
        return self._contributions(prediction.encode(record, *asked))

    def _predicted(self, index: pd.Index, eta: FloatArray, which: str, average: bool) -> Any:
        return pd.Series(eta if which == "linear" else self._record.family.mean(eta), index, copy=True)

    def _contributions(self, rows: Encoded) -> pd.DataFrame:
        parts = prediction.contributions(self._record, self._terms, rows)
        return pd.DataFrame(parts, rows.index, label_index(term.label for term in self._terms))

    def _linear_predictor(
        self, asked: tuple[Any, str, Any, Environment], average: bool
    ) -> tuple[pd.Index, FloatArray]:
        if switch("average", average):
            moments = prediction.averaged_moments(self._record, *asked, self._n_jobs)
            return moments.index, moments.eta
        rows = prediction.encode(self._record, *asked)
        return rows.index, prediction.linear_predictor(self._record, rows)

    def predict_survival(
        self,
        data: Any = None,
        times: Any = None,
        *,
        candidates: Any = None,
        extrapolate: str = "linear",
        offset: Any = None,
        average: bool = False,
    ) -> pd.DataFrame:
        """For Cox's model, each row's probability of being free of the event after each of `times`.

        `times` are by default those of the training events. A curve stays level after the last of them, and a
        time beyond all follow-up draws a warning. A row's columns are taken to hold from the start.
        The other arguments are those of `predict`; `data` also needs the columns of ``strata()``.

        Returns
        -------
        DataFrame
            On the index of `data`, with a column for each time.

        Examples
        --------
        >>> import plam
        >>> data = {"t": [1, 2, 3, 4, 5, 6], "died": [1, 1, 0, 1, 1, 0], "dose": [1, 3, 2, 2, 5, 4]}
        >>> results = plam.fit("Surv(t, died) ~ dose", data)
        >>> results.predict_survival({"dose": [1, 5]}, times=[0, 4]).round(1).to_numpy().tolist()
        [[1.0, 0.0], [1.0, 0.9]]
        """
        record, environment = self._record, capture_environment(1)
        if (survival := record.survival) is None or survival.is_matched:
            raise PlamError(
                "predict_survival needs Cox's model. Fit a formula such as Surv(time, event) ~ s(.)."
            )
        data = with_candidates(data, candidates)
        fitted = self._linear_predictor((None, "linear", None, environment), average)[1]
        baseline = RiskSets(record.response, fitted, record.weights).baseline()
        index, eta = self._linear_predictor((data, extrapolate, offset, environment), average)
        strata = (
            record.response["stratum"] if data is None else survival.strata_of(data, len(eta), environment)
        )
        times = read_times(times, survival.times, baseline, record.response, strata)
        probabilities = survival_probabilities(baseline, survival.times, strata, eta, times)
        return pd.DataFrame(probabilities, index, pd.Index(times, name="time"))

    def get_prediction(
        self,
        data: Any = None,
        *,
        candidates: Any = None,
        extrapolate: str = "linear",
        offset: Any = None,
        average: bool = False,
    ) -> Any:
        """Predict as `predict` does, with standard errors and intervals.

        With ``average=True`` they allow for the selection.

        Returns
        -------
        Prediction
            See its ``summary_frame()``. For several classes each figure has a column for every class.

        Examples
        --------
        >>> import plam
        >>> results = plam.fit("y ~ s(.)", plam.simulate.example4(p=20).data)
        >>> results.get_prediction().summary_frame().shape
        (200, 6)
        """
        data = with_candidates(data, candidates)
        record, asked = self._record, (data, extrapolate, offset, capture_environment(1))
        if switch("average", average):
            return self._with_uncertainty(prediction.averaged_moments(record, *asked, self._n_jobs), None)
        rows = prediction.encode(record, *asked)
        return self._with_uncertainty(prediction.short_moments(record, self._terms, rows), rows)

    def _with_uncertainty(self, moments: prediction.Moments, rows: Encoded | None) -> Any:
        """`rows` are those that the short model read, and None for the average."""
        return prediction.Prediction(self._record.family, moments, self._record.df_test)

    def summary(self, alpha: float = 0.05, max_rows: int | None = 30) -> Summary:
        """The held-out error, the fit statistics and the terms, as text, HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float
            Intervals have level 1 − `alpha`.
        max_rows : int or None
            A longer table is cut, with a note. None shows all rows.

        Returns
        -------
        statsmodels Summary
            With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``. Its ``tables`` are those after
            the held-out error. The LaTeX needs the booktabs package. In CSV, a label that a spreadsheet would
            run as a formula gets a leading apostrophe.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=200, p=100, sigma=0.2)
        >>> print(plam.fit("y ~ s(.)", data, keep=10).summary().as_text().splitlines()[3])
        100 columns -> 10 screened -> 5 selected (3 linear, 2 nonlinear)
        """
        from plam.results.summary import fit_summary

        return fit_summary(self, alpha, max_rows)

    def plot_components(
        self,
        terms: Any = None,
        *,
        residuals: bool = True,
        alpha: float = 0.05,
        sharey: bool = True,
        page: int = 1,
        ax: Any = None,
    ) -> Figure:
        """Draw each term's effect, with its band, partial residuals and a rug.

        By default, four or more terms that are two-valued or count alleles share one forest plot, and proxies
        come last, in grey and without bands. With `terms` or `ax`, each term has a panel. A factor is a point
        and a range for each level. If the outer 2% of a column's rows reach further than all the others span,
        the axis leaves them out, and a note says how many they are and how far they go.

        Parameters
        ----------
        terms : label or list of labels, optional
            By default all of `components`, with the factors last. A pair is drawn with its members' own
            effects added: as a curve for each level, or as a surface that is blank where there are no rows.
        residuals : bool
            Whether to show partial residuals. Those far off the scale appear as triangles at its edge. For
            two classes or ordered ones, survival times, and counts of which over a fifth are zero, each point
            is the mean of a bin of rows.
            A "multinomial" panel has a curve for each class, and marks each class's rows in their place.
        alpha : float
            Bands have pointwise level 1 − `alpha`, and ignore the selection.
        sharey : bool
            Whether all panels have one effect scale. A term that would flatten all others keeps its own.
        page : int
            A page holds 30 terms, of which a proxy counts as half.
        ax : Axes or array of Axes, optional
            Where to draw, one for each term.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=200, p=20, sigma=0.2)
        >>> figure = plam.fit("y ~ s(.)", data).plot_components(["X1", "X3"])
        >>> [ax.get_xlabel() for ax in figure.axes]
        ['X1', 'X3']
        """
        return self._plot_components(terms, residuals, alpha, sharey, page, ax)

    def _plot_components(self, terms: Any, residuals: bool, *layout: Any) -> Figure:
        from plam.results.plots.page import plot_components

        return plot_components(self, terms, residuals, *layout)

    def plot_signals(self, *, top: int = 15, ax: Axes | None = None) -> Figure:
        """Draw the `top` signals: the probability of each, as a line or a curve, and its members' shares.

        The dashed line is where a signal becomes a finding.

        Examples
        --------
        >>> import plam
        >>> results = plam.fit("y ~ s(.)", plam.simulate.example4(p=20).data)
        >>> figure = results.plot_signals()
        """
        from plam.results.plots.evidence_chart import plot_signals

        self._record.posterior("plot_signals()")
        return plot_signals(self, whole_number("top", top, 1), ax)

    def plot_path(self) -> Figure:
        """Draw the path of models from which this one was chosen.

        For the default fit, that is how much of the average the short model misses as proxies join it. Under
        another `criterion`, it is that criterion over (λ1, λ2), each term's kind along the chosen row and
        column, and its kind in the final fit, which may differ. After fixed `lambdas` there is no path.

        Examples
        --------
        >>> import plam
        >>> results = plam.fit("y ~ s(.)", plam.simulate.example4(p=20).data)
        >>> figure = results.plot_path()
        """
        from plam.results.plots.tuning import plot_path

        return plot_path(self)

    def plot_diagnostics(self) -> Figure:
        """Draw residuals against the predictor, their distribution, data against fit, and leverage.

        For two classes the second panel has each class's fitted probabilities. Several classes get a
        confusion matrix and a calibration plot of the short model, on held-out rows.

        Examples
        --------
        >>> import plam
        >>> results = plam.fit("y ~ s(.)", plam.simulate.example4(p=20).data)
        >>> len(results.plot_diagnostics().axes)
        4
        """
        from plam.results.plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self._record)

    def plot_stability(
        self, table: pd.DataFrame | None = None, *, top: int = 20, ax: Axes | None = None
    ) -> Figure:
        """Draw the `top` rows of a `stability` table: by default the last one computed, or else a new one.

        Examples
        --------
        >>> import plam
        >>> results = plam.fit("y ~ s(.)", plam.simulate.example4(p=20).data)
        >>> figure = results.plot_stability(results.stability(subsamples=4))
        """
        from plam.results.plots.shares import plot_stability

        top = whole_number("top", top, 1)
        if table is None:
            table = self.stability() if self._stability is None else self._stability
        return plot_stability(table, top, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as plain data, for `plam.load`. An earlier file is replaced whole or not at all.

        The file holds the training response and the columns in use, but not the other columns.
        `plam.load` has an example.
        """
        from plam.results.storage import write_model

        write_model(path, self._record, self._loocv)

    def __repr__(self) -> str:
        kinds = ("linear", "nonlinear", "factor", "interaction")
        groups = {
            kind: [term.label for term in self._terms if term.kind == kind and not term.is_proxy]
            for kind in kinds
        }
        groups["proxies"] = [term.label for term in self._terms if term.is_proxy]
        funnel = f"{self.nobs:,} rows; {' -> '.join(self._funnel())}"
        return headline("PLAMResults", self._record.study.formula, funnel, groups)

    def _repr_html_(self) -> str:
        from plam.results.summary import fit_overview

        return fit_overview(self).as_html()
