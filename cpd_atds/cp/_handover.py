"""What a model unpacks to when it is tensorly that unpacks it.

tensorly's decompositions write to the factors of their `init`, and its functions expect arrays of
its current backend. All reach a model through ``weights, factors = model``, as users do. Users
must get the model's own NumPy arrays, and so must ``cp_mode_dot(copy=False)``, whose result is
what it wrote to them. Only the caller tells these cases apart.
"""

from types import FrameType
from typing import Any

import tensorly

from ..numerics._typing import Array


def hand_over(weights: Array, factors: list[Array], caller: FrameType) -> tuple[Any, list[Any]]:
    """Copies in tensorly's backend if the caller is tensorly, and else the arrays themselves."""
    library = caller.f_globals.get("__name__", "").partition(".")[0]
    in_place = caller.f_code.co_name == "cp_mode_dot" and not caller.f_locals.get("copy")
    if library != "tensorly" or in_place:
        return weights, factors
    return tensorly.tensor(weights.copy()), [tensorly.tensor(factor.copy()) for factor in factors]
