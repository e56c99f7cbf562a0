"""`plam.screen` as a feature selector."""

from __future__ import annotations

import contextlib
from typing import Any

from sklearn.feature_selection import SelectorMixin
from sklearn.utils import (
    ClassifierTags,
)
from sklearn.utils.validation import check_is_fitted

from plam import api
from plam._typing import BoolArray
from plam.exceptions import PlamError
from plam.families import FAMILIES
from plam.families.supports import Proportions
from plam.fitting.options import family_name
from plam.sklearn.estimator import Estimator, family_for


class Screener(SelectorMixin, Estimator):
    """Keep the columns of X that a screen ranks highest, in their own order.

    Parameters
    ----------
    method, keep, threshold, k, family
        As for `plam.screen`. Classes need ``family="binomial"`` or ``"multinomial"``, and scikit-survival's y
        is taken as it is.
    missing, n_jobs
        As for `PLAMRegressor`. Imputing serves the ranking only: `transform` leaves the gaps.

    Attributes
    ----------
    results_ : ScreeningResults
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from plam.simulate import example2
    >>> data, truth = example2(n=200, p=500)
    >>> Screener(keep=4).fit(data.drop(columns="y"), data.y).get_feature_names_out().tolist()
    ['X1', 'X2', 'X3', 'X4']
    """

    def __init__(
        self,
        *,
        method: str = "ncrs",
        keep: int | None = None,
        threshold: float | None = None,
        k: int = 6,
        family: Any = "gaussian",
        missing: str = "raise",
        n_jobs: int | None = 1,
    ) -> None:
        self.method = method
        self.keep = keep
        self.threshold = threshold
        self.k = k
        self.family = family
        self.missing = missing
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        with contextlib.suppress(PlamError):
            if isinstance(FAMILIES[family_name(self.family)].support, Proportions):
                tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    def fit(self, X: Any, y: Any, weights: Any = None, groups: Any = None) -> Screener:
        """Rank the columns. `weights` are as for `PLAMRegressor.fit`."""
        X, y, weights, groups = self._read_training(X, y, weights, groups)
        options = self.get_params(deep=False) | {"family": family_for(self.family, y)}
        self.results_ = api.screen(y, X, weights=weights, groups=groups, **options)
        return self

    def transform(self, X: Any) -> Any:
        """The columns that were kept."""
        check_is_fitted(self, "results_")
        frame = self._new_frame(X)
        return super().transform(X if frame is None else frame)

    def _get_support_mask(self) -> BoolArray:
        check_is_fitted(self, "results_")
        return self._labels.isin(self.results_.selected)
