"""The front door of the readers: check the options and recognize the kind of file."""

import os
from pathlib import Path

from .._labelled import LabelledTensor
from ..support._bad_files import BadFileError, option
from ._folder import LABEL_LAYOUTS, read_folder
from ._long_table import read_long_table
from ._matlab import read_mat
from ._matlab_hdf5 import read_mat_hdf5
from ._numpy import read_npy, read_npz


def load(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    labels: str | None = None,
) -> LabelledTensor:
    """Read a tensor of order 3 or more, with its labels, from a file or a folder.

    Parameters
    ----------
    path : str or path-like
        A ``.npy``, ``.npz`` or ``.mat`` file (version 5 or 7.3); a folder of CSV, TSV or TXT
        matrices, one per sample; or a long table, with a column per mode and one of values.
    variable : str, optional
        The array in a ``.npz`` or ``.mat`` file, or the value column of a long table. Needed
        only when there are several.
    encoding : str, optional
        The encoding of text that is neither UTF-8 nor UTF-16, such as ``"cp1252"``. A byte-order
        mark overrides it.
    decimal : {".", ","}, optional
        The decimal mark in text. Needed only when no number settles it, as with ``1,234``.
    labels : {"both", "first-row", "first-column", "none"}, optional
        Where the matrices in a folder have labels. Needed only when numbers there could be
        either labels or data.

    Returns
    -------
    LabelledTensor
        ``values``, with NaN where an entry is missing, and for each mode its ``labels`` and its
        entry in ``mode_names``, or None. Binary arrays keep their type; text gives float64.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, too large or holds no tensor. The message names the
        file, the line if it is text, and what to do.
    OSError
        If the file is absent or cannot be opened.

    Notes
    -----
    A ``.npy`` array above 256 MiB is memory-mapped read-only and may have any size. Anything else
    is read into memory, and is refused beforehand if it would pass 4 GiB. Nothing is unpickled.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "s2.csv").write_text(",250,260\\n300,1,2\\n310,3,4\\n")
    ...     _ = pathlib.Path(folder, "s10.csv").write_text(",250,260\\n300,5,6\\n310,7,NA\\n")
    ...     tensor = load(folder)
    >>> tensor.values[1]
    array([[ 5.,  6.],
           [ 7., nan]])
    >>> [axis.tolist() for axis in tensor.labels]
    [['s2', 's10'], [300, 310], [250, 260]]
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    if labels not in (None, *LABEL_LAYOUTS):
        choices = ", ".join(LABEL_LAYOUTS)
        raise ValueError(f"{option('labels')} must be one of {choices}, not {labels!r}.")
    try:
        "".encode("utf-8" if encoding is None else encoding)
    except LookupError:
        raise ValueError(f"{option('encoding')} names no text encoding: {encoding!r}.") from None

    path = Path(path).expanduser()
    kind = _recognize(path)
    if variable is not None and kind in ("folder", ".npy"):
        raise BadFileError(f"it holds a single tensor, so leave out {option('variable')}.", path)
    if labels is not None and kind != "folder":
        raise BadFileError(f"{option('labels')} is only for a folder of matrices.", path)
    match kind:
        case "folder":
            return read_folder(path, encoding, decimal, labels)
        case ".npy":
            return read_npy(path)
        case ".npz":
            return read_npz(path, variable)
        case ".mat 5":
            return read_mat(path, variable)
        case ".mat 7.3":
            return read_mat_hdf5(path, variable)
    return read_long_table(path, variable, encoding, decimal)


def _recognize(path: Path) -> str:
    """Tell the kind of file by its first bytes, whatever its name."""
    if path.is_dir():
        return "folder"
    if path.exists() and not path.is_file():
        raise BadFileError("this is a pipe or a device. Save the data to a file first.", path)
    with path.open("rb") as stream:
        start = stream.read(128)
    if start.startswith(b"\x93NUMPY"):
        return ".npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return ".npz"
    if start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return ".mat 5"
    if start[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        return ".mat 7.3"
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz", ".mat"):
        mend = "save -v7 in MATLAB or Octave" if suffix == ".mat" else "numpy.save or numpy.savez"
        raise BadFileError(
            f"this is not a {suffix} file that can be read: it is cut short, damaged or of "
            f"another kind. Write it again with {mend}.",
            path,
        )
    return "text"
