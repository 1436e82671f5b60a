"""Read NumPy's .npy and .npz files, never through pickle."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .._labelled import LabelledTensor
from .._typing import Array
from ._checks import BadFileError, format_shape, parsing
from ._variables import NUMERIC_KINDS, Stored, choose_tensor

MEMORY_MAP_ABOVE = 256 * 2**20


def read_npy(path: Path) -> LabelledTensor:
    with parsing(path, ".npy"):
        with path.open("rb") as stream:
            shape, dtype = _header(stream)
            present = path.stat().st_size - stream.tell()
        if dtype.kind not in NUMERIC_KINDS:
            content = "pickled objects, which are never loaded" if dtype.hasobject else dtype
            raise BadFileError(f"the array holds {content}. Save an array of numbers.", path)
        if len(shape) < 3 or not all(shape):
            raise BadFileError(
                f"the array is {format_shape(shape) or 'a scalar'}, but a tensor needs 3 or more "
                "modes, none of them empty.",
                path,
            )
        size = math.prod(shape) * dtype.itemsize
        if present < size:
            raise EOFError(f"{present} of {size} bytes of data are present")
        values = np.load(path, "r" if size > MEMORY_MAP_ABOVE else None, allow_pickle=False)
    return LabelledTensor(values, (None,) * len(shape), (None,) * len(shape))


def read_npz(path: Path, variable: str | None) -> LabelledTensor:
    with open_npz(path) as arrays:
        return choose_tensor(path, dict(arrays), variable)


@contextmanager
def open_npz(path: Path) -> Iterator[dict[str, Stored]]:
    """The archive's arrays by name, still unread. A failure in the block means a bad file."""
    with parsing(path, ".npz"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise BadFileError(
                "this is a zip archive or a workbook with no NumPy array in it. Unpack the "
                "archive, or save the sheet as CSV.",
                path,
            )
        arrays = {}
        for member in members:
            with archive.open(member) as stream:
                shape, dtype = _header(stream)
            name = member.removesuffix(".npy")
            if dtype.hasobject:
                # Listed in messages, but as neither a tensor nor labels, so never read.
                name, dtype = f"{name} [pickled, never loaded]", np.dtype("V1")
            arrays[name] = Stored(shape, dtype, partial(_read_member, archive, member))
        yield arrays


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if min(shape, default=0) < 0:
        raise ValueError("a dimension is negative")
    return shape, dtype


def _read_member(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)
