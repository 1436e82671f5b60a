"""From `cpd`'s options to the problem that they state. What cannot be done is refused by name."""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..diagonalization._methods import check_method
from ..numerics._checks import (
    check_flag,
    check_integer,
    check_number,
    check_random_state,
)
from ..numerics._modes import check_mode
from ..numerics._typing import Array
from ..sources._base import Source
from ..sources._open import OpenTensor
from ..sources._sigma import AUTO
from ..sources._sparse import SparseStore
from ._given import check_model
from .search._options import Options
from .solve._constraints import CONSTRAINTS, FIXED, FREE, NONNEGATIVE, ORTHOGONAL, Constraint
from .solve._losses import LOSSES, POISSON, SQUARED, Loss, Misfit
from .solve._problem import Problem

DEFAULT_METHOD = "atds"
DEFAULT_TOL = 1e-7
DEFAULT_MAX_ITER = 500
SYMMETRIC = "symmetric"
# Each start costs at least a millisecond, and the record of the search grows with them.
MAX_STARTS = 10_000
# This wipes out every component of a tensor of a trillion entries.
MAX_RIDGE = 1e12
# A sparse fit takes about 100 bytes for each loading, or entry of a slice's own Gram matrix.
MAX_SPARSE_NUMBERS = 5 * 10**7

_Modes: TypeAlias = tuple[tuple[Constraint, ...], tuple[int, ...]]


@dataclass(frozen=True)
class Request:
    """Everything that can be checked before the tensor is read. `init` has unit columns.

    `ridge` is None if it is to be chosen.
    """

    rank: int
    constraints: tuple[Constraint, ...]
    tied: tuple[int, ...]
    loss: Loss
    init: tuple[Array, list[Array]] | None
    refine: bool
    options: Options
    ridge: float | None

    def problem(self, source: Source) -> Problem:
        given = [] if self.init is None else self.init[1]
        fixed = {m: factor for m, factor in enumerate(given) if self.constraints[m] is FIXED}
        misfit, ridge = Misfit(self.loss), self.ridge or 0.0
        return Problem(source, self.rank, self.constraints, self.tied, fixed, misfit, ridge)

    def named_constraints(self) -> dict[int | tuple[int, ...], str]:
        """In the form of `cpd`'s option."""
        named: dict[int | tuple[int, ...], str] = {
            mode: each.name for mode, each in enumerate(self.constraints) if each is not FREE
        }
        if self.tied:
            named[self.tied] = SYMMETRIC
        return named


def check_request(
    opened: OpenTensor,
    rank: int,
    *,
    method: Any = DEFAULT_METHOD,
    refine: Any = True,
    nonnegative: Any = False,
    constraints: Any = None,
    loss: Any = SQUARED.name,
    ridge: Any = 0.0,
    init: Any = None,
    n_starts: Any = None,
    tol: Any = DEFAULT_TOL,
    max_iter: Any = DEFAULT_MAX_ITER,
    random_state: Any = 0,
) -> Request:
    store = opened.store
    if check_flag(nonnegative, "nonnegative") and store.dtype.kind == "c":
        raise ValueError("nonnegative=True needs a real tensor; take its real part or magnitude")
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss {loss!r} is unknown; choose one of {', '.join(LOSSES)}")
    if n_starts is not None and check_integer(n_starts, "n_starts") > MAX_STARTS:
        raise ValueError(f"n_starts is {n_starts}, above the limit of {MAX_STARTS:,}")
    ridge = _check_ridge(ridge)
    counts = LOSSES[loss] is POISSON
    if counts and (store.dtype.kind == "c" or store.has_sigma or opened.learns_noise):
        cause = "a complex tensor" if store.dtype.kind == "c" else "sigma, as it has its own noise"
        raise ValueError(f"loss 'poisson' cannot go with {cause}; leave one of the two out")
    per_mode, tied = _check_constraints(constraints, bool(nonnegative), opened, rank, counts)
    if isinstance(store, SparseStore):
        _check_sparse(store, rank, LOSSES[loss])
    if not check_flag(refine, "refine"):
        needs_fit = {
            "init": init is not None,
            "n_starts": n_starts not in (None, 1),
            "constraints": bool(tied) or not all(each.simple for each in per_mode),
            "sigma": store.has_sigma or opened.learns_noise,
            "ridge": ridge != 0,
            "loss": LOSSES[loss] is not SQUARED,
        }
        for name in filter(needs_fit.__getitem__, needs_fit):
            raise ValueError(
                f"refine=False stops at the algebraic start, which cannot take {name}; leave "
                "one of the two out"
            )
    if init is None and FIXED in per_mode:
        raise ValueError(
            f"constraints fix mode {per_mode.index(FIXED)}, so its factor must come from init; "
            "pass init"
        )
    options = Options(
        method=check_method(method, store.dtype),
        rng=check_random_state(random_state),
        tol=check_number(tol, "tol"),
        max_iter=check_integer(max_iter, "max_iter"),
        n_starts=None if n_starts is None else int(n_starts),
    )
    start = None if init is None else _check_init(init, opened, rank, per_mode)
    if (
        counts
        and start
        and any(u.min() < 0 for u, c in zip(start[1], per_mode, strict=True) if c is FIXED)
    ):
        raise ValueError(
            "loss 'poisson' needs non-negative factors, but a fixed one of init is not"
        )
    return Request(rank, per_mode, tied, LOSSES[loss], start, bool(refine), options, ridge)


