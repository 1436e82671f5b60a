"""What every reader shares: the size limit and the way a bad file is refused."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

SIZE_LIMIT = 4 * 2**30


class BadFileError(ValueError):
    """A file that cannot be read as a tensor; the message starts with where the fault is."""

    def __init__(self, message: str, path: Path | None = None, line: int | None = None) -> None:
        where = path if line is None else f"{path}, line {line}"
        super().__init__(message if path is None else f"{where}: {message}")


def option(name: str, value: str | None = None) -> str:
    """Spell an option of `load` for both Python and the command line."""
    if value is None:
        return f"{name}= (--{name})"
    return f"{name}={value!r} (--{name} {value})"


def format_shape(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def check_size(path: Path, what: str, shape: Iterable[int], itemsize: int) -> None:
    """Refuse an array that would pass the size limit, before it is allocated."""
    if math.prod(map(int, shape)) * itemsize > SIZE_LIMIT:
        raise BadFileError(
            f"{what} would pass the size limit of {SIZE_LIMIT / 2**30:g} GiB. If it really is "
            "that large, save the tensor as .npy, which is read from disk and has no limit.",
            path,
        )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Report a failure inside a binary parser, which can be of any type, as a bad file."""
    try:
        yield
    except (BadFileError, MemoryError):
        raise
    except Exception as error:
        raise BadFileError(
            f"this {kind} file is cut short or damaged ({error}). Save or copy it again.", path
        ) from error
