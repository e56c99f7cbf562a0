"""The methods of `PLAMResults` by which every candidate can be looked at, selected or not."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from plam.results.effects import Effect, effect_table, numeric_count
from plam.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EffectMethods:
    """They describe the averaged predictor, on the scale of the family's link."""

    _record: Record

    @property
    def effects(self) -> pd.DataFrame:
        """The posterior effect of every numeric candidate, in the order of the columns.

        `slope` is the posterior mean change in the linear predictor for one standard deviation of the column,
        diffuse background included, and `se` its posterior standard deviation. `probability` is that the
        column acts beyond the background. A curve's slope is that of its least-squares line, so a U may have
        none: see `effect`. A cyclic curve's is NaN. For "multinomial", `slope` and `se` have a column for
        each class's score.

        Exact copies share their probability, but only the first carries the term. A column that is mostly one
        extreme value enters the background by its root, and that part of its slope is for one standard
        deviation of the root.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=200, p=100, sigma=0.2)
        >>> effects = plam.fit("y ~ s(.)", data).effects
        >>> effects.shape, list(effects.columns)
        ((100, 3), ['slope', 'se', 'probability'])
        >>> round(effects.slope["X3"] / data.X3.std())
        3
        """
        return effect_table(self._record, "effects").iloc[: numeric_count(self._record)].copy()

    def effect(self, label: Any) -> Effect:
        """The posterior mean curve of any candidate, or for a factor the effects of its levels.

        It is that candidate's part in ``predict(average=True)``. So it is shrunken towards zero as far as the
        candidate may not act, and columns that can stand in for one another share their effect.

        Returns
        -------
        Effect
            A centred function with the methods of a component: a call, ``derivative`` and ``frame``.

        Examples
        --------
        >>> import plam
        >>> data, truth = plam.simulate.example4(n=200, p=100, sigma=0.2)
        >>> results = plam.fit("y ~ s(.)", data)
        >>> round(results.effect("X3").derivative(0.5)), round(results.effect("X50").derivative(0.5))
        (3, 0)
        >>> list(results.effect("X50").frame().columns)
        ['grid', 'effect', 'se', 'lower', 'upper']
        """
        return Effect(self._record, label)

    def plot_effects(self, along: pd.Series | pd.DataFrame | None = None) -> Figure:
        """Draw every candidate's probability and slope against its position: a Manhattan plot or a spectrum.

        Signals are named, and a diamond gives the probability of one that has several members.

        Parameters
        ----------
        along : Series or DataFrame, optional
            Positions by label, or two columns: the chromosome and the position on it. By default they are
            those of a PLINK file's ``.bim``; or else the numbers in labels such as ``c4_30512345``,
            ``chr4:30512345:A:G`` or, if they rise or fall throughout, ``nm1100``; or else the order of the
            columns. Candidates without a position are drawn at the right, as "other".

        Examples
        --------
        >>> import plam
        >>> results = plam.fit("y ~ s(.)", plam.simulate.example4(p=100).data)
        >>> [ax.get_ylabel() for ax in results.plot_effects().axes]
        ['Probability of an effect', 'Effect on y\\nfor one sd']
        """
        from plam.results.plots.manhattan import plot_effects

        return plot_effects(self._record, along)
