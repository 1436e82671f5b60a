"""Read a workbook through calamine: a sheet for each sample, or one sheet with a keyed table."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from .._labelled import LabelledTensor
from ..support._bad_files import BadFileError, check_size, notify, option, parsing, require
from ._options import Options
from .tables._keyed import read_keyed_table
from .tables._samples import Sample, stack_samples
from .tables._table import NoNumbersError, Table
from .tables._text import Batch, Sheet

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_CELLS_IN_A_BATCH = 2**15
_BYTES_PER_CELL = 32  # what calamine takes for every cell of a sheet's rectangle, empty or not


def is_workbook(path: Path, start: bytes) -> bool:
    """Instruments also call tab-separated text .xls, so the name alone is not enough."""
    if not start.startswith(b"PK\x03\x04"):
        return start.startswith(b"\xd0\xcf\x11\xe0") and path.suffix.lower() in SUFFIXES
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return not _MEMBERS.isdisjoint(archive.namelist())
    return path.suffix.lower() in SUFFIXES


def read_workbook(path: Path, options: Options) -> LabelledTensor:
    sheets = _sheets_with_numbers(path, options)
    if options.variable in sheets:
        return read_keyed_table(sheets[options.variable], replace(options, variable=None))
    if len(sheets) == 1:
        return read_keyed_table(sheets.popitem()[1], options)
    mend = f"If one sheet has the whole table, name it with {option('variable')}"
    if any((options.variable, options.keys, options.absent, options.repeats)):
        raise BadFileError(f"several sheets have numbers. {mend}: {', '.join(sheets)}.", path)
    samples = [Sample(name, partial(sheets.__getitem__, name)) for name in sheets]
    try:
        return stack_samples(path, samples, options)
    except BadFileError as error:
        raise BadFileError(f"{error} Each sheet was taken for a sample. {mend}.") from None


def open_only_sheet(path: Path, options: Options) -> Sheet:
    first, *others = _sheets_with_numbers(path, options).values()
    if others:
        raise BadFileError("several sheets have numbers, but a sample is one matrix.", path)
    return first


def _sheets_with_numbers(path: Path, options: Options) -> dict[str, Sheet]:
    calamine = require("python_calamine", "python-calamine", "a workbook")
    sheets, left_out, cells = {}, [], 0
    with parsing(path, "workbook"):
        _check_claimed_size(path)
        with path.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        for about in book.sheets_metadata:
            if about.typ != calamine.SheetTypeEnum.WorkSheet:
                continue
            page = book.get_sheet_by_name(about.name)
            cells += page.height * page.width
            check_size(path, "its sheets", [cells], _BYTES_PER_CELL)
            if not page.height:
                continue
            batches = partial(_batches, page, options.decimal or ".")
            sheet = Sheet(Path(f"{path}[{about.name.replace('/', ' ')}]"), "", batches)
            if about.visible == calamine.SheetVisibleEnum.Visible and _has_numbers(sheet):
                sheets[about.name] = sheet
            else:
                left_out.append(about.name)
    if not sheets:
        raise BadFileError("no visible sheet has a table of numbers.", path)
    if left_out and options.variable is None:
        notify(
            f"sheets that are hidden or have no numbers are left out: {', '.join(left_out)}.", path
        )
    return sheets


def _has_numbers(sheet: Sheet) -> bool:
    try:
        return len(Table(sheet, None).first) > 1
    except NoNumbersError:
        return False


def _check_claimed_size(path: Path) -> None:
    """One stray cell in a far corner makes a sheet huge, which an .xlsx file says at its start."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        check_size(path, "its unpacked parts", [sum(m.file_size for m in archive.infolist())], 1)
        for member in archive.namelist():
            with archive.open(member) as stream:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', stream.read(4096))
            if corner:
                columns = sum((c - 64) * 26**i for i, c in enumerate(reversed(corner[1])))
                what = f"a sheet that reaches {corner[1].decode()}{corner[2].decode()}"
                check_size(path, what, [columns, int(corner[2])], _BYTES_PER_CELL)


def _batches(page: Any, decimal: str) -> Iterator[Batch]:
    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", decimal)
        return str(int(cell)) if isinstance(cell, bool) else str(cell)

    rows, first = page.iter_rows(), 1
    while batch := list(islice(rows, _CELLS_IN_A_BATCH // page.width + 1)):
        yield range(first, first + len(batch)), [list(map(text, row)) for row in batch]
        first += len(batch)
