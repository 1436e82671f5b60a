"""Names beside points, which keep clear of one another."""

from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.text import Annotation

from ..numerics._typing import Array

# The places that a name tries, in order: its offset in points, and how it is aligned there.
_PLACES: list[tuple[tuple[int, int], str, str]] = [
    ((5, 2), "left", "bottom"),
    ((6, 0), "left", "center"),
    ((-5, 2), "right", "bottom"),
    ((5, -3), "left", "top"),
    ((-6, 0), "right", "center"),
    ((-5, -3), "right", "top"),
]
# Half the width of a marker, in points.
_MARKER = 3


class _Name(Annotation):
    """It finds its place as it is drawn, because only then is the size of the panel known."""

    earlier: list["_Name"]
    points: Array

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        taken = [name.get_window_extent(renderer) for name in self.earlier if name.get_visible()]
        if (legend := self.axes.get_legend()) is not None:
            taken.append(legend.get_window_extent(renderer))
        points, panel = self.axes.transData.transform(self.points), self.axes.bbox
        self.set_visible(True)
        for place in _PLACES:
            self._move(*place)
            box = self.get_window_extent(renderer)
            covered = box.padded(renderer.points_to_pixels(_MARKER)).count_contains(points)
            inside = panel.contains(*box.min) and panel.contains(*box.max)
            if inside and not covered and not box.count_overlaps(taken):
                break
        else:
            self._move(*_PLACES[0])
            self.set_visible(not self.earlier)
        super().draw(renderer)

    def _move(self, offset: tuple[int, int], across: str, up: str) -> None:
        self.set(position=offset, horizontalalignment=across, verticalalignment=up)


def name_points(ax: Axes, texts: Iterable[str], points: Array) -> None:
    """Name the first points, in order. But for the very first, a name with no room is hidden."""
    names = list[_Name]()
    for text, (x, y) in zip(texts, points, strict=False):
        name = _Name(text, (x, y), _PLACES[0][0], textcoords="offset points", in_layout=False)
        name.earlier, name.points = names.copy(), points
        ax.add_artist(name)
        name.set_clip_on(False)
        names.append(name)
