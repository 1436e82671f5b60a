"""The figures of a review. Importing this loads matplotlib."""

import io
from collections.abc import Iterator

from matplotlib.figure import Figure

from .. import plots
from ..plots._axes import mode_axis
from ..plots._leverage import draw_leverage
from ..plots._maps import landscape_count
from ._diagnosis import Diagnosis


def pictures_of(diagnosis: Diagnosis) -> dict[str, bytes]:
    """Each figure as a PNG, by name."""
    pictures = {}
    for name, figure in _draw(diagnosis):
        figure.savefig(stream := io.BytesIO(), format="png", dpi=150)
        pictures[name] = stream.getvalue()
    return pictures


def _draw(diagnosis: Diagnosis) -> Iterator[tuple[str, Figure]]:
    model, data, halves = diagnosis.model, diagnosis.data, diagnosis.halves
    order, samples, blank = len(model.shape), diagnosis.sample_mode, plots.blank_axes
    yield "factors", plots.plot_factors(model, blank(order), intervals=diagnosis.intervals)
    yield "convergence", plots.plot_convergence(model, *blank(1))
    yield "residuals", plots.plot_all_residuals(model, diagnosis.residuals, blank(order))
    if model.noise is not None:
        yield "noise", plots.plot_noise(model, blank(order))
    if diagnosis.selection is not None:
        yield "rank_selection", plots.plot_ranks(diagnosis.selection, blank(2))
    if halves is not None:
        yield "split_half", plots.plot_split_half(halves, blank(order - 1))
    if diagnosis.sparse:
        return
    modes = [mode for mode in range(order) if mode != samples][-2:]
    panels = blank(landscape_count(model.rank), across=True)
    yield "landscapes", plots.plot_landscapes(model, modes, panels)
    yield (
        "leverage",
        draw_leverage(blank(1)[0], diagnosis.screening, *mode_axis(samples, model)),
    )
    worst = int(diagnosis.screening.residuals.argmax())
    yield (
        "worst_sample",
        plots.plot_slice(
            data.tensor,
            model,
            position=worst,
            mode=samples,
            mask=data.mask,
            axes=blank(3, across=True),
        ),
    )
