"""The factors of a model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..cp._given import check_model
from ..validate._bootstrap import Intervals, check_intervals
from ._axes import (
    PALETTE,
    SHADES,
    component_colours,
    figure_of,
    legend_above,
    mode_axis,
    panels_for,
)
from ._columns import draw_bands, draw_columns


def plot_factors(
    model: Any, axes: Iterable[Axes] | None = None, *, intervals: Intervals | None = None
) -> Figure:
    """Draw each mode's unit columns over its labels: lines for numbers, bars for categories.

    Categories become dots where bars would be too thin. Imaginary parts are dashed or crossed.
    A mode that `preprocess` scaled is marked so, and `plot_scores` shows the original units.

    Parameters
    ----------
    model : CP model, (weights, factors) pair, or list of factors
    axes : iterable of matplotlib Axes, optional
        One for each mode.
    intervals : Intervals, optional
        From `bootstrap`, drawn as bands or whiskers. An unstable component gets none.

    Examples
    --------
    >>> from cpd_atds.experiments import cp_problem
    >>> figure = plot_factors(cp_problem((5, 40, 30), 3).truth)
    >>> [ax.get_xlabel() for ax in figure.axes]
    ['mode 0', 'mode 1', 'mode 2']
    """
    factors = check_model(model)[1]
    check_intervals(intervals, factors)
    panels, rank = panels_for(axes, len(factors), "axes"), factors[0].shape[1]
    few, colours = rank <= len(PALETTE), component_colours(rank)
    for mode, (ax, factor) in enumerate(zip(panels, factors, strict=True)):
        handles = draw_columns(ax, factor, *mode_axis(mode, model), colours)
        if intervals is not None:
            bounds = intervals.lower[mode].real, intervals.upper[mode].real
            draw_bands(ax, *bounds, mode_axis(mode, model)[0], colours, intervals.unstable)
        ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
        name = "loading, scaled data" if mode in getattr(model, "_scales", ()) else "loading"
        ax.set_ylabel(name)
        if np.iscomplexobj(factor):
            dashed = any(line.get_linestyle() == "--" for line in ax.lines)
            ax.set_ylabel(f"{name}\n({'dashed' if dashed else '×'}: imaginary)")
        if mode == 0 and few:
            flaws = dict.fromkeys(intervals.unstable if intervals else (), " (unstable)")
            flaws |= dict.fromkeys(getattr(model, "degenerate", ()), " (degenerate)")
            names = [f"{r + 1}{flaws.get(r, '')}" for r in range(rank)]
            legend_above(ax, handles, names, "component")
    if not few:
        shades, ticks = ScalarMappable(Normalize(1, rank), SHADES), MaxNLocator(integer=True)
        panels[0].figure.colorbar(shades, ax=panels, label="component", ticks=ticks, aspect=40)
    return figure_of(panels[0])
