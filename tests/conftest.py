import tracemalloc

import pytest
from threadpoolctl import threadpool_limits

from cpd_atds.sources import _dataset


@pytest.fixture(autouse=True)
def small_dask_arrays_stand_for_large_ones(monkeypatch):
    """They are read chunk by chunk, where the package would compute one so small at once."""
    monkeypatch.setattr(_dataset, "GATHERED_ENTRIES", 0)


@pytest.fixture
def peak_bytes():
    """Call a function, and give its result and the most memory that it held.

    Each thread holds blocks of its own, so every machine gets the same number of threads.
    """

    def measure(function):
        with threadpool_limits(2):
            tracemalloc.start()
            try:
                return function(), tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    return measure
