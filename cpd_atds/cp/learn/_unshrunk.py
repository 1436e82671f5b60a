"""A penalized model with its shrinking undone, which is the one to judge the noise by."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ...numerics._multilinear import compose_tensor
from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ...sources._survey import slice_sums


def unshrunk(source: Source, factors: list[Array], modes: Iterable[int]) -> list[Array]:
    """With each slice of these modes scaled back up to the data.

    If the ridge's shrinking counted as noise, the slice would lose weight and shrink further.
    """
    factors = list(factors)
    for mode in modes:
        overlaps, energies = source.accumulate(partial(_gains, mode=mode), factors).per_mode[mode].T
        gains = np.divide(overlaps, energies, out=np.ones_like(overlaps), where=energies > 0)
        factors[mode] = factors[mode] * np.maximum(gains, 1)[:, None]
    return factors


def _gains(block: Block, factors: list[Array], mode: int) -> Sums:
    model = compose_tensor(factors)
    dual = model.conj() if block.precision is None else model.conj() * block.precision
    sums = [slice_sums((each * dual).real)[mode] for each in (block.values, model)]
    return Sums(0, {mode: np.column_stack(sums)})
