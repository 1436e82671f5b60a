"""The noise that a fit learned."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..cp._model import CPModel
from ..cp._noise import noisiest
from ._axes import PALETTE, figure_of, mode_axis, panels_for, plain_text, require, upper_limit
from ._columns import MAX_LABEL, draw_columns, numeric_axis


def plot_noise(model: CPModel, axes: Iterable[Axes] | None = None) -> Figure:
    """Draw how noisy each slice of each mode is, and name the noisiest.

    Parameters
    ----------
    model : CPModel
        Fitted with ``sigma="auto"``.
    axes : iterable of matplotlib Axes, optional
        One for each mode.

    Examples
    --------
    >>> from cpd_atds import cpd
    >>> from cpd_atds.experiments import cp_problem
    >>> problem = cp_problem((8, 9, 10), 2, snr=30)
    >>> problem.tensor[5] += 9 * (problem.tensor - problem.truth.to_tensor())[5]
    >>> figure = plot_noise(cpd(problem.tensor, 2, sigma="auto"))
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['median', 'noisiest: 5']
    """
    require(model, CPModel, "model", "cpd")
    if (noise := model.noise) is None:
        raise ValueError("model has no noise to draw; fit it with sigma='auto'")
    panels = panels_for(axes, len(noise.scales), "axes")
    for mode, (ax, scales) in enumerate(zip(panels, noise.scales, strict=True)):
        labels, name = mode_axis(mode, model)
        draw_columns(ax, scales[:, None], labels, name, PALETTE)
        ax.axhline(1, color="0.3", linestyle=":", label="median")
        if len(worst := noisiest(scales)):
            texts = (plain_text(i if labels is None else labels[i], MAX_LABEL) for i in worst[:3])
            line = numeric_axis(labels, len(scales))
            places = worst[:3] if line is None else line[worst[:3]]
            ax.plot(places, scales[worst[:3]], "or", label=f"noisiest: {', '.join(texts)}")
        # The room above the largest value is for the legend.
        ax.set(ylabel="noise / median", ylim=(0, upper_limit(ax, "y", 1.35 * scales.max())))
        ax.legend(loc="upper right", frameon=False)
    growth = f"grows as the signal to the power {noise.exponent:g}"
    panels[0].set_title(
        f"The variance {growth if noise.exponent else 'does not grow with the signal'}"
    )
    return figure_of(panels[0])
