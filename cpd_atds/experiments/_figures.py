"""The figures of the studies."""

import itertools
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support._table import Table
from ._cp_study import COSINES, StartRow
from ._paper import ErrorRow


def paper_figure(table: Table[ErrorRow], xlabel: str, title: str) -> Figure:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    figure.suptitle(title)
    for ax, name in zip(
        figure.subplots(1, 3), ("tuple", "diagonalizer", "eigenvalue"), strict=True
    ):
        _curves(ax, table, "at", f"{name}_error")
        ax.set(xlabel=xlabel, ylabel=f"mean {name} error")
    figure.axes[0].legend()
    return figure


def study_figure(table: Table[StartRow]) -> Figure:
    panels = {
        "start_error": "squared angle of the start\n(median)",
        "mean_error": "squared angle at the end\n(mean)",
        "n_iter": "ALS sweeps, or cpd's steps\n(median)",
    }
    figure = Figure(figsize=(10, 8), layout="constrained")
    grid = figure.subplots(len(panels), len(COSINES), sharex=True, sharey="row")
    for axes, cosine in zip(grid.T, COSINES, strict=True):
        rows = [row for row in table if row.cosine == cosine]
        bound = {row.snr: row.bound for row in rows}
        for ax, name in zip(axes, panels, strict=True):
            _curves(ax, rows, "snr", name)
        for ax in axes[:2]:
            ax.plot(list(bound), list(bound.values()), "k--", label="Cramér-Rao bound")
        axes[0].set_title(f"cosines {cosine:g}")
        axes[-1].set_xlabel("SNR (dB)")
    for ax, label in zip(grid[:, 0], panels.values(), strict=True):
        ax.set_ylabel(label)
    figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _curves(ax: Axes, rows: Iterable[Any], x: str, y: str) -> None:
    by_method: dict[str, list[Any]] = {}
    for row in rows:
        by_method.setdefault(row.method, []).append(row)
    for (method, own), marker in zip(by_method.items(), itertools.cycle("osD^v<>P*")):
        values = [getattr(row, y) or float("nan") for row in own]
        style = {"marker": marker, "markersize": 4, "markevery": 1 + len(own) // 12}
        ax.semilogy([getattr(row, x) for row in own], values, label=method, **style)
    ax.grid(alpha=0.3)
