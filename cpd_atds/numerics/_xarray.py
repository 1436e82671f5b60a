"""Hand arrays to xarray, which is optional."""

from collections.abc import Iterable, Sequence
from typing import Any

from ._typing import Array


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray; install it with: pip install xarray") from error
    return xarray


def dimensions(
    labels: Sequence[Array | None], names: Sequence[str | None], taken: Iterable[str] = ()
) -> tuple[list[str], dict[str, Array]]:
    """A distinct name for each mode, and the labels of those that have them."""
    dims, used = list[str](), set(taken)
    for mode, name in enumerate(names):
        dim = name or f"mode_{mode}"
        while dim in used:
            dim += f"_{mode}"
        dims.append(dim)
        used.add(dim)
    return dims, {dim: axis for dim, axis in zip(dims, labels, strict=True) if axis is not None}
