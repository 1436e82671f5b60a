"""Pictures of models and tables.

Each function draws on the axes that it is given and returns their figure. Without axes it makes a
pyplot figure, which a notebook displays and ``plt.show()`` opens. Components count from 1; modes
and unlabelled entries count from 0, as they are indexed.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ._typing import Array
from .cp._model import CPModel
from .diagnostics._models import check_model
from .diagnostics._rank import RankSelection
from .diagnostics._residuals import residual_per_slice
from .diagonalization import JEVDResult
from .experiments._compare import Comparison
from .sources._open import open_tensor

__all__ = ["plot_comparison", "plot_convergence", "plot_factors", "plot_ranks", "plot_residuals"]

_PALETTE = [colormaps["tab10"](index) for index in range(10)]
_MARKERS = "osD^vP*X"
# An unlabelled mode up to this length is taken for categories.
_SHORT_MODE = 12
_MAX_BARS = 160
_MAX_TICKS = 30
_MAX_LABEL = 20
_MAX_POINTS = 4000
# Differences in the error below this are no more than where ALS happened to stop.
_ALS_TOLERANCE = 1e-8
_HISTORY = {"atds": "distance from low rank", "eig": "no iteration"}


def plot_factors(model: Any, axes: Iterable[Axes] | None = None) -> Figure:
    """Draw each mode's unit columns over its labels: lines for numbers, bars for categories.

    Categories become dots where bars would be too thin. Imaginary parts are dashed or crossed.

    Parameters
    ----------
    model : CP model, (weights, factors) pair, or list of factors
    axes : iterable of matplotlib Axes, optional
        One for each mode.

    Examples
    --------
    >>> from cpd_atds.experiments import cp_problem
    >>> figure = plot_factors(cp_problem((5, 40, 30), 3).truth)
    >>> [ax.get_xlabel() for ax in figure.axes]
    ['mode 0', 'mode 1', 'mode 2']
    """
    factors = check_model(model)[1]
    panels, rank = _panels(axes, len(factors), "axes"), factors[0].shape[1]
    shades = ScalarMappable(Normalize(1, rank), "turbo")
    few = rank <= len(_PALETTE)
    colours = _PALETTE if few else list(shades.to_rgba(np.arange(1, rank + 1)))
    for mode, (ax, factor) in enumerate(zip(panels, factors, strict=True)):
        handles = _draw_columns(ax, factor, *_axis(mode, model), colours)
        ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
        ax.set_ylabel("loading")
        if np.iscomplexobj(factor):
            dashed = any(line.get_linestyle() == "--" for line in ax.lines)
            ax.set_ylabel(f"loading\n({'dashed' if dashed else '×'}: imaginary)")
        if mode == 0 and few:
            flagged = getattr(model, "degenerate", ())
            names = [f"{r + 1}{' (degenerate)' * (r in flagged)}" for r in range(rank)]
            ax.legend(
                handles,
                names,
                title="component",
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
                ncols=min(rank, 5),
                frameon=False,
            )
    if not few:
        ticks = MaxNLocator(integer=True)
        panels[0].figure.colorbar(shades, ax=panels, label="component", ticks=ticks, aspect=40)
    return _figure_of(panels[0])


def plot_convergence(result: JEVDResult | CPModel, ax: Axes | None = None) -> Figure:
    """Draw the history of a `jevd` result, or a model's error after each stage against time.

    Parameters
    ----------
    result : JEVDResult or CPModel
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from cpd_atds import jevd
    >>> from cpd_atds.experiments import jevd_problem
    >>> plot_convergence(jevd(jevd_problem().matrices)).axes[0].get_ylabel()
    'distance from low rank'
    """
    _require(result, JEVDResult | CPModel, "result", "jevd or cpd")
    (ax,) = _panels(ax, 1, "ax")
    if isinstance(result, JEVDResult):
        errors = result.history.tolist()
        ax.plot(errors, marker="o" if len(errors) <= 50 else "", markersize=4, label=result.method)
        ax.set(xlabel="iteration", ylabel=_HISTORY.get(result.method, "off-diagonal share"))
        _whole_ticks(ax)
    else:
        clock = itertools.accumulate(stage.seconds for stage in result.stages)
        # Compression's error is that of the core, which is no CP model.
        points = [
            (seconds, stage.error, stage.name)
            for seconds, stage in zip(clock, result.stages, strict=True)
            if stage.error is not None and stage.name != "compress"
        ]
        errors = [error for _, error, _ in points]
        ax.plot([seconds for seconds, *_ in points], errors, color="0.7")
        for (seconds, error, name), marker in zip(points, itertools.cycle(_MARKERS)):
            ax.plot(seconds, error, marker, markersize=8, label=f"{_text(name)}: {error:.6g}")
        ax.set(xlabel="time / s", ylabel="relative error after the stage", xlim=(0, None))
    _error_scale(ax, errors)
    if errors:
        ax.legend()
    return _figure_of(ax)


def plot_ranks(selection: RankSelection, axes: Iterable[Axes] | None = None) -> Figure:
    """Draw the error and the core consistency against the rank, and mark the recommended one.

    Parameters
    ----------
    selection : RankSelection
    axes : iterable of two matplotlib Axes, optional

    Examples
    --------
    >>> from cpd_atds import select_rank
    >>> from cpd_atds.experiments import cp_problem
    >>> selection = select_rank(cp_problem((8, 8, 8), 2, snr=30).tensor, [1, 2, 3])
    >>> [ax.get_ylabel() for ax in plot_ranks(selection).axes]
    ['relative error', 'core consistency']
    """
    _require(selection, RankSelection, "selection", "select_rank")
    upper, lower = _panels(axes, 2, "axes")
    ranks = np.array([row.rank for row in selection])
    errors = np.array([row.relative_error for row in selection])
    consistency = np.array([row.core_consistency for row in selection], float)
    degenerate = np.array([row.degenerate for row in selection])
    unfinished = np.array([not row.converged for row in selection]) & ~degenerate

    upper.plot(ranks, errors, "o-")
    for marked, style, name in (
        (degenerate, "xr", "degenerate"),
        (unfinished, "+k", "not converged"),
    ):
        if marked.any():
            upper.plot(ranks[marked], errors[marked], style, markersize=13, label=name)
    upper.set_ylabel("relative error")
    _error_scale(upper, errors)

    # Past the true rank it can fall to minus millions, which would flatten the rest.
    lower.plot(ranks, consistency.clip(min=0), "o-")
    if (below := ranks[consistency < 0]).size:
        lower.plot(below, np.zeros(len(below)), "vk", markersize=9, label="below 0")
        lower.legend()
    lower.set(ylabel="core consistency", ylim=(-8, 108))
    for ax in (upper, lower):
        name = f"recommended: {selection.rank}"
        ax.axvline(selection.rank, color="0.5", linestyle="--", zorder=0, label=name)
        ax.set(xlabel="rank", xlim=(ranks[0] - 0.5, ranks[-1] + 0.5))
        _whole_ticks(ax)
    upper.legend()
    return _figure_of(upper)


def plot_residuals(
    tensor: Any, model: Any, mode: int = 0, mask: Any = None, ax: Axes | None = None
) -> Figure:
    """Draw the root mean square residual of each slice of a mode, and name the largest.

    Parameters
    ----------
    tensor, model, mode, mask
        As for `residual_per_slice`. The labels are the tensor's, or else the model's.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from cpd_atds.experiments import cp_problem
    >>> problem = cp_problem((8, 9, 10), 2, snr=30)
    >>> problem.tensor[5] += 0.1
    >>> figure = plot_residuals(problem.tensor, problem.truth)
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['median', 'largest: 5']
    """
    residuals = residual_per_slice(tensor, model, mode=mode, mask=mask)
    (ax,) = _panels(ax, 1, "ax")
    _draw_residuals(ax, residuals, *_axis(mode, open_tensor(tensor), model))
    return _figure_of(ax)


def plot_comparison(comparison: Comparison, ax: Axes | None = None) -> Figure:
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
    _require(comparison, Comparison, "comparison", "compare")
    (ax,) = _panels(ax, 1, "ax")
    best = min((row.error for row in comparison if row.error is not None), default=0.0)
    for row, colour, marker in zip(
        comparison, itertools.cycle(_PALETTE), itertools.cycle(_MARKERS)
    ):
        if not row.trace:
            ax.plot([], [], " ", label=f"{row.method}: failed")
            continue
        ours = row.method == "cpd"
        style: dict[str, Any] = {"color": "black" if ours else colour, "marker": marker}
        name = row.method if ours else f"{row.method} + ALS"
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
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return _figure_of(ax)


def plot_all_residuals(model: CPModel, residuals: Sequence[Array], axes: Sequence[Axes]) -> Figure:
    """`plot_residuals` for every mode, from values already computed."""
    for mode, ax in enumerate(axes):
        _draw_residuals(ax, residuals[mode], *_axis(mode, model))
    return _figure_of(axes[0])


def blank_axes(count: int, figure: Figure | None = None) -> list[Axes]:
    """Lay out `count` panels, by default on a figure that pyplot and its windows never see."""
    figure = Figure() if figure is None else figure
    columns = 1 if count <= 4 else 2
    rows = math.ceil(count / columns)
    figure.set_layout_engine("constrained")
    figure.set_size_inches(8 if columns == 1 else 14, max(4.2, 2.5 * rows + 0.5))
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _panels(given: Any, count: int, name: str) -> list[Axes]:
    if given is None:
        from matplotlib import pyplot

        return blank_axes(count, pyplot.figure())
    panels = list(np.ravel(list(given))) if isinstance(given, Iterable) else [given]
    if len(panels) != count or not all(isinstance(ax, Axes) for ax in panels):
        raise ValueError(f"{name} must be {count} matplotlib Axes, or None for a new figure")
    return panels


def _figure_of(ax: Axes) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure


def _require(value: Any, kind: Any, name: str, maker: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be what {maker} returns, but is a {type(value).__name__}")


def _axis(mode: int, *holders: Any) -> tuple[Array | None, str]:
    """A mode's labels and name, each from the first holder that has it."""
    labelled = [holder for holder in holders if hasattr(holder, "mode_names")]
    labels = [each.labels[mode] for each in labelled if each.labels[mode] is not None]
    names = [each.mode_names[mode] for each in labelled if each.mode_names[mode]]
    return np.asarray(labels[0]) if labels else None, names[0] if names else f"mode {mode}"


