"""Ignore warnings in this thread alone.

`warnings.catch_warnings` swaps the filters of the whole process. Here one filter is added, whose
category matches a warning only in the threads that asked for quiet.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_IGNORED: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored", default=())
_LOCK = threading.Lock()
_users = 0


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _IGNORED.get())


class _IgnoredHere(Warning, metaclass=_ByThread):
    pass


_FILTER = ("ignore", None, _IgnoredHere, None, 0)


@contextmanager
def quiet(category: type[Warning] = Warning) -> Iterator[None]:
    global _users
    with _LOCK:
        _users += 1
        if list(warnings.filters[:1]) != [_FILTER]:
            warnings.simplefilter("ignore", _IgnoredHere)
    token = _IGNORED.set((*_IGNORED.get(), category))
    try:
        yield
    finally:
        _IGNORED.reset(token)
        with _LOCK, suppress(ValueError):
            _users -= 1
            if not _users:
                warnings.filters.remove(_FILTER)  # type: ignore[attr-defined]
