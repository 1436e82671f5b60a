"""Put a set of files into a folder, all or none, in place of an earlier set.

Each set has a JSON summary that lists its files. That list is the only ground for deleting one.
"""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..support._atomic import inherit_access

PROGRAM = "cpd-atds"


class ResultFolder:
    """Made before the work, so that what would stop the writing stops the work instead."""

    def __init__(self, path: Path, summary: str, force: bool, inputs: Iterable[Path] = ()) -> None:
        self.path, self._summary, self._force = path, summary, force
        self._inputs = [each for each in inputs if each.exists()]
        nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is not a folder; choose another --out")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(f"{nearest} cannot be written to; choose another --out")
        if self._is_input(path):
            raise ValueError(
                f"{path} holds the data, and tables there would be read as samples; "
                "choose another --out"
            )
        self._taken: set[str] = set()
        self.reserve([summary])

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse if a file of one of these names may not be written."""
        for target in (self.path / name for name in names):
            if target.is_dir() or self._is_input(target):
                what = "a folder" if target.is_dir() else "an input"
                raise FileExistsError(
                    f"{target} is {what} and is never replaced; choose another --out"
                )
            if os.path.lexists(target) and not (self._force or target.name in self._taken):
                raise FileExistsError(
                    f"{target} exists; add --force to replace the earlier result, or choose "
                    "another --out"
                )

    def take_over(self, name: str, other_summary: str, aside: str) -> str | None:
        """Reserve a name, even if another command's result has a file of that name here.

        Return the name under which that file now lies, for the caller to keep it as `aside`.
        """
        if aside in self._claimed(self._summary):
            self.reserve([name])
            return aside
        if theirs := name in self._claimed(other_summary):
            self._taken.add(name)
        self.reserve([name, *[aside] * theirs])
        return name if theirs else None

    def publish(self, write: Callable[[Path], None], summary: dict[str, Any]) -> list[str]:
        """Have `write` fill an empty folder, then move its files in. Return their names."""
        created = [each for each in (self.path, *self.path.parents) if not each.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=f".{PROGRAM}-", dir=self.path))
        new, old = stage / "new", stage / "old"
        names: list[str] = []
        try:
            new.mkdir()
            old.mkdir()
            write(new)
            listed = [*sorted(os.listdir(new)), self._summary]
            (new / self._summary).write_text(to_json(summary | {"files": listed}) + "\n", "ascii")
            self.reserve(listed)
            for name in listed:
                inherit_access(self.path / name, new / name)
            # The summary leaves first and arrives last, so it never stands beside a mixed set.
            for name in dict.fromkeys([self._summary, *listed, *self._claimed(self._summary)]):
                if os.path.lexists(self.path / name):
                    (self.path / name).replace(old / name)
            names = listed
            for name in names:
                (new / name).replace(self.path / name)
        except BaseException:
            for name in names:
                if not (new / name).exists():
                    (self.path / name).unlink()
            for kept in list(old.glob("*")):
                kept.replace(self.path / kept.name)
            shutil.rmtree(stage)
            with suppress(OSError):
                for folder in created:
                    folder.rmdir()
            raise
        shutil.rmtree(stage)
        return names

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(each) for each in self._inputs)

    def _claimed(self, name: str) -> list[str]:
        """The files in the folder that the summary of this name claims."""
        try:
            summary = json.loads((self.path / name).read_bytes())
            claimed = set(summary["files"] if summary["program"] == PROGRAM else ())
        except (OSError, ValueError, KeyError, TypeError):
            return []
        return [
            each.name
            for each in self.path.iterdir()
            if each.name in claimed and each.is_file() and not self._is_input(each)
        ]


def to_json(value: Any) -> str:
    """Strict JSON in ASCII, with null for a number that is not finite."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
