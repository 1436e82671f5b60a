"""Read a text file as rows of cells, a batch at a time: its encoding and its separator."""

import codecs
import csv
import gzip
import re
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from io import BufferedReader, TextIOWrapper
from pathlib import Path
from typing import Any, TypeAlias

from ...support._bad_files import BadFileError, check_size
from ._cells import count_values, is_number

Row: TypeAlias = list[str]
Batch: TypeAlias = tuple[
    Sequence[int], list[Row]
]  # the line on which each row starts, and the rows

# Cells take about ten times the room of their text, so a batch takes a few megabytes.
BATCH_CHARACTERS = 2**18
# Many short rows alive at once set off Python's full garbage collection, which doubles the time.
_BATCH_LINES = 600
_LINES_IN_A_CELL = 100
_DAMAGE = UnicodeError, EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, tarfile.TarError
_ONE_TABLE = "this archive must hold one table, with no password. Unpack it."
_SEPARATORS = "\t;|, "
_FULL_WIDTH = re.compile("[０-９．＋－]+")
# Byte-order marks of joined files, padding of fixed-width fields, DOS's end mark, terminal colours.
_LITTER = re.compile("[\ufeff\0\x1a]|\x1b\\[[0-9;]*m")
_CONTROL = re.compile(b"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Sheet:
    """Rows that can be read any number of times. Their cells may have spaces around them.

    For a column whose source declares an order, `orders` has a function that ranks its cells.
    """

    path: Path
    separator: str
    batches: Callable[[], Iterator[Batch]]
    orders: Mapping[str, Callable[[], dict[str, int]]] = field(default_factory=dict)


def open_text(path: Path, encoding: str | None, prefer_text: bool = False) -> Sheet:
    """With `prefer_text` the cells may be words, so the separator is that of most lines."""
    check_size(path, "the text", [path.stat().st_size], 1)
    lines = next(read_lines(path, encoding), [""])
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    separator = declared[1] if declared else _find_separator(lines)
    if prefer_text and not declared:
        shared = (s for s in _SEPARATORS if 2 * sum(s in line for line in lines) > len(lines))
        separator = next(shared, separator)
    return Sheet(path, separator, partial(_batches, path, encoding, separator, bool(declared)))


def read_lines(path: Path, encoding: str | None) -> Iterator[list[str]]:
    """Batches of lines, which do not end inside quotation marks.

    A byte that the encoding does not explain is kept as a surrogate. Most stand in an instrument's
    notes, so it is refused only where its cell is needed.
    """
    with path.open("rb") as file:
        zipped: Any = gzip.GzipFile(fileobj=file)
        stream: Any = BufferedReader(zipped) if file.peek(2).startswith(b"\x1f\x8b") else file
        try:
            stream = _unzipped(file, path) if file.peek(4).startswith(b"PK\3\4") else stream
            stream = _untarred(stream, path) if _is_tar(stream.peek(512)[:512]) else stream
            start = stream.peek(4096)[:4096]
            encoding = _find_encoding(start, encoding, path)
            # A program that translates its line ends twice leaves two carriage returns.
            newline = "\n" if b"\r\r\n" in start else None
            with TextIOWrapper(stream, encoding, "surrogateescape", newline) as text:
                size = BATCH_CHARACTERS
                while lines := text.readlines(size):
                    size = min(BATCH_CHARACTERS, size * _BATCH_LINES // len(lines) + 1)
                    quotes = "".join(lines).count('"')
                    for _ in range(_LINES_IN_A_CELL):
                        if quotes % 2 == 0 or not (line := text.readline()):
                            break
                        lines.append(line)
                        quotes += line.count('"')
                    yield _tidy(lines)
        except _DAMAGE as error:
            mend = "The file is cut short or damaged, or has another encoding: save it again."
            raise BadFileError(f"this text cannot be decoded ({error}). {mend}", path) from None


def _unzipped(file: BufferedReader, path: Path) -> BufferedReader:
    archive = zipfile.ZipFile(file)
    members = [
        m for m in archive.infolist() if not (m.is_dir() or m.filename.startswith("__MACOSX"))
    ]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise BadFileError(_ONE_TABLE, path)
    check_size(path, "the text", [members[0].file_size], 1)
    try:
        member: Any = archive.open(members[0])
    except RuntimeError:
        cause = "this archive is packed in a way that Python cannot read, such as Deflate64"
        raise BadFileError(f"{cause}. Unpack it.", path) from None
    return BufferedReader(member)


def _is_tar(start: bytes) -> bool:
    """The oldest format has no signature, but every header has a checksum."""
    with suppress(tarfile.HeaderError):
        return bool(tarfile.TarInfo.frombuf(start, "utf-8", "surrogateescape"))
    return False


def _untarred(stream: Any, path: Path) -> Any:
    """macOS puts a hidden file beside each that it packs."""
    archive = tarfile.TarFile(fileobj=stream)
    members = [m for m in archive if m.isfile() and not Path(m.name).name.startswith(".")]
    if len(members) != 1:
        raise BadFileError(_ONE_TABLE, path)
    check_size(path, "the text", [members[0].size], 1)
    return archive.extractfile(members[0])


def _find_encoding(start: bytes, named: str | None, path: Path) -> str:
    marked = next((name for bom, name in _BYTE_ORDER_MARKS.items() if start.startswith(bom)), None)
    if marked or named:
        return marked or named or ""
    # Digits and separators have a zero byte in UTF-16, always on the same side.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start and _CONTROL.search(start):
        raise BadFileError(
            "this is not a text file, nor .npy, .npz, .mat, netCDF or a workbook. Save or export "
            "it as one of those or as CSV.",
            path,
        )
    return "utf-8"


def _tidy(lines: list[str]) -> list[str]:
    text = "".join(lines)
    if text.isascii() and not any(mark in text for mark in "\0\x1a\x1b"):
        return lines
    normalize = partial(_FULL_WIDTH.sub, lambda match: unicodedata.normalize("NFKC", match[0]))
    return [line + "\n" for line in normalize(_LITTER.sub("", text)).split("\n")[: len(lines)]]


def _batches(path: Path, encoding: str | None, separator: str, declared: bool) -> Iterator[Batch]:
    first = 1
    for source in read_lines(path, encoding):
        if declared and first == 1:
            source[0] = ""
        if separator == " " or '"' in "".join(source):
            padding = None if separator == " " else " \t\r\n".replace(separator, "")
            source = [line.strip(padding) + "\n" for line in source]
        yield _split(source, separator, path, first)
        first += len(source)


def _split(source: list[str], separator: str, path: Path, first: int) -> Batch:
    read = partial(csv.reader, delimiter=separator, skipinitialspace=True, strict=True)
    with suppress(csv.Error):
        if len(rows := list(read(source))) == len(source):
            return range(first, first + len(rows)), rows
    lines, rows, done = [], [], 0
    while done < len(source):
        reader, start = read(source[i] for i in range(done, len(source))), done
        try:
            for row in reader:
                lines.append(first + done)
                rows.append(row)
                done = start + reader.line_num
        except csv.Error as error:
            # Instruments copy a remark as it was typed, with whatever quotation marks it has.
            plain = source[done].replace('"', "")
            if plain == source[done] or any(is_number(c.strip()) for c in plain.split(separator)):
                mend = "Check the quotation marks, and that the file is whole."
                message = f"this is not valid CSV ({error}). {mend}"
                raise BadFileError(message, path, first + done) from None
            source[done] = plain
    return lines, rows


def _find_separator(lines: list[str]) -> str:
    """Take the first separator that sets a good share of the numbers apart.

    A comma or a space comes last because either can stand inside a number.
    """
    # The longest lines, which are the table's even if its notes outnumber them.
    filled = sorted(filter(str.strip, lines), key=len, reverse=True)
    sample = filled[:10] + filled[10 :: len(filled) // 30 + 1]
    sample = [
        re.sub(r'"[^"]*"', lambda m: "0" if is_number(m[0][1:-1]) else "x", line[:400]).strip()
        for line in sample
    ]
    scores = [
        sum(count_values([c.strip() for c in s.split(separator)]) for s in sample if separator in s)
        for separator in _SEPARATORS
    ]
    if not any(scores):
        # A log may have no number at all. Then its separator is on most lines.
        scores = [
            2 * sum(separator in s for s in sample) > len(sample) for separator in _SEPARATORS
        ]
    return next(
        s for s, score in zip(_SEPARATORS, scores, strict=True) if 2 * score > max(scores) - 1
    )
