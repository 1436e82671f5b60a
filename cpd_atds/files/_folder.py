"""Stack a folder of text matrices, one per sample, along the first mode."""

from bisect import bisect
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._labelled import LabelledTensor
from ..numerics._typing import Array
from ..support._bad_files import BadFileError, check_size, format_shape, option
from ._cells import is_missing, is_number, is_text, natural_key, to_labels, to_values
from ._edges import Edges, find_labels
from ._text import Table, read_table

LABEL_LAYOUTS = {
    "both": (True, True),
    "first-row": (True, False),
    "first-column": (False, True),
    "none": (False, False),
}
_SUFFIXES = (".csv", ".tsv", ".txt")
_SKIPPED = (".", "~$", "readme", "license", "licence")


@dataclass
class _Slice:
    path: Path
    values: Array
    lines: list[int]
    labels: tuple[Array | None, Array | None]
    empty_rows: tuple[int, ...]
    margins: tuple[int, int]


def read_folder(
    folder: Path, encoding: str | None, decimal: str | None, labels: str | None
) -> LabelledTensor:
    paths = _list_samples(folder)
    first = read_table(paths[0], encoding)
    shape = (len(paths), len(first.rows), len(first.rows[0]))
    check_size(folder, f"the tensor ({format_shape(shape)})", shape, 8)

    # Two passes, so that only one file at a time is held as text.
    if labels is None:
        layout = find_labels([Edges.of(read_table(path, encoding)) for path in paths])
    else:
        layout = LABEL_LAYOUTS[labels]
    slices, entries = [], 0
    for path in paths:
        slices.append(_read_slice(read_table(path, encoding), decimal, *layout))
        entries += slices[-1].values.size
        check_size(folder, "the matrices", [entries], 8)
    _restore_empty(slices, *layout)

    usual = Counter(item.values.shape for item in slices).most_common(1)[0][0]
    model = next(item for item in slices if item.values.shape == usual)
    for item in slices:
        _check_agreement(item, model)
    return LabelledTensor(
        np.stack([item.values for item in slices]),
        (np.array([path.stem for path in paths]), *model.labels),
        ("sample", None, None),
    )


def _list_samples(folder: Path) -> list[Path]:
    samples: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        name = path.name.lower()
        if name.endswith(_SUFFIXES) and not name.startswith(_SKIPPED) and not path.is_dir():
            if path.stem in samples:
                other = samples[path.stem].name
                raise BadFileError(f"{other} names the same sample. Remove or rename one.", path)
            samples[path.stem] = path
    if not samples:
        raise BadFileError(
            "the folder has no .csv, .tsv or .txt file. Give a folder with one matrix per sample, "
            "or the path of a single data file.",
            folder,
        )
    return [samples[stem] for stem in sorted(samples, key=natural_key)]


def _read_slice(table: Table, decimal: str | None, top: bool, left: bool) -> _Slice:
    path, lines, width = table.path, table.lines[top:], len(table.rows[0]) - left
    if table.short_header and not (top and left):
        raise BadFileError(
            "this row is one cell shorter than the others. Add the cell or, if it is a header "
            f"with no corner cell, use {option('labels', 'both')}.",
            path,
            table.lines[0],
        )
    cells = [cell for row in table.rows[top:] for cell in row[left:]]
    if not any(map(is_number, cells)) and (not cells or any(map(is_text, cells))):
        raise BadFileError("there is no matrix of numbers. Move the file out of the folder.", path)
    mark = decimal or table.decimal(cells, top, width)
    values = to_values(cells, mark, path, lambda index: lines[index // width])

    def axis(names: list[str], where: list[int], kind: str) -> Array:
        shown = decimal or any("," in cell or "." in cell for cell in cells)
        start = (top, 1) if kind == "row" else (0, width)
        labels = to_labels(names, mark if shown else table.decimal(names, *start))
        worded, seen = any(map(is_text, names)), set()
        for name, label, line in zip(names, labels.tolist(), where, strict=True):
            absent = not name or (is_missing(name) and not worded)
            if absent or label in seen:
                fault = "label is missing" if absent else f"label {name!r} is a duplicate"
                mend = f"Give each {kind} its own, or say where the labels are with"
                raise BadFileError(f"the {kind} {fault}. {mend} {option('labels')}.", path, line)
            seen.add(label)
        return labels

    labels = (
        axis([row[0] for row in table.rows[top:]], lines, "row") if left else None,
        axis(list(table.rows[0][left:]), table.lines[:1] * width, "column") if top else None,
    )
    start = table.lines[0] if top else 0
    empty_rows = tuple(bisect(lines, line) for line in table.empty_lines if line > start)
    return _Slice(path, values.reshape(-1, width), table.lines, labels, empty_rows, table.margins)


def _restore_empty(slices: list[_Slice], top: bool, left: bool) -> None:
    """Put back unlabelled empty rows and columns that hold other files' data in place.

    They are missing values, not padding, if they differ among files whose shapes agree with them.
    """
    heights = {len(item.values) + len(item.empty_rows) for item in slices}
    if not left and len(heights) == 1 and len({item.empty_rows for item in slices}) > 1:
        for item in slices:
            item.values = np.insert(item.values, list(item.empty_rows), np.nan, axis=0)
    if not top and len({item.values.shape[1] + sum(item.margins) for item in slices}) == 1:
        shared = np.min([item.margins for item in slices], axis=0)
        for item in slices:
            before, after = item.margins - shared
            if not (left and before):
                item.values = np.pad(item.values, ((0, 0), (before, after)), constant_values=np.nan)


def _check_agreement(item: _Slice, model: _Slice) -> None:
    if item.values.shape != model.values.shape:
        raise BadFileError(
            f"the matrix is {format_shape(item.values.shape)}, but in {model.path.name} it is "
            f"{format_shape(model.values.shape)}. Check that the file is whole and is a sample.",
            item.path,
            item.lines[-1] if len(item.values) != len(model.values) else item.lines[0],
        )
    for kind, ours, theirs in zip(("row", "column"), item.labels, model.labels, strict=True):
        if ours is None or theirs is None:
            continue
        pairs = enumerate(zip(ours.tolist(), theirs.tolist(), strict=True))
        differing = [(index, a, b) for index, (a, b) in pairs if a != b]
        if differing:
            # One word among numbers turns them all to text; point at the word.
            index, a, b = next((d for d in differing if str(d[1]) != str(d[2])), differing[0])
            raise BadFileError(
                f"the {kind} label is {a!r} where {model.path.name} has {b!r}. Give all samples "
                f"the same axes or, if these are data, say so with {option('labels')}.",
                item.path,
                item.lines[index - len(ours)] if kind == "row" else item.lines[0],
            )
