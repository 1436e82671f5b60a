"""Write a file completely or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, which takes its name once the block has ended well.

    As with `open`, a symbolic link is written through and an existing file keeps its permissions.
    """
    named = Path(path).expanduser()
    target = Path(os.path.realpath(named))
    if not target.parent.is_dir():
        folder = target.parent if named.is_symlink() else named.parent
        raise FileNotFoundError(f"the folder {folder} does not exist; create it first")
    if named.exists() and not named.is_file():
        raise FileExistsError(f"{named} is a folder or a device; give the path of a file")
    if named.exists() and not overwrite:
        raise FileExistsError(f"{named} exists; pass overwrite=True to replace it")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as stream:
            inherit_access(target, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def inherit_access(old: Path, new: Path) -> None:
    """Give a file the group and permissions of the one that it replaces, if there is one."""
    if not old.is_file():
        return
    # Not every system, file system or user can set them.
    with suppress(OSError, AttributeError):
        os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)
