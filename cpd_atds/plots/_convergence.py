"""How an iteration went."""

import itertools

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..cp._model import CPModel
from ..diagonalization import JEVDResult
from ._axes import (
    MARKERS,
    error_scale,
    figure_of,
    panels_for,
    plain_text,
    require,
    whole_ticks,
)

_HISTORY = {"atds": "distance from low rank", "eig": "no iteration"}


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
    require(result, JEVDResult | CPModel, "result", "jevd or cpd")
    (ax,) = panels_for(ax, 1, "ax")
    if isinstance(result, JEVDResult):
        errors = result.history.tolist()
        ax.plot(errors, marker="o" if len(errors) <= 50 else "", markersize=4, label=result.method)
        ax.set(xlabel="iteration", ylabel=_HISTORY.get(result.method, "off-diagonal share"))
        whole_ticks(ax)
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
        for (seconds, error, name), marker in zip(points, itertools.cycle(MARKERS)):
            ax.plot(seconds, error, marker, markersize=8, label=f"{plain_text(name)}: {error:.6g}")
        ax.set(xlabel="time / s", ylabel="relative error after the stage", xlim=(0, None))
    error_scale(ax, errors)
    if errors:
        ax.legend()
    return figure_of(ax)
