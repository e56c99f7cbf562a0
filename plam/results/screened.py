"""The results of `plam.screen`."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from plam.design import Design
from plam.results.carry import carry_over
from plam.results.record import Study
from plam.results.text import headline
from plam.screening import Screening

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class ScreeningResults:
    """A ranking of the candidate columns, as `plam.screen` returns it. It holds none of the data.

    Pass it to `plam.fit` as ``screen=`` to fit the columns that it keeps.

    Examples
    --------
    >>> import plam
    >>> data, truth = plam.simulate.example2(n=200, p=500)
    >>> screened = plam.screen("y ~ s(.)", data, keep=4)
    >>> sorted(screened.selected), screened.ranking.shape
    (['X1', 'X2', 'X3', 'X4'], (500, 3))
    >>> screened
    <ScreeningResults: y ~ s(.)
     200 rows; 500 columns -> 4 kept by ncrs
     kept: X...>
    """

    def __init__(self, design: Design | Study, screening: Screening, threshold: float | None) -> None:
        self._study = design if isinstance(design, Study) else Study.of(design)
        self._screening, self._threshold = screening, threshold

    @property
    def method(self) -> str:
        """The name of the screen."""
        return self._screening.method

    @property
    def selected(self) -> list[Any]:
        """The labels of the columns kept, best first."""
        return self._study.labels[self._screening.kept].tolist()

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """Every candidate by label, best first, with its `utility`, its `rank` from 1, and `kept`."""
        order = self._screening.order
        columns = {
            "utility": self._screening.utility[order],
            "rank": np.arange(1, len(order) + 1),
            "kept": np.isin(order, self._screening.kept),
        }
        return pd.DataFrame(columns, index=self._study.labels[order])

    def summary(self, max_rows: int | None = 20) -> Summary:
        """The cut, and the first `max_rows` columns kept (None for all), as text, HTML, LaTeX or CSV.

        Examples
        --------
        >>> import plam
        >>> screened = plam.screen("y ~ s(.)", plam.simulate.example2(p=100).data)
        >>> "100 columns -> 37 kept" in screened.summary().as_text()
        True
        """
        from plam.results.summary import screening_summary

        return screening_summary(self._study, self._screening, self._threshold, max_rows)

    def plot(self, top: int = 10, *, ax: Axes | None = None) -> Figure:
        """Draw utility against rank, with the cut and the labels of the `top` columns, on `ax` if given.

        Examples
        --------
        >>> import plam
        >>> screened = plam.screen("y ~ s(.)", plam.simulate.example2(p=100).data)
        >>> figure = screened.plot(top=4)
        """
        from plam.results.plots.ranks import plot_screening

        return plot_screening(self._study.labels, self._screening, top, ax)

    def __repr__(self) -> str:
        study, kept = self._study, self.selected
        funnel = f"{study.nobs:,} rows; {len(study.labels):,} columns -> {len(kept):,} kept by {self.method}"
        return headline("ScreeningResults", study.formula, funnel, {"kept": kept})

    def _repr_html_(self) -> str:
        return self.summary(10).as_html()

    def _for_design(self, design: Design, keep: int | None) -> tuple[Screening, int | None, float | None]:
        """This ranking over the design's candidates, and the keep or threshold by which to repeat it."""
        screening = carry_over(self._screening, self._study.labels, design)
        if keep is not None:
            return screening.keeping(keep), keep, None
        return screening, screening.count if self._threshold is None else None, self._threshold
