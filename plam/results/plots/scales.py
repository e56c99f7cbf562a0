"""The vertical scale of the panels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plam.results.components import Component
from plam.results.plots.panels import Panel

# Bands and residuals may widen the scale by this share of the effects' range each way. Where the effects are
# small beside the noise, it first takes in most of the residuals, up to this many times that range.
_ROOM, _MOST_ROOM = 0.5, 1.0
# A term is wild if the others would fill under a fifth of its scale, where a curve's shape is lost.
_WILD = 5.0


@dataclass(frozen=True)
class Scale:
    """The limits that the panels share, if they do, and the terms that are too wild to join them."""

    shared: tuple[float, float] | None
    wild: tuple[Component, ...] = ()

    @classmethod
    def of(cls, panels: list[Panel], sharey: bool) -> Scale:
        """Up to about a third of the terms can be wild. More are just the large ones."""
        panels = sorted((panel for panel in panels if not panel.is_surface), key=_span, reverse=True)
        if not sharey or not panels:
            return cls(None)
        spans = list(map(_span, panels))
        wild = max(
            (j for j in range(1, (len(panels) + 1) // 3 + 1) if spans[j - 1] > _WILD * spans[j]), default=0
        )
        return cls(_limits(panels[wild:]), tuple(panel.component for panel in panels[:wild]))

    def is_wild(self, panel: Panel) -> bool:
        return panel.component in self.wild

    def is_shared(self, panel: Panel) -> bool:
        return self.shared is not None and not panel.is_surface and not self.is_wild(panel)

    def limits(self, panel: Panel) -> tuple[float, float]:
        return self.shared if self.shared and self.is_shared(panel) else _limits([panel])


def _span(panel: Panel) -> float:
    """Of the effect, or of most of its band or residuals if that is more."""
    around = [
        panel.frame[["lower", "upper"]].to_numpy(),
        *([] if panel.partial is None else [panel.partial.values]),
    ]
    return float(max(np.ptp(panel.effects), *(np.ptp(np.quantile(each, [0.05, 0.95])) for each in around)))


def _limits(panels: list[Panel]) -> tuple[float, float]:
    """Room for the effects, and for bands and residuals as far as they do not dwarf them."""
    effects = np.concatenate([panel.effects for panel in panels])
    bands = np.concatenate([panel.frame[end] for panel in panels for end in ("lower", "upper")])
    partials = [panel.partial.values for panel in panels if panel.partial is not None]
    middles = np.ravel(
        [np.quantile(values, [0.05, 0.95]) for values in partials] + [np.quantile(bands, [0.25, 0.75])]
    )
    low, high = effects.min(), effects.max()
    room = _MOST_ROOM * (high - low or np.ptp(middles) or 1.0)
    low, high = np.clip([min(low, middles.min()), max(high, middles.max())], low - room, high + room)
    span = high - low or 1.0
    shown = np.concatenate((effects, bands, *partials)).clip(low - _ROOM * span, high + _ROOM * span)
    # More below, for the rug.
    return shown.min() - 0.12 * span, shown.max() + 0.06 * span
