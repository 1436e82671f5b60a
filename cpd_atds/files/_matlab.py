"""Read .mat files of version 5, which MATLAB writes by default and with -v6 or -v7.

SciPy does the reading. It trusts the sizes and type codes in a file, so that a damaged one can
exhaust memory or crash the interpreter; the file's elements are therefore checked first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._labelled import LabelledTensor
from ..numerics._typing import Array
from ..support._bad_files import check_size, parsing
from ..support._npz import Stored
from ._variables import Variables, choose_tensor

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800


def read_mat(path: Path, variable: str | None) -> LabelledTensor:
    from scipy.io import loadmat

    with parsing(path, ".mat"):
        variables: Variables = {}
        for single in _checked_variables(path):
            with warnings.catch_warnings(action="ignore"):
                loaded = loadmat(io.BytesIO(single))
            variables |= {name: _node(loaded[name]) for name in loaded if not name.startswith("__")}
        return choose_tensor(path, variables, variable)


def _checked_variables(path: Path) -> Iterator[bytes]:
    """Yield each variable that can hold a tensor or labels as an uncompressed file of its own."""
    total, what = 0, "its variables"
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        order = "<" if header.endswith(b"IM") else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(order + "II", tag)
            if stream.tell() + size > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            check_size(path, what, [total + size], 1)
            body = stream.read(size)
            if kind == _COMPRESSED:
                inflater = zlib.decompressobj()
                tag = inflater.decompress(body, 8)
                kind, size = struct.unpack(order + "II", tag)
                check_size(path, what, [total + size], 1)
                body = inflater.decompress(inflater.unconsumed_tail, size + 1)
                if len(body) > size:
                    raise ValueError("a variable is longer than it claims")
            if kind != _MATRIX:
                raise ValueError(f"an element of type {kind} stands where a variable should")
            if struct.unpack_from(order + "I", body, 8)[0] & 0xFF in (_FUNCTION, _OPAQUE):
                continue
            total += _matrix_bytes(memoryview(body), order)
            check_size(path, what, [total], 1)
            body = header + tag + body
            yield body


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(body):
        kind, size = struct.unpack_from(order + "II", body, position)
        if kind >> 16:  # up to four bytes of data share the tag
            kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
        else:
            start, step = position + 8, 8 + size + -size % 8
        if kind != _MATRIX and (kind not in _PLAIN_TYPES or start + size > len(body)):
            raise ValueError("an element has an impossible type or size")
        yield kind, body[start : start + size]
        position += step


def _matrix_bytes(body: memoryview, order: str) -> int:
    """Check a matrix and those nested in it, and return the memory that reading them takes."""
    if not body:
        return 0
    elements = list(_elements(body, order))
    nested = [content for kind, content in elements if kind == _MATRIX]
    flags, _ = struct.unpack(order + "II", elements[0][1])
    kind, parts = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
    plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _CHAR: 4, _SPARSE: 5 + parts, _FUNCTION: 3}
    expected = 4 if kind == _OPAQUE else plain.get(kind, 3 + parts)
    if len(elements) - len(nested) != expected or any(k == _MATRIX for k, _ in elements[:expected]):
        raise ValueError("a variable lacks some of its parts")
    size = sum(_matrix_bytes(content, order) for content in nested)
    if kind in (_SPARSE, _FUNCTION, _OPAQUE):
        return size + len(body)
    shape = np.frombuffer(elements[1][1], order + "u4").tolist()
    if not shape:
        raise ValueError("a variable has no dimensions")
    count = math.prod(shape)
    if kind in (_CELL, _STRUCT, _OBJECT):
        if count > len(nested) and (nested or kind == _CELL):
            raise ValueError("a cell or struct lacks some of its entries")
        return size + 8 * max(count, len(nested))
    # Complex integers are widened to complex128, and characters to four bytes.
    return max(len(body), count * (16 if parts == 2 else 4 if kind == _CHAR else 1))


def _node(value: Any) -> Stored | Variables:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: _node(value[name].item()) for name in value.dtype.names}
    array = _plain(value)
    return Stored(array.shape, array.dtype, lambda: array)


def _plain(value: Any) -> Array:
    """Return an array or a cell of arrays; anything else, such as a sparse matrix, is empty."""
    if not isinstance(value, np.ndarray):
        return np.empty(0)
    if value.dtype.kind == "O":
        for index in np.ndindex(value.shape):
            value[index] = _plain(value[index])
    return np.asarray(value)
