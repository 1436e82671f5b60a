"""Figures, axes and text: what every plot shares."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..numerics._typing import Array

PALETTE = [colormaps["tab10"](index) for index in range(10)]
SHADES = "turbo"
MARKERS = "osD^vP*X"


def blank_axes(count: int, figure: Figure | None = None, across: bool = False) -> list[Axes]:
    """Lay out `count` panels, by default on a figure that pyplot and its windows never see.

    They are wide and stacked, for curves. With `across` they are squarer and side by side.
    """
    figure = Figure() if figure is None else figure
    if across:
        columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
        rows = math.ceil(count / columns)
        figure.set_size_inches(4 * columns, 3.2 * rows)
    else:
        columns = 1 if count <= 4 else 2
        rows = math.ceil(count / columns)
        figure.set_size_inches(8 if columns == 1 else 14, max(4.2, 2.5 * rows + 0.5))
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def panels_for(given: Any, count: int, name: str, across: bool = False) -> list[Axes]:
    if given is None:
        from matplotlib import pyplot

        return blank_axes(count, pyplot.figure(), across)
    panels = list(np.ravel(list(given))) if isinstance(given, Iterable) else [given]
    if len(panels) != count or not all(isinstance(ax, Axes) for ax in panels):
        raise ValueError(f"{name} must be {count} matplotlib Axes, or None for a new figure")
    return panels


def component_colours(rank: int) -> list[Any]:
    """Distinct colours while they last, and beyond that the shades of `SHADES` in order."""
    return PALETTE if rank <= len(PALETTE) else list(colormaps[SHADES](np.linspace(0, 1, rank)))


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure


def require(value: Any, kind: Any, name: str, maker: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be what {maker} returns, but is a {type(value).__name__}")


def mode_axis(mode: int, *holders: Any) -> tuple[Array | None, str]:
    """A mode's labels and name, each from the first holder that has it."""
    labelled = [holder for holder in holders if hasattr(holder, "mode_names")]
    labels = [each.labels[mode] for each in labelled if each.labels[mode] is not None]
    names = [each.mode_names[mode] for each in labelled if each.mode_names[mode]]
    return np.asarray(labels[0]) if labels else None, names[0] if names else f"mode {mode}"


def plain_text(label: Any, limit: int = 60) -> str:
    """One short line that matplotlib will not read as mathematics."""
    text = f"{label:.8g}" if isinstance(label, float) else " ".join(str(label).split())
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[1 - limit // 2 :]}"
    return text.replace("$", r"\$")


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )


def upper_limit(ax: Axes, axis: Literal["x", "y"], wanted: float) -> float:
    """`wanted`, or more if a panel that shares this axis already shows more."""
    shared = ax.get_shared_x_axes() if axis == "x" else ax.get_shared_y_axes()
    if not any(other is not ax and other.has_data() for other in shared.get_siblings(ax)):
        return wanted
    return max(wanted, *(ax.get_xlim() if axis == "x" else ax.get_ylim()))


def legend_above(ax: Axes, handles: list[Any], names: list[str], *title: str) -> None:
    """A legend over a panel and no wider than it, since a layout would shrink the panel to suit."""
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    roomy: dict[str, Any] = {"title": "; ".join(title)}
    tight: dict[str, Any] = {"title": "\n".join(title), "fontsize": "small"}
    tight |= {"title_fontsize": "small", "handlelength": 1, "handletextpad": 0.4}
    tight |= {"columnspacing": 0.8, "labelspacing": 0.2, "borderpad": 0}
    most = min(len(names), 5)
    for columns, style in [(most, roomy), *((n, tight) for n in range(most, 0, -1))]:
        legend = ax.legend(handles, names, ncols=columns, **place, **style)
        if legend.get_window_extent().width <= ax.bbox.width:
            break


def error_scale(ax: Axes, errors: Iterable[float]) -> None:
    """Logarithmic where the errors span a decade, with a linear foot if one is exactly zero."""
    values = [error for error in errors if math.isfinite(error)]
    positive = [error for error in values if error > 0]
    if not positive:
        ax.set_ylim(-0.05, 1)
    elif len(positive) < len(values):
        foot = 10.0 ** math.floor(math.log10(min(positive)))
        ax.set_yscale("symlog", linthresh=foot)
        ax.set_ylim(-0.5 * foot, upper_limit(ax, "y", 3 * max(positive)))
    elif max(positive) > 10 * min(positive):
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, upper_limit(ax, "y", 1.15 * max(positive)))
    ax.grid(alpha=0.3)