def _text(label: Any, limit: int = 60) -> str:
    """One short line that matplotlib will not read as mathematics."""
    text = f"{label:.8g}" if isinstance(label, float) else " ".join(str(label).split())
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[1 - limit // 2 :]}"
    return text.replace("$", r"\$")


def _numeric_axis(labels: Array | None, length: int) -> Array | None:
    """Where the entries lie on a number line, or None if they are categories."""
    if labels is None:
        return np.arange(length) if length > _SHORT_MODE else None
    numeric = labels.dtype.kind in "iuf" and np.isfinite(labels).all()
    return labels if numeric and len(np.unique(labels)) == length > 1 else None


def _draw_columns(
    ax: Axes, columns: Array, labels: Array | None, name: str, colours: Sequence[Any]
) -> list[Any]:
    """Draw a matrix's columns over a mode, and return a legend handle for each."""
    (length, count), handles = columns.shape, list[Any]()
    line, places = _numeric_axis(labels, length), np.arange(length)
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
            centres = places + 0.8 * ((index + 0.5) / count - 0.5)
            handles.append(ax.bar(centres, column.real, 0.8 / count, color=colour))
            if imaginary:
                ax.plot(centres, column.imag, "xk", markersize=4)
        else:
            handles += ax.plot(places, column.real, ".", markersize=5, **style)
            if imaginary:
                ax.plot(places, column.imag, "x", markersize=4, **style)
    if line is None:
        ticks = places[:: math.ceil(length / _MAX_TICKS)]
        texts = [_text(each, _MAX_LABEL) for each in (ticks if labels is None else labels[ticks])]
        crowded = len(texts) * (max(map(len, texts)) + 1) > 10 * ax.bbox.width / ax.figure.dpi
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(ticks, texts, **({"fontsize": "small", **slant} if crowded else {}))
    elif line.dtype.kind in "iu":
        _whole_ticks(ax)
    ax.set_xlabel(_text(name))
    return handles


def _outline(x: Array, y: Array) -> tuple[Array, Array]:
    """A curve in the order of x. Of a long one, only each stretch's lowest and highest points."""
    order = np.argsort(x)
    if len(order) > _MAX_POINTS:
        stretches = np.array_split(order, _MAX_POINTS // 2)
        order = np.concatenate([s[sorted([y[s].argmin(), y[s].argmax()])] for s in stretches])
    return x[order], y[order]


def _draw_residuals(ax: Axes, residuals: Array, labels: Array | None, name: str) -> None:
    _draw_columns(ax, residuals[:, None], labels, name, _PALETTE)
    line, worst = _numeric_axis(labels, len(residuals)), int(residuals.argmax())
    ax.axhline(float(np.median(residuals)), color="0.3", linestyle=":", label="median")
    if residuals[worst] > 0:
        label = f"largest: {_text(worst if labels is None else labels[worst], _MAX_LABEL)}"
        ax.plot(worst if line is None else line[worst], residuals[worst], "or", label=label)
    # The room above the largest value is for the legend.
    ax.set(ylabel="RMS residual", ylim=(0, 1.3 * residuals[worst] or 1))
    ax.legend(loc="upper right", ncols=2, frameon=False)


def _whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )


def _error_scale(ax: Axes, errors: Iterable[float]) -> None:
    """Logarithmic where the errors span a decade, with a linear foot if one is exactly zero."""
    values = [error for error in errors if math.isfinite(error)]
    positive = [error for error in values if error > 0]
    if not positive:
        ax.set_ylim(-0.05, 1)
    elif len(positive) < len(values):
        foot = 10.0 ** math.floor(math.log10(min(positive)))
        ax.set_yscale("symlog", linthresh=foot)
        ax.set_ylim(-0.5 * foot, 3 * max(positive))
    elif max(positive) > 10 * min(positive):
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.15 * max(positive))
    ax.grid(alpha=0.3)
