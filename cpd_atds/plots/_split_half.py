"""The models of two halves, one over the other."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..validate._split_half import SplitHalf
from ._axes import (
    PALETTE,
    component_colours,
    figure_of,
    legend_above,
    mode_axis,
    panels_for,
    require,
)
from ._columns import draw_columns, numeric_axis, overlay_columns


def plot_split_half(halves: SplitHalf, axes: Iterable[Axes] | None = None) -> Figure:
    """Draw the first half's columns in each compared mode, and the second half's over them.

    Partners share a colour, and their signs are made to agree. The second half is dashed over
    lines, and hollow circles over bars and dots. Of complex columns the magnitudes are drawn.

    Parameters
    ----------
    halves : SplitHalf
    axes : iterable of matplotlib Axes, optional
        One for each mode but the one that was split.

    Examples
    --------
    >>> from cpd_atds import split_half
    >>> from cpd_atds.experiments import cp_problem
    >>> figure = plot_split_half(split_half(cp_problem((8, 20, 15), 2, snr=30).tensor, 2))
    >>> [ax.get_xlabel() for ax in figure.axes]
    ['mode 1', 'mode 2']
    """
    require(halves, SplitHalf, "halves", "split_half")
    first, second = halves.models
    modes = [mode for mode in range(len(first.shape)) if mode != halves.mode]
    panels, colours = panels_for(axes, len(modes), "axes"), component_colours(first.rank)
    ours, theirs = np.transpose([row.columns for row in halves])
    for mode, ax in zip(modes, panels, strict=True):
        a, b = first.factors[mode][:, ours], second.factors[mode][:, theirs]
        if magnitudes := np.iscomplexobj(a):
            a, b = np.abs(a), np.abs(b)
        labels, name = mode_axis(mode, first)
        draw_columns(ax, a, labels, name, colours)
        overlay_columns(ax, b * np.where((a * b).sum(axis=0) < 0, -1, 1), labels, colours)
        ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
        mark = "○" if numeric_axis(labels, len(a)) is None else "dashed"
        ax.set_ylabel(f"{'magnitude' if magnitudes else 'loading'}\n({mark}: second half)")
    shown = halves.rows[: len(PALETTE)]
    legend_above(
        panels[0],
        [Line2D([], [], color=colour) for colour in colours[: len(shown)]],
        [f"{row.component} ({row.lowest_cosine:.3f})" for row in shown],
        "component (lowest cosine)",
        f"match {halves.match:.3f}",
    )
    return figure_of(panels[0])
