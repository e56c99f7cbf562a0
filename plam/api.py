"""The two entry points."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

from plam.design import Design, build_design
from plam.design.candidate_spec import USUAL_K
from plam.design.inputs import FILLS
from plam.exceptions import DataWarning, PlamError, warn
from plam.families import FAMILIES
from plam.fitting import findings
from plam.fitting.model import select_and_estimate
from plam.fitting.options import (
    check_cut,
    check_for_classes,
    check_posterior,
    check_running,
    check_tuning,
    family_name,
    one_of,
    switch,
    whole_number,
)
from plam.fitting.preparation import prepared_screening
from plam.fitting.prior_weights import read_prior_weights
from plam.fitting.row_checks import repeated_rows
from plam.formula.environment import capture_environment
from plam.results import PLAMResults, ScreeningResults
from plam.results.class_results import results_type
from plam.runtime.threads import blas_limit
from plam.screening import METHODS, Screening
from plam.screening.utilities import NOTICE_GAPS
from plam.selection.settings import Options


def screen(
    formula: Any,
    data: Any,
    *,
    candidates: Any = None,
    method: str = "ncrs",
    keep: int | None = None,
    threshold: float | None = None,
    k: int = 6,
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    groups: Any = None,
    missing: str = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ScreeningResults:
    """Rank the candidate columns by how much they say about the response, and keep the best.

    Parameters
    ----------
    formula : str or array_like
        A formula such as ``"y ~ age + s(.) - id"``. Terms under ``s()`` or the dot are ranked, after the
        response is adjusted for the ordinary terms. Or the response itself, with the columns as `data`.
    data : DataFrame, mapping or matrix
        A pandas, polars or Dask frame, a pyarrow table, an AnnData or xarray object, or a dict of arrays.
        Beside a response, also the path of a PLINK ``.bed`` file, or a numpy, memory-mapped, scipy
        sparse, zarr, h5py or Dask matrix, whose columns are labelled 0, 1, 2, …
    candidates : DataFrame, matrix or path, optional
        As in `fit`.
    method : {"ncrs", "sis", "nis", "sirs", "crsis", "dcsis", "iterative"}
        The first six score each column alone. "iterative" also finds columns that matter only beside
        others, and resists outliers in the response.
    keep : int, optional
        How many to keep; ⌊n / log n⌋ by default. Forced terms are kept wherever they rank.
    threshold : float, optional
        Instead of `keep`: keep those whose utility is at least this.
    k : int
        Cubic B-splines for each column, constant included, in the methods that fit splines: "ncrs", "nis"
        and "iterative". At least 4.
    family : str or statsmodels family
        The model by which the response is adjusted, as in `fit`. With "multinomial" the response has several
        classes: each is screened against the rest, and they take turns to fill the ranking.
    weights : label, Series or array_like, optional
        Row weights, as in `fit`.
    offset, groups : label, Series or array_like, optional
        As in `fit`.
    missing : {"drop", "raise", "impute", "low"}
        As in `fit`.
    n_jobs : int, optional
        Threads to use; all cores by default.
    progress : bool, optional
        Whether to show a bar. By default only long work in a terminal or notebook does.

    Returns
    -------
    ScreeningResults

    See Also
    --------
    fit : Screen, and then decide which terms are zero, linear or nonlinear.

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example2(n=200, p=500)
    >>> ranking = plam.screen("y ~ s(.)", data)
    >>> len(ranking.selected), sorted(ranking.selected[:4])
    (37, ['X1', 'X2', 'X3', 'X4'])
    """
    method, family = one_of("method", method, METHODS), family_name(family)
    keep, threshold = check_cut(keep, threshold)
    check_running(n_jobs, progress)
    read = partial(
        build_design,
        formula,
        data,
        k=k,
        family=FAMILIES[family],
        weights=weights,
        offset=offset,
        missing=missing,
        environment=capture_environment(1),
        n_jobs=n_jobs,
        groups=groups,
        candidates=candidates,
    )

    def run(presume_finite: bool) -> tuple[Design, Screening]:
        design = read(presume_finite=presume_finite)
        _check_rankable(design)
        with blas_limit(1):
            return design, prepared_screening(
                design, design.family, method, keep, threshold, n_jobs, progress
            )

    screened = None
    if method in NOTICE_GAPS and groups is None and missing not in tuple(FILLS):
        with suppress(PlamError):  # most wide matrices have no gaps, and are then read only once
            screened = run(presume_finite=True)
    design, screening = screened or run(presume_finite=False)
    for message in filter(None, [*findings.leaks(design, screening.kept), repeated_rows(design)]):
        warn(message, DataWarning)
    return ScreeningResults(design, screening, threshold)


def _check_rankable(design: Design) -> None:
    if not len(design.candidates):
        raise PlamError(
            "The formula has no candidates to rank. Write s(.) for all other columns, or s(x) for one."
        )
    if design.candidates.pairs:
        raise PlamError(
            "screen ranks single columns, and the formula has a pair. Leave it out here: fit takes it beside "
            "whatever the screen keeps."
        )


def fit(
    formula: Any,
    data: Any,
    *,
    candidates: Any = None,
    screen: str | ScreeningResults | None = "iterative",
    keep: int | None = None,
    size: int | None = None,
    k: int | None = None,
    interactions: bool = False,
    prior_weights: Any = None,
    background: bool = True,
    coverage: float = 0.9,
    penalty: str = "adaptive_lasso",
    detect_linear: bool = True,
    criterion: str | None = None,
    refit: bool = True,
    lambdas: tuple[float, float] | None = None,
    family: Any = "gaussian",
    weights: Any = None,
    offset: Any = None,
    groups: Any = None,
    missing: str = "drop",
    random_state: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PLAMResults:
    """Screen the columns, and fit an additive model in which each is zero, linear or nonlinear.

    Parameters
    ----------
    formula : str or array_like
        A formula such as ``"y ~ age + C(site) + s(.) - id"``. The data decide the fate of terms under
        ``s()`` or the dot; ordinary terms are always in. Or the response itself, with the columns as `data`.
    data : DataFrame, mapping or matrix
        As for `screen`.
    candidates : DataFrame, matrix or path, optional
        The columns for which the dot stands, if they are not in `data`: any container, or a ``.bed`` file.
        Its rows are matched to the index of `data` by label, and the summary counts those without a partner.
        A container without row labels must have the rows of `data`, in their order.
    screen : str, ScreeningResults or None
        A `method` of `plam.screen`, the result of an earlier call, or None to send every candidate on. An
        earlier ranking is matched by label, and must cover every candidate that is not forced. A column that
        it keeps must be in the data, and is skipped if the formula subtracts it or uses it in another term.
    keep : int, optional
        How many columns survive screening. By default ⌊n / log n⌋, and more where the iterative screen
        finds many or `criterion` is "cv".
    size : int, optional
        Select a panel of this many candidates: the findings, and then the proxies that predict best beside
        them. Forced terms count, and ordinary terms do not. By default there are as few proxies as carry most
        of what can be predicted.
    k : int, optional
        Cubic B-splines for each term, constant included: a curve has at most k − 1 degrees of freedom. By
        default each curve starts with 6, and gets up to 48 if its data call for them. With ``refit=False``
        or `lambdas`, it keeps 6 unless `criterion` is "cv".
    interactions : bool
        Search for pairs that act together, of which one member has an effect of its own or is an ordinary
        term. A pair that the formula writes out, as ``s(a, b)`` or ``s(x, by=g)``, is a candidate in any
        case.
    prior_weights : Series or array_like, optional
        Each candidate's prior odds of acting, relative to the others': by label, with 1 for any that is not
        listed, or one for each candidate in the order of the columns. Only their ratios matter. A weight of 0
        keeps a column out of the signals and the proxies. They must not come from this response.
    background : bool
        Whether every column may have a tiny effect, beside the few that have large ones. Without that, as in
        SuSiE, weak effects are found a little more often, but a diffuse effect yields false signals.
    coverage : float
        The probability at which a signal's set of columns is complete. A higher one gives larger sets. Under
        0.8, a set may stop before it counts as a finding.
    penalty : {"adaptive_lasso", "scad", "mcp"}
        The form of both penalties. With ``criterion="cv"`` the lasso is not adaptive.
    detect_linear : bool
        If False, there is no penalty on curvature, and every selected term is a curve.
    criterion : {"posterior", "ebic", "cv", "bic", "gcv"}, optional
        "posterior" weighs all structures, and gives `signals`, `probabilities` and ``average=True``. It is
        the default, but for "ebic" with ``refit=False`` or `lambdas`. "ebic", "bic" and "gcv" search for the
        one best structure, which is quicker, and "cv" tunes a long, shrunken model for prediction.
    refit : bool
        If False, return the penalised estimate itself; with ``screen="ncrs"`` that is the published
        estimator. If True, judge structures by their refit, and smooth each curve as its data suggest.
    lambdas : (float, float), optional
        A fixed (λ1, λ2) instead of a search.
    family : str or statsmodels family
        The response's distribution: "gaussian"; "huber" for heavy-tailed noise; "binomial"; "poisson";
        "gamma" for positive, skewed amounts, and "quasipoisson" for those with zeros; "multinomial" for
        several classes, and "ordinal" for ordered ones; or "cox", which is implied by
        a response such as ``Surv(time, event)``, or by scikit-survival's y.
    weights : label, Series or array_like, optional
        Row weights, of which only the ratios matter: precisions where the family has a free scale, and else
        sampling weights. But whole numbers in a fit of classes are numbers of trials.
    offset : label, Series or array_like, optional
        Added to the linear predictor with a coefficient of 1.
    groups : label, Series or array_like, optional
        Rows with the same value, such as one subject's visits, share a random intercept and are held out
        together. A response that never varies within a group is fitted to the groups' means.
    missing : {"drop", "raise", "impute", "low"}
        What to do with a gap: drop its row, refuse, or fill it with its column's median or, as for a value
        below detection, its minimum.
    random_state : int
        Seeds the posterior's sampler, the folds within the fit, and the results' resampling methods.
    n_jobs : int, optional
        Threads to use; all cores by default.
    progress : bool, optional
        Whether to show a bar. By default only long work in a terminal or notebook does.

    Returns
    -------
    PLAMResults
        Start with its ``summary()``.

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example4(n=200, p=500, sigma=0.2)
    >>> results = plam.fit("y ~ s(.)", data)
    >>> sorted(results.nonlinear_terms), sorted(results.linear_terms)
    (['X1', 'X2'], ['X3', 'X4', 'X5'])
    """
    family, keep = family_name(family), check_cut(keep, None)[0]
    tuning = check_tuning(penalty, detect_linear, criterion, refit, lambdas, size)
    check_for_classes(FAMILIES[family], tuning, offset, groups)
    background, coverage = check_posterior(tuning, prior_weights, background, coverage)
    random_state, interactions = (
        whole_number("random_state", random_state, 0),
        switch("interactions", interactions),
    )
    if k is None and tuning.criterion != "cv" and (tuning.lambdas is not None or not tuning.refit):
        k = USUAL_K
    check_running(n_jobs, progress)
    if screen is None and keep is not None:
        raise PlamError("keep= cuts the screen's ranking, and screen=None makes none. Leave one of them out.")
    if not isinstance(screen, ScreeningResults | None):
        one_of("screen", screen, METHODS)
    environment = capture_environment(1)
    design = build_design(
        formula,
        data,
        k=k,
        family=FAMILIES[family],
        weights=weights,
        offset=offset,
        missing=missing,
        environment=environment,
        n_jobs=n_jobs,
        groups=groups,
        candidates=candidates,
    )
    family, screening, threshold = design.family.name, None, None
    if isinstance(screen, ScreeningResults):
        screening, keep, threshold = screen._for_design(design, keep)
        screen = screening.method
    odds = read_prior_weights(prior_weights, design)
    options = Options(
        family, screen, keep, threshold, tuning, random_state, interactions, odds, background, coverage
    )
    model, selected = select_and_estimate(design, options, n_jobs, progress, screening)
    alerts = findings.alerts(design, model)
    for message, category in alerts:
        warn(message, category)
    said = (*(message for message, _ in alerts), *findings.advice(design, model, selected))
    return results_type(design.family)(design, model, said, n_jobs, progress)
