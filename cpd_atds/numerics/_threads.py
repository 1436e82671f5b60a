"""Run small-matrix work on one BLAS thread.

NumPy and SciPy each bring their own BLAS. When calls alternate between them, the idle threads of
one spin on the cores that the other needs, and a step on a core tensor takes several times longer.
Threaded BLAS also stalls on every small product when the machine is busy. So the threads that the
user has allowed go to whole blocks of the tensor instead.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_saved: list[int] = []


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def single_thread() -> Iterator[int]:
    """Limit BLAS to one thread, and give the number of threads that this frees.

    The setting is process-wide, so the last holder restores it.
    """
    global _holders
    with _lock:
        if _holders == 0:
            _saved[:] = [library.get_num_threads() for library in _libraries()]
            for library in _libraries():
                library.set_num_threads(1)
        _holders += 1
    try:
        yield min(_saved, default=1)
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                for library, count in zip(_libraries(), _saved, strict=True):
                    library.set_num_threads(count)
