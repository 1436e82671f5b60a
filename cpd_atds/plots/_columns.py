"""The columns of a matrix over a mode's labels: as lines, bars or dots."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..numerics._typing import Array
from ._axes import (
    plain_text,
    whole_ticks,
)

# An unlabelled mode up to this length is taken for categories.
_SHORT_MODE = 12
_MAX_BARS = 160
_MAX_TICKS = 30
MAX_LABEL = 20
_MAX_POINTS = 4000


def numeric_axis(labels: Array | None, length: int) -> Array | None:
    """Where the entries lie on a number line, or None if they are categories."""
    if labels is None:
        return np.arange(length) if length > _SHORT_MODE else None
    numeric = labels.dtype.kind in "iuf" and np.isfinite(labels).all()
    return labels if numeric and len(np.unique(labels)) == length > 1 else None


def draw_columns(
    ax: Axes, columns: Array, labels: Array | None, name: str, colours: Sequence[Any]
) -> list[Any]:
    """Draw a matrix's columns over a mode, and return a legend handle for each."""
    (length, count), handles = columns.shape, list[Any]()
    line, places = numeric_axis(labels, length), np.arange(length)
    bars, imaginary = length * count <= _MAX_BARS, np.iscomplexobj(columns)
    for index, (column, colour) in enumerate(zip(columns.T, colours, strict=False)):
        # The strongest components come first, and stay on top.
        style = {"color": colour, "zorder": 2 - index / count / 2}
        if line is not None:
            style |= {"linewidth": 1.4 if length * count < 1000 else 0.8}
            marker = "." if length <= _MAX_TICKS else ""
            handles += ax.plot(*_outline(line, column.real), marker=marker, **style)
            if imaginary:
                ax.plot(*_outline(line, column.imag), "--", **style)
        elif bars:
            centres = _bar_centres(length, index, count)
            handles.append(ax.bar(centres, column.real, 0.8 / count, color=colour))
            if imaginary:
                ax.plot(centres, column.imag, "xk", markersize=4)
        else:
            handles += ax.plot(places, column.real, ".", markersize=5, **style)
            if imaginary:
                ax.plot(places, column.imag, "x", markersize=4, **style)
    if line is None:
        label_categories(ax, labels, length)
    elif line.dtype.kind in "iu":
        whole_ticks(ax)
    ax.set_xlabel(plain_text(name))
    return handles


def label_categories(ax: Axes, labels: Array | None, length: int) -> None:
    """Name as many of the places 0, 1, 2 and so on as there is room for."""
    ticks = np.arange(length)[:: math.ceil(length / _MAX_TICKS)]
    texts = [plain_text(each, MAX_LABEL) for each in (ticks if labels is None else labels[ticks])]
    crowded = len(texts) * (max(map(len, texts)) + 1) > 10 * ax.bbox.width / ax.figure.dpi
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, texts, **({"fontsize": "small", **slant} if crowded else {}))


def overlay_columns(ax: Axes, columns: Array, labels: Array | None, colours: Sequence[Any]) -> None:
    """Draw real columns over those of `draw_columns`: dashed on lines, and else as circles."""
    length, count = columns.shape
    line = numeric_axis(labels, length)
    for index, (column, colour) in enumerate(zip(columns.T, colours, strict=False)):
        if line is not None:
            # Darker, or it could not be seen where the two coincide.
            ax.plot(*_outline(line, column), "--", color=0.6 * np.array(colour[:3]), linewidth=1.2)
        else:
            bars = length * count <= _MAX_BARS
            places = _bar_centres(length, index, count) if bars else np.arange(length)
            ax.plot(places, column, "o", color="k" if bars else colour, mfc="none", markersize=5)


def draw_bands(
    ax: Axes,
    lower: Array,
    upper: Array,
    labels: Array | None,
    colours: Sequence[Any],
    skipped: Sequence[int],
) -> None:
    """Draw bounds around the columns of `draw_columns`: as bands on lines, and else as whiskers."""
    length, count = lower.shape
    line, bars = numeric_axis(labels, length), length * count <= _MAX_BARS
    for index in (index for index in range(count) if index not in skipped):
        low, high, colour = lower[:, index], upper[:, index], colours[index]
        if line is not None:
            order = np.argsort(line)
            starts = np.arange(0, length, math.ceil(length / _MAX_POINTS))
            low = np.minimum.reduceat(low[order], starts)
            high = np.maximum.reduceat(high[order], starts)
            ax.fill_between(line[order][starts], low, high, color=colour, alpha=0.25, linewidth=0)
        else:
            places = _bar_centres(length, index, count) if bars else np.arange(length)
            ax.vlines(places, low, high, color="k" if bars else colour, linewidth=0.8)


def _bar_centres(length: int, index: int, count: int) -> Array:
    return np.arange(length) + 0.8 * ((index + 0.5) / count - 0.5)


def _outline(x: Array, y: Array) -> tuple[Array, Array]:
    """A curve in the order of x. Of a long one, only each stretch's lowest and highest points."""
    order = np.argsort(x)
    if len(order) > _MAX_POINTS:
        stretches = np.array_split(order, _MAX_POINTS // 2)
        order = np.concatenate([s[sorted([y[s].argmin(), y[s].argmax()])] for s in stretches])
    return x[order], y[order]
