"""What is known about each sample, beside its measurements."""

import importlib
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from ..numerics._typing import Array
from ._html import cell_output, table

_MAX_SHOWN = 10


class SampleTable:
    """The ``samples`` of what `load` returns: a row for each sample, in the tensor's order.

    ``table["site"]`` is a column: numbers with NaN where a cell is empty, or else text. `columns`
    has their names, and `to_pandas` gives a frame. The constructor is not public.
    """

    def __init__(self, cells: Mapping[str, Array], labels: Array, mode: int, source: str) -> None:
        self._cells, self._labels, self._mode, self._source = dict(cells), labels, mode, source

    @property
    def columns(self) -> list[str]:
        return list(self._cells)

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __contains__(self, name: object) -> bool:
        return self._spelled(name) is not None

    def __getitem__(self, name: str) -> Array:
        if (spelled := self._spelled(name)) is None:
            raise KeyError(self._lacks(name))
        return self._cells[spelled].copy()

    def to_pandas(self) -> Any:
        """A DataFrame, with the samples' labels as its index."""
        return import_pandas().DataFrame(self._cells, self._labels)

    def __repr__(self) -> str:
        from tabulate import tabulate

        text = tabulate(self._rows()[:_MAX_SHOWN], ["", *self], disable_numparse=True)
        more = len(self) - _MAX_SHOWN
        return str(text) + f"\n... and {more} more" * (more > 0)

    def _repr_html_(self) -> str:
        return cell_output(table(["", *self], self._rows(), _MAX_SHOWN))

    def _rows(self) -> list[list[str]]:
        return list(
            map(list, zip(*map(cell_texts, [self._labels, *self._cells.values()]), strict=True))
        )

    def _spelled(self, name: object) -> str | None:
        """Letter case matters only in a tie."""
        alike = [each for each in self._cells if each.casefold() == str(name).casefold()]
        return next((each for each in alike if each == name or len(alike) == 1), None)

    def _lacks(self, name: object) -> str:
        return f"{self._source} has no column {name!r}; its columns are {', '.join(self._cells)}"

    def _take(self, positions: Array) -> Self:
        cells = {name: column[positions] for name, column in self._cells.items()}
        return type(self)(cells, self._labels[positions], self._mode, self._source)


def column_of(samples: SampleTable | None, name: str, argument: str) -> Array:
    """The column that an argument names."""
    if samples is None:
        raise ValueError(
            f"{argument} is {name!r}, but the data has no table of samples with such a column; "
            "give one with samples= (--samples)"
        )
    if name not in samples:
        raise ValueError(f"{argument} names a column, but {samples._lacks(name)}")
    return samples[name]


def cell_texts(column: Array) -> list[str]:
    """Empty where a number is missing."""
    if column.dtype.kind != "f":
        return list(map(str, column.tolist()))
    return ["" if np.isnan(each) else repr(each).removesuffix(".0") for each in column.tolist()]


def import_pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it with: pip install pandas") from None
