import pytest

from cpd_atds.sources import _dataset


@pytest.fixture(autouse=True)
def small_dask_arrays_stand_for_large_ones(monkeypatch):
    """They are read chunk by chunk, where the package would compute one so small at once."""
    monkeypatch.setattr(_dataset, "GATHERED_ENTRIES", 0)
