"""The race between the starts of ALS."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support._table import Table
from ._axes import (
    MARKERS,
    PALETTE,
    figure_of,
    panels_for,
    plain_text,
)

# Differences in the error below this are no more than where ALS happened to stop.
_ALS_TOLERANCE = 1e-8


def plot_comparison(comparison: Table[Any], ax: Axes | None = None) -> Figure:
    """Draw each method's error against time, from its start (hollow) to its end (filled).

    The lowest final error is subtracted, since good starts would otherwise lie on one line.

    Parameters
    ----------
    comparison : Comparison
        A method that failed appears in the legend only.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from cpd_atds import compare
    >>> from cpd_atds.experiments import cp_problem
    >>> figure = plot_comparison(compare(cp_problem((8, 8, 8), 2, snr=30).tensor, 2))
    >>> figure.axes[0].get_legend_handles_labels()[1][-2:]
    ['random + ALS', 'cpd']
    """
    if not (isinstance(comparison, Table) and all(hasattr(row, "trace") for row in comparison)):
        kind = type(comparison).__name__
        raise TypeError(f"comparison must be what compare returns, but is a {kind}")
    (ax,) = panels_for(ax, 1, "ax")
    best = min((row.error for row in comparison if row.error is not None), default=0.0)
    for row, colour, marker in zip(comparison, itertools.cycle(PALETTE), itertools.cycle(MARKERS)):
        if not row.trace:
            ax.plot([], [], " ", label=f"{plain_text(row.method)}: failed")
            continue
        ours = row.method == "cpd"
        style: dict[str, Any] = {"color": "black" if ours else colour, "marker": marker}
        name = row.method if ours else f"{plain_text(row.method)} + ALS"
        name += "" if row.converged else " (not converged)"
        seconds, errors = np.transpose(row.trace)
        errors = (errors - best).clip(min=0)
        ax.plot(
            seconds, errors, markevery=[-1], linewidth=2.2 if ours else 1.2, label=name, **style
        )
        ax.plot(seconds[0], errors[0], markerfacecolor="white", **style)
    if any(row.trace for row in comparison):
        ax.set_xscale("log")
    top = max((error - best for row in comparison for _, error in row.trace), default=1.0)
    ax.set_yscale("symlog", linthresh=_ALS_TOLERANCE)
    ax.set_ylim(-0.5 * _ALS_TOLERANCE, 3 * max(top, _ALS_TOLERANCE))
    ax.set_xlabel("time / s (hollow: the start; filled: the end)")
    ax.set_ylabel(f"relative error above the best, {best:.6g}")
    ax.grid(alpha=0.3)
    # Given by name, a label is shown even if it begins with an underscore.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    ax.legend(
        lines,
        [str(line.get_label()) for line in lines],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    return figure_of(ax)
