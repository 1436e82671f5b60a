"""Open NumPy's .npz archives, never through pickle."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..numerics._typing import Array
from ._bad_files import BadFileError, parsing

NUMERIC_KINDS = "biufc"


@dataclass(frozen=True)
class Stored:
    """An array known by its header. A MATLAB cell is an object array of arrays."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[], Array]


@contextmanager
def open_npz(path: Path) -> Iterator[dict[str, Stored]]:
    """The archive's arrays by name, still unread. A failure in the block means a bad file."""
    with parsing(path, ".npz"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise BadFileError(
                "this is a zip archive with no NumPy array in it. Unpack it first.",
                path,
            )
        arrays = {}
        for member in members:
            with archive.open(member) as stream:
                shape, dtype = read_header(stream)
            name = member.removesuffix(".npy")
            if dtype.hasobject:
                # Listed in messages, but as neither a tensor nor labels, so never read.
                name, dtype = f"{name} [pickled, never loaded]", np.dtype("V1")
            arrays[name] = Stored(shape, dtype, partial(_read_member, archive, member))
        yield arrays


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if min(shape, default=0) < 0:
        raise ValueError("a dimension is negative")
    return shape, dtype


def _read_member(archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)