def _check_sparse(store: SparseStore, rank: int, loss: Loss) -> None:
    if loss.shape is not None:
        store.tensor.check_dense(f"loss {loss.name!r}")
    own_grams = store.tensor.missing or loss is POISSON
    if (
        numbers := rank * (sum(store.shape) + own_grams * rank * max(store.shape))
    ) > MAX_SPARSE_NUMBERS:
        raise ValueError(
            f"a fit of rank {rank} to sides of {store.shape} would hold {numbers:,} numbers, above "
            f"the limit of {MAX_SPARSE_NUMBERS:,}; lower the rank, or drop slices that are empty"
        )


def _check_ridge(value: Any) -> float | None:
    if isinstance(value, str) and value == AUTO:
        return None
    message = f"ridge must be {AUTO!r} or a number from 0 to {MAX_RIDGE:g}, but is {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise (ValueError if isinstance(value, str) else TypeError)(message)
    if not 0 <= float(value) <= MAX_RIDGE:
        raise ValueError(message)
    return float(value)


def _check_init(
    init: Any, opened: OpenTensor, rank: int, per_mode: tuple[Constraint, ...]
) -> tuple[Array, list[Array]]:
    weights, units = check_model(init, "init")
    store, shape = opened.store, tuple(len(unit) for unit in units)
    if shape != store.shape:
        raise ValueError(
            f"init has shape {shape}, but tensor has shape {store.shape}; give it one factor for "
            "each mode, with a row for each entry"
        )
    if len(weights) != rank:
        raise ValueError(
            f"init has {len(weights)} components, but rank is {rank}; make the two agree"
        )
    if units[0].dtype.kind == "c" and store.dtype.kind != "c":
        raise ValueError("init is complex, but tensor is real; pass real factors")
    if not np.isfinite(weights).all():
        raise ValueError("init is too large: the size of a component overflows; scale it down")
    given = list(init[1] if len(init) == 2 else init)
    for mode in (mode for mode, each in enumerate(per_mode) if each is FIXED):
        if not np.asarray(given[mode]).any(axis=0).all():
            raise ValueError(f"init has a column of zeros in mode {mode}, which is fixed")
    return weights, [unit.astype(store.dtype) for unit in units]


def _check_constraints(
    value: Any, nonnegative: bool, opened: OpenTensor, rank: int, counts: bool
) -> _Modes:
    store, names = opened.store, [*CONSTRAINTS, SYMMETRIC]
    if not isinstance(value, Mapping | None):
        raise TypeError(
            f"constraints must map modes to names, such as {{0: 'nonnegative'}}, but is {value!r}"
        )
    chosen: dict[int, Constraint] = {}
    tied: tuple[int, ...] = ()
    for key, name in (value or {}).items():
        if not isinstance(name, str) or name not in names:
            raise ValueError(f"constraint {name!r} is unknown; choose one of {', '.join(names)}")
        keys = key if isinstance(key, tuple) else (key,)
        modes = [check_mode(each, opened.mode_names, "a mode in constraints") for each in keys]
        if name == SYMMETRIC:
            tied = _check_tied(modes, tied, store.shape)
            continue
        for mode in modes:
            _assign(chosen, mode, CONSTRAINTS[name])
    for mode, other in itertools.permutations(tied, 2):
        if mode in chosen:
            _assign(chosen, other, chosen[mode])
    for mode, constraint in chosen.items():
        about = f"constraint {constraint.name!r} on mode {mode}"
        if constraint.nonnegative and store.dtype.kind == "c":
            raise ValueError(f"{about} needs a real tensor; take its real part or magnitude")
        if constraint is ORTHOGONAL and (nonnegative or store.shape[mode] < rank):
            cause = "nonnegative=True" if nonnegative else f"a rank above {store.shape[mode]}"
            raise ValueError(f"{about} cannot be combined with {cause}; leave one of them out")
        if counts and constraint not in (NONNEGATIVE, FIXED):
            raise ValueError(f"{about} cannot be combined with loss 'poisson'; leave one out")
        if constraint is FIXED and mode in tied:
            raise ValueError(
                f"{about} cannot be combined with 'symmetric'; fix each of them instead"
            )
    per_mode = tuple(
        chosen.get(mode, NONNEGATIVE if nonnegative or counts else FREE)
        for mode in range(len(store.shape))
    )
    if all(each is FIXED for each in per_mode):
        raise ValueError("constraints make every mode 'fixed'; leave at least one to be fitted")
    return per_mode, tied


def _assign(chosen: dict[int, Constraint], mode: int, constraint: Constraint) -> None:
    """A constraint that includes non-negativity may stand beside that; no other two may."""
    both = {chosen.get(mode, constraint), constraint}
    if len(both) == 2 and not all(each.nonnegative for each in both):
        first, second = sorted(each.name for each in both)
        raise ValueError(
            f"constraints ask for both {first!r} and {second!r} in mode {mode}, which is not "
            "supported; choose one"
        )
    chosen[mode] = min(both, key=lambda each: each.simple)


def _check_tied(modes: list[int], tied: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    if tied or not 2 <= len(set(modes)) == len(modes):
        raise ValueError(
            "constraint 'symmetric' takes one pair of different modes, or one larger group, as in "
            "{(1, 2): 'symmetric'}"
        )
    first, *others = sorted(modes)
    for other in (mode for mode in others if shape[mode] != shape[first]):
        raise ValueError(
            f"constraint 'symmetric' needs modes of one length, but modes {first} and {other} "
            f"have {shape[first]} and {shape[other]} entries"
        )
    return (first, *others)
