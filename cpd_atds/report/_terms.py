"""How advice spells the options. The command line has terms of its own."""

from collections.abc import Callable
from typing import NamedTuple

from ..numerics._typing import Array


class Terms(NamedTuple):
    """`drop` says how to leave out the samples with these labels, in this mode."""

    nonnegative: str
    ridge: str
    learn_noise: str
    no_refine: str
    max_iter: str
    n_starts: str
    seed: str
    split_half: str
    scatter: str
    dropping: str
    drop: Callable[[Array, int], str]


PYTHON = Terms(
    nonnegative="nonnegative=True",
    ridge='ridge="auto"',
    learn_noise='sigma="auto"',
    no_refine="refine=False",
    max_iter="max_iter",
    n_starts="n_starts={}",
    seed="random_state",
    split_half="Pass the result of split_half as halves",
    scatter="scatter_mask",
    dropping="LabelledTensor.drop",
    drop=lambda labels, mode: f"fit: data.drop({mode}, labels={labels.tolist()!r})",
)
# For a tensor without labels, whose samples go by position.
ARRAYS = PYTHON._replace(
    drop=lambda labels, mode: f"fit: numpy.delete(data, {labels.tolist()}, axis={mode})"
)
