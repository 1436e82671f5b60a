"""The figures of decompose. Importing this loads matplotlib."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from .. import plots
from ..plots._axes import mode_axis
from ..plots._leverage import draw_leverage
from ..plots._maps import landscape_count
from ._diagnosis import Diagnosis


def draw_figures(diagnosis: Diagnosis) -> Iterator[tuple[str, Figure]]:
    """Each figure with the name of its file, one at a time."""
    model, data, halves = diagnosis.model, diagnosis.data, diagnosis.halves
    order, samples, blank = len(model.shape), data.sample_mode, plots.blank_axes
    yield "factors.png", plots.plot_factors(model, blank(order))
    modes = [mode for mode in range(order) if mode != samples][-2:]
    panels = blank(landscape_count(model.rank), across=True)
    yield "landscapes.png", plots.plot_landscapes(model, modes, panels)
    yield "convergence.png", plots.plot_convergence(model, *blank(1))
    yield "residuals.png", plots.plot_all_residuals(model, diagnosis.residuals, blank(order))
    yield (
        "leverage.png",
        draw_leverage(blank(1)[0], diagnosis.screening, *mode_axis(samples, model)),
    )
    worst = int(diagnosis.screening.residuals.argmax())
    yield (
        "worst_sample.png",
        plots.plot_slice(
            data.tensor,
            model,
            position=worst,
            mode=samples,
            mask=data.mask,
            axes=blank(3, across=True),
        ),
    )
    if halves is not None:
        yield "split_half.png", plots.plot_split_half(halves, blank(order - 1))
