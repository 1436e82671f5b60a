"""The workers for the refits of one tensor."""

import math
from typing import Any

import numpy as np

from .._listed import Listed
from ..sources._dataset import Dataset
from ..support._workers import Workers, check_jobs

# One fit of a tensor with this many entries takes about as long as starting the workers does.
_LARGE = 2**20


def workers_for(data: Dataset, n_jobs: Any, most: int) -> Workers:
    """At most `most` tasks will be at hand at a time.

    An open file cannot go to another process, and Dask has workers of its own. Such a tensor is
    fitted in this process, whose threads share its blocks.
    """
    count, values = min(check_jobs(n_jobs), most), data.tensor.values
    arrays = values, data.mask, data.sigma
    if not all(each is None or isinstance(each, np.ndarray | Listed) for each in arrays):
        return Workers()
    entries = len(values.data) if isinstance(values, Listed) else math.prod(data.shape)
    return Workers(count, large=entries >= _LARGE)
