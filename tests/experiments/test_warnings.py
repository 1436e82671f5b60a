import threading
import warnings

import numpy as np

import cpd_atds as ca
from cpd_atds.experiments import _compare


def test_compare_silences_its_own_thread_only(monkeypatch):
    def warn_here_and_there():
        warnings.warn("ours", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["theirs"])
        other.start()
        other.join()

    monkeypatch.setattr(_compare, "_warm_up", warn_here_and_there)
    with warnings.catch_warnings(record=True, action="always") as seen:
        filters = list(warnings.filters)
        ca.compare(np.ones((2, 3, 4)), 1, max_sweeps=2)
        assert warnings.filters == filters
        warnings.warn("afterwards", stacklevel=1)
    assert [str(each.message) for each in seen] == ["theirs", "afterwards"]
