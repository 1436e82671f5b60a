"""What the notebooks share: the look of their figures, their sketches, and one measure of error."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon, Rectangle
from matplotlib_inline.backend_inline import set_matplotlib_formats
from scipy.optimize import linear_sum_assignment


def sharp_figures() -> None:
    """Draw at twice the screen's resolution, so that a figure 9 inches wide fills a page."""
    set_matplotlib_formats("retina")
    plt.rcParams.update({"figure.dpi": 84, "font.size": 11, "figure.constrained_layout.use": True})


def diagonalizer_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The mean squared distance between unit columns, in their best order and sign."""
    estimate, truth = (x / np.linalg.norm(x, axis=0) for x in (estimate, truth))
    cosines = np.abs(estimate.conj().T @ truth).clip(max=1)
    return 2 - 2 * cosines[linear_sum_assignment(cosines, maximize=True)].mean()


def sketch_tensor() -> None:
    """A tensor of order 3, one of its slices and one of its fibres."""
    ax = _canvas(12, 3.7)
    titles = {0.9: "a tensor: X", 5: "a slice: X[i, :, :]", 9: "a fibre: X[i, :, k]"}
    for x, title in titles.items():
        _box(ax, (x, 0.5), (2, 1.8, 1.5), "0.92")
        ax.text(x + 1.3, 3.35, title, ha="center", size=12)
    _box(ax, (5, 1.3), (2, 0.15, 1.5), "C0")
    _box(ax, (9, 1.3), (2, 0.15, 0.2), "C1")
    ax.text(0.75, 1.4, "mode 0:\nsample, i", rotation=90, ha="right", va="center", ma="center")
    ax.text(1.9, 0.35, "mode 1: emission, j", ha="center", va="top")
    ax.text(3.35, 0.85, "mode 2:\nexcitation, k", va="top")


def sketch_model() -> None:
    """A tensor as the sum of three outer products and a residual."""
    ax = _canvas(14, 3.5)
    for x, name in [(0.1, "data"), (11.5, "residual")]:
        _box(ax, (x, 0.6), (1.6, 1.6, 1.5), "0.92")
        ax.text(x + 1, 0.1, name, ha="center", size=12)
    for r, x in enumerate([3.3, 6, 8.7]):
        _box(ax, (x, 0.6), (0.16, 1.45, 0), f"C{r}")
        _box(ax, (x + 0.3, 2.1), (1.45, 0.16, 0), f"C{r}")
        _box(ax, (x + 0.05, 2.35), (0.2, 0, 1.5), f"C{r}")
        ax.text(x + 0.25, 0.9, "amounts")
        ax.text(x + 0.4, 1.75, "emission")
        ax.text(x + 0.7, 2.55, "excitation")
        ax.text(x + 0.9, 0.1, f"component {r + 1}", ha="center", size=12, color=f"C{r}")
    for x, sign in [(2.85, "="), (5.55, "+"), (8.25, "+"), (10.95, "+")]:
        ax.text(x, 1.4, sign, ha="center", va="center", size=20)


def sketch_projections() -> None:
    """Alternating projections between a line and a curve, computed and not drawn by eye."""
    ax = _canvas(10, 4.3)
    floor, x = 0.8, np.linspace(0.4, 8.2, 4000)
    curve = np.column_stack([x, floor + 0.36 * (x - 1.5) + 0.02 * (x - 1.5) ** 2])
    ax.plot(*curve.T, color="C1", linewidth=2)
    ax.plot([0.2, 9.8], [floor, floor], color="C0", linewidth=2)
    point = start = np.array([8.8, floor])
    for _ in range(9):
        nearest = curve[np.linalg.norm(curve - point, axis=1).argmin()]
        below = np.array([nearest[0], floor])
        for tail, head, colour in [(point, nearest, "C1"), (nearest, below, "C0")]:
            style = {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 1}
            ax.annotate("", head, tail, arrowprops=style)
        point = below
    ax.plot([start[0], 1.5], [floor, floor], "ko")
    ax.text(start[0], 0.6, "the noisy data", ha="center", va="top")
    ax.text(1.5, 1.05, "in both sets:\nthey commute", ha="center")
    ax.text(5, 0.6, "matrices with the structure of Ξ", color="C0", ha="center", va="top")
    ax.text(5.6, 2.9, "matrices of low rank", color="C1", ha="right")
    ax.text(8.25, 2.3, "1. cut the rank", color="C1")
    ax.text(7.5, 0.95, "2. average", color="C0")


def sketch_array() -> None:
    """A plane wave that meets a row of sensors."""
    ax = _canvas(10, 3.3)
    toward = np.array([np.cos(0.9), np.sin(0.9)])
    along = np.array([-toward[1], toward[0]])
    sensors = np.column_stack([1.5 + 1.4 * np.arange(6), np.full(6, 0.6)])
    for m, sensor in enumerate(sensors):
        ax.plot(*np.transpose([sensor, sensor + 3.2 * along]), color="C0", linewidth=1)
        ax.text(sensor[0], 0.15, f"sensor {m}", ha="center")
        if m < 5:
            further = sensor + 1.4 * toward[0] * toward
            ax.plot(*np.transpose([sensor, further]), color="C1", linewidth=3)
    ax.plot(*sensors.T, "ko", markersize=9)
    tip = np.array([7.9, 1.7])
    ax.annotate("", tip, tip + 1.4 * toward, arrowprops={"arrowstyle": "->", "linewidth": 2})
    ax.text(8.8, 2.9, "from the source", ha="center")
    ax.text(4.2, 2.8, "one crest, at successive times", color="C0", ha="center")


def _canvas(width: float, height: float) -> Axes:
    _, ax = plt.subplots(figsize=(9, 9 * height / width))
    ax.set(xlim=(0, width), ylim=(0, height), aspect="equal")
    ax.set_axis_off()
    return ax


def _box(ax: Axes, corner: tuple[float, float], size: tuple[float, ...], colour: str) -> None:
    """The front, top and side of a box, from its lower left corner and its three lengths."""
    (x, y), (width, height, depth) = corner, size
    back = np.array([0.45, 0.45]) * depth
    left, right, foot = np.array([[x, y + height], [x + width, y + height], [x + width, y]])
    style = {"facecolor": colour, "edgecolor": "0.25", "linewidth": 0.8}
    ax.add_patch(Rectangle(corner, width, height, **style))
    for a, b in [(left, right), (right, foot)]:
        ax.add_patch(Polygon([a, b, b + back, a + back], **style))
