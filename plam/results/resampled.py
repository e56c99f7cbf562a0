"""The methods of the results that fit again on parts of the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from plam import resampling
from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.exceptions import PlamError
from plam.fitting.model import Model, fit_design
from plam.fitting.options import check_running, switch
from plam.resampling import CrossValidation
from plam.resampling.cross_validation import score_held_out
from plam.results.attributes import FitAttributes
from plam.results.training_data import TrainingData


class ResamplingMethods(FitAttributes):
    """The resampling methods of `PLAMResults`."""

    # A loaded model has these as they stand here.
    _training_data: TrainingData | None = None
    _n_jobs: int | None = None
    _progress: bool | None = None
    _loocv: Sequence[CrossValidation] = ()  # of the short model, and then of the averaged predictor
    _stability: pd.DataFrame | None = None

    def loocv(
        self,
        reselect: bool = True,
        *,
        average: bool = False,
        approximate: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Predict each row from a fit to the others: leave-one-out cross-validation.

        Parameters
        ----------
        reselect : bool
            If True, screening and tuning are redone for every row, and the result is kept for `summary` and
            `save`. If False, the terms and their smoothness are held fixed: instant, and optimistic.
        average : bool
            Judge the averaged predictor, as in `predict`. One run serves both predictors.
        approximate : bool
            Estimate the result from the posterior's draws, at once and with the selection allowed for. It is
            what `summary` shows. Under about 60 rows it is too hopeful.

        Returns
        -------
        CrossValidation
            With `mse`, `relative_error`, `deviance`, `predictions` and `unconverged`; and for several classes
            `log_loss` and `accuracy`.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=200, p=20, sigma=0.2)
        >>> plam.fit("y ~ s(.)", data).loocv(approximate=True).relative_error < 0.01
        True
        """
        record, running = self._record, self._running(n_jobs, progress)
        if reselect not in (True, False):
            raise PlamError(f"reselect={reselect!r} must be True or False.")
        if self._averages(average) and not reselect:
            raise PlamError(
                "reselect=False holds the selected terms fixed, and average=True does not go by them. Leave "
                "one of them out."
            )
        if switch("approximate", approximate) or not reselect:
            eta = (
                self._approximate(reselect)[int(average)]
                if approximate
                else record.model.for_population(record.model.estimate.held_out_eta)
            )
            return self._scored(eta, bool(approximate))
        if not self._loocv:
            running["average"] = record.model.posterior is not None
            self._loocv = resampling.leave_one_out(*self._refitting("loocv()"), record.family, **running)
        return self._loocv[bool(average)]

    def cross_validate(
        self,
        folds: Any = 10,
        *,
        average: bool = False,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Predict each fold of the rows from a whole new fit to the others.

        Parameters
        ----------
        folds : int, labels or scikit-learn splitter
            A number of folds, dealt at random and stratified on the response. Or a label for each row of your
            data, dropped ones included; a Series is aligned by index. Or a splitter, which is given the rows
            in use, their response and any `groups`.
        average : bool
            Judge the averaged predictor, as in `predict`.

        Returns
        -------
        CrossValidation

        Examples
        --------
        >>> import plam
        >>> results = plam.fit("y ~ s(.)", plam.simulate.example4(p=20).data)
        >>> results.cross_validate(3).relative_error < 0.05
        True
        """
        running = self._running(n_jobs, progress) | self._seed(random_state)
        design, fit = self._refitting("cross_validate()")
        return resampling.cross_validate(
            design, fit, self._record.family, folds, average=self._averages(average), **running
        )

    def stability(
        self,
        subsamples: int = 100,
        *,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Ask whether other rows would give the same terms, by fitting `subsamples` random halves anew.

        Returns
        -------
        DataFrame
            By term, the share of halves in which it was `selected`, `linear` and `nonlinear`. Being a proxy
            does not count, and a factor is neither linear nor nonlinear. It lists every column that any half
            or the full fit selected. ``attrs["unconverged"]`` counts the fits that did not converge.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=300, p=20, sigma=0.2)
        >>> plam.fit("y ~ s(.)", data).stability(subsamples=4).loc["X1"].tolist()
        [1.0, 0.0, 1.0]
        """
        running = self._running(n_jobs, progress) | self._seed(random_state)
        design, fit = self._refitting("stability()", findings_only=True)
        self._stability = resampling.stability(design, fit, self._listed, subsamples=subsamples, **running)
        return self._stability.copy()

    def split_test(
        self,
        splits: int = 50,
        *,
        random_state: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Select on one half of the rows and test on the other, `splits` times.

        Returns
        -------
        DataFrame
            By term, `pvalue` for having an effect and `pvalue_nonlinear`. Both are valid after the selection
            and adjusted for multiplicity. The second is never below the first, and is 1 for a term that
            cannot curve. Proxies are not tested. ``attrs["unconverged"]`` is as in `stability`.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=300, p=20, sigma=0.2)
        >>> tests = plam.fit("y ~ s(.)", data).split_test(splits=4)
        >>> sorted(tests.index[tests.pvalue < 0.05])
        ['X1', 'X2', 'X3', 'X4', 'X5']
        """
        running = self._running(n_jobs, progress) | self._seed(random_state)
        design, fit = self._refitting("split_test()", findings_only=True)
        return resampling.split_test(design, fit, self._record.family, self._listed, splits=splits, **running)

    def _scored(self, eta: FloatArray, approximate: bool) -> CrossValidation:
        record = self._record
        return score_held_out(record.response, record.weights, record.rows.index, record.family, eta)

    def _approximate(self, reselect: bool) -> FloatArray:
        """`Model.held_out`, or the reason why there is none."""
        model = self._record.model
        if not reselect:
            raise PlamError(
                "approximate=True allows for the selection, and reselect=False does not. Leave one of them "
                "out."
            )
        self._record.posterior("approximate=True")
        if model.held_out is not None:
            return model.held_out
        if model.grouping is not None and not np.isnan(model.grouping.variance):
            raise PlamError(
                "approximate=True leaves out one row at a time, which would flatter a model of groups. Use "
                "cross_validate() or loocv(), which leave out whole groups."
            )
        raise PlamError("This model was saved by a release that had no approximate=True. Fit it again.")

    @property
    def _listed(self) -> IntArray:
        """The candidates that a resampling table lists even if no subsample selects them."""
        model = self._record.model
        findings = np.setdiff1d(model.positions[model.active], np.array(list(model.proxies), np.intp))
        return np.union1d(findings, self._record.written)

    def _refitting(
        self, method: str, findings_only: bool = False
    ) -> tuple[Design, Callable[[Design], Model]]:
        if self._training_data is None:
            raise PlamError(
                f"{method} fits again on all the columns, and a saved model does not hold them. Call it on "
                "the results of plam.fit, which pickle keeps whole unless they read an open file."
            )
        fit = partial(fit_design, options=self._record.model.options, n_jobs=1, findings_only=findings_only)
        return self._training_data.unchanged(self._record, method), fit

    def _averages(self, average: bool) -> bool:
        if switch("average", average):
            self._record.posterior("average=True")
        return bool(average)

    def _running(self, n_jobs: int | None, progress: bool | None) -> dict[str, Any]:
        check_running(n_jobs, progress)
        return {
            "n_jobs": self._n_jobs if n_jobs is None else n_jobs,
            "progress": self._progress if progress is None else progress,
        }

    def _seed(self, random_state: int | None) -> dict[str, Any]:
        own = self._record.model.options.random_state
        return {"random_state": own if random_state is None else random_state}
