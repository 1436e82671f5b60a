"""Rows of results that print in a terminal and a notebook, and export to CSV."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, Generic, TypeVar

from ._csv import write_csv
from ._html import Markup, cell_output, tag

Row = TypeVar("Row")


def column(heading: str, spec: str = "", **options: Any) -> Any:
    """A field of a row's dataclass that the table shows, with its format.

    One without a heading is only exported.
    """
    return field(metadata={"heading": heading, "spec": spec}, **options)


@dataclass(frozen=True, eq=False, repr=False)
class Table(Generic[Row]):
    rows: tuple[Row, ...]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [self._render("simple"), self._caption()]))

    def _repr_html_(self) -> str:
        return cell_output(Markup(self._render("html")), tag("p", self._caption()))

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the rows at full precision, under the names of their attributes."""
        records = self._records()
        write_csv(path, [records[0], *(record.values() for record in records)], overwrite)

    def _caption(self) -> str:
        return ""

    def _columns(self) -> list[Any]:
        row: Any = self.rows[0]
        return [each for each in fields(row) if each.metadata]

    def _records(self) -> list[dict[str, Any]]:
        return [{c.name: getattr(row, c.name) for c in self._columns()} for row in self.rows]

    def _render(self, style: str) -> str:
        from tabulate import tabulate

        records = self._records()
        headed = (c for c in self._columns() if c.metadata["heading"])
        shown = [c for c in headed if any(r[c.name] not in (None, "") for r in records)]
        headings = [c.metadata["heading"] for c in shown]
        return str(
            tabulate(
                [[_cell(r[c.name], c.metadata["spec"]) for c in shown] for r in records],
                headings if style == "simple" else [h.replace("\n", " ") for h in headings],
                tablefmt=style,
                disable_numparse=True,
                colalign=["right" if c.metadata["spec"] else "left" for c in shown],
            )
        )


def _cell(value: Any, spec: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else format(value, spec)
