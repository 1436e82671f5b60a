"""A task on its way to a worker, and its result and warnings on the way back.

The large arrays travel beside the pickled task, as arguments of their own. joblib then shares each
between the tasks: through a file in memory, or by sending it to a Dask cluster once.
"""

import io
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..numerics._threads import single_thread

# A shared file takes a tenth of a second to remove. Below this size, copies take less.
_LARGE_BYTES = 2**22

_lock, _listening, _thread = threading.Lock(), ExitStack(), threading.local()
_listeners = 0


class Packer:
    """Gives joblib the same objects for an array each time, by which joblib knows it again."""

    def __init__(self) -> None:
        self._masked: dict[int, tuple[Any, ...]] = {}

    def pack(self, task: Callable[[], Any]) -> tuple[Any, ...]:
        """The pickled task, and then its large arrays."""
        import cloudpickle

        arrays: list[Any] = []

        def set_aside(value: Any) -> tuple[type, int] | None:
            kinds = np.ndarray, np.memmap, np.ma.MaskedArray
            if type(value) not in kinds or value.nbytes < _LARGE_BYTES or value.dtype.hasobject:
                return None
            parts: tuple[Any, ...] = (value,)
            if isinstance(value, np.ma.MaskedArray):
                if id(value) not in self._masked:
                    # The array itself is kept too, so that no other can get its id.
                    self._masked[id(value)] = value.data, np.ma.getmaskarray(value), value
                parts = self._masked[id(value)][:2]
            arrays.extend(parts)
            return type(value), len(arrays) - len(parts)

        class Pickler(cloudpickle.Pickler):
            persistent_id = staticmethod(set_aside)

        Pickler(stream := io.BytesIO()).dump(task)
        return stream.getvalue(), *arrays


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, arrays: tuple[Any, ...]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._arrays = arrays

    def persistent_load(self, key: tuple[type, int]) -> Any:
        kind, place = key
        if kind is np.memmap:
            return self._arrays[place]
        # A shared array arrives as a memory map, which would be taken for a tensor on disk.
        values = np.asarray(self._arrays[place])
        if kind is np.ndarray:
            return values
        return np.ma.MaskedArray(values, np.asarray(self._arrays[place + 1]))


def run_packed(caller: int, pickled: bytes, *arrays: Any) -> tuple[Any, list[Warning]]:
    """The result, and the warnings that the process `caller` would otherwise not see."""
    task = _Unpickler(pickled, arrays).load()
    with single_thread():
        if caller == os.getpid():
            return task(), []
        with _recorded_warnings() as warned:
            return task(), warned


@contextmanager
def _recorded_warnings() -> Iterator[list[Warning]]:
    """Those of this thread. The filters belong to the process, so the last thread restores them."""
    global _listeners
    with _lock:
        if not _listeners:
            _listening.enter_context(warnings.catch_warnings(action="always"))
            warnings.showwarning = _record
        _listeners += 1
    _thread.warned = []
    try:
        yield _thread.warned
    finally:
        with _lock:
            _listeners -= 1
            if not _listeners:
                _listening.close()


def _record(message: Warning | str, *_: Any, **__: Any) -> None:
    getattr(_thread, "warned", []).append(message)
