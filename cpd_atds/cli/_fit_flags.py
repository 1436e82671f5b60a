"""The flags that say what is fitted: constraints, noise, loss, ridge and starts."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from ..cp._request import MAX_STRENGTH
from ..cp._spec import SYMMETRIC
from ..cp.losses import LOSSES
from ..cp.solve._constraints import CONSTRAINTS, FIXED
from ..cp.solve._loss import SQUARED
from ..sources._sigma import AUTO
from ._analysis_flags import mode_or_name

_NAMES = [*CONSTRAINTS, SYMMETRIC]


def add_problem(add: Callable[..., object]) -> None:
    add(
        "--constraint",
        action="append",
        default=[],
        type=_constraint,
        metavar="MODE=NAME",
        help=f"make a mode {', '.join(CONSTRAINTS)}, or several {SYMMETRIC} (1,2={SYMMETRIC}); may "
        "be repeated",
    )
    add(
        "--loss",
        choices=list(LOSSES),
        default=SQUARED.name,
        help="huber and cauchy resist outlying entries, cauchy the more; poisson is for counts "
        "(default: %(default)s)",
    )
    add(
        "--ridge",
        type=_ridge,
        metavar="X|auto",
        help="penalize large components, to steady a fit that is degenerate or has few observed "
        "entries; auto chooses X on held-out entries (default: a small one "
        "if the fit is degenerate, and else 0)",
    )


def check_fit_flags(args: argparse.Namespace, refuse: Callable[[str], NoReturn]) -> None:
    if "constraint" not in args:
        return
    chosen, init = dict(args.constraint), vars(args).get("init")
    for modes, name in args.constraint:
        if chosen[modes] != name:
            refuse(f"--constraint gives {_spell(modes)} both {name} and {chosen[modes]}")
    if FIXED.name in chosen.values() and init is None:
        refuse("a fixed mode takes its factor from --init, which decompose has")
    if init is not None and args.rank == "auto":
        refuse("--init has a rank of its own, so give that in place of --rank auto")


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that `cpd` and `select_rank` share, apart from arrays and progress."""
    names = ("method", "nonnegative", "loss", "n_starts", "tol", "max_iter")
    shared = {name: getattr(args, name) for name in names} | {"ridge": args.ridge or 0.0}
    return shared | {"constraints": dict(args.constraint), "random_state": args.seed}


def options_record(args: argparse.Namespace) -> dict[str, Any]:
    return fit_options(args) | {"constraints": constraints_record(dict(args.constraint))}


def constraints_record(constraints: dict[Any, str]) -> dict[str, str]:
    """With the modes as --constraint takes them, since a key in JSON is text."""
    return {_spell(modes): name for modes, name in constraints.items()}


def _spell(modes: Any) -> str:
    return ",".join(map(str, modes)) if isinstance(modes, tuple) else str(modes)


def _ridge(text: str) -> float | str:
    with suppress(ValueError):
        if 0 <= float(text) <= MAX_STRENGTH:
            return float(text)
    if text != AUTO:
        raise argparse.ArgumentTypeError(
            f"must be {AUTO} or a number from 0 to {MAX_STRENGTH:g}, not {text!r}"
        )
    return text


def _constraint(text: str) -> tuple[Any, str]:
    given, _, name = text.rpartition("=")
    modes = tuple(mode_or_name(each.strip()) for each in given.split(","))
    if "" in modes or name not in _NAMES:
        raise argparse.ArgumentTypeError(
            f"must be MODE=NAME with one of {', '.join(_NAMES)}, not {text!r}"
        )
    if name == SYMMETRIC and len(modes) < 2:
        raise argparse.ArgumentTypeError(f"{name} takes a pair of modes or more, as in 1,2={name}")
    return modes if len(modes) > 1 else modes[0], name
