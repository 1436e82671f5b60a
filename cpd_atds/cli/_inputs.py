"""From the arguments to what the library takes."""

from argparse import Namespace
from typing import Any

import numpy as np

from .._labelled import LabelledTensor
from ..files._load import load
from ..support._bad_files import BadFileError, format_shape


def read_inputs(args: Namespace) -> tuple[LabelledTensor, LabelledTensor | None]:
    """The tensor, and its mask if one was given."""
    text = {"encoding": args.encoding, "decimal": args.decimal}
    tensor = load(args.file, variable=args.variable, labels=args.labels, **text)
    if args.mask is None:
        return tensor, None
    if args.mask.is_dir():
        mask = load(args.mask, labels=args.labels, **text)
    else:
        mask = _read_mask_file(args, text)
    if mask.values.shape != tensor.values.shape:
        raise BadFileError(
            f"the mask is {format_shape(mask.values.shape)}, but the tensor is "
            f"{format_shape(tensor.values.shape)}.",
            args.mask,
        )
    for mode, (ours, theirs) in enumerate(zip(tensor.labels, mask.labels, strict=True)):
        # A folder's first mode is labelled by file names, which a mask need not share.
        if ours is None or theirs is None or (mode == 0 and args.mask.is_dir()):
            continue
        if not np.array_equal(ours, theirs):
            raise BadFileError(
                f"the mask's labels in mode {mode} are not the tensor's, or not in its order.",
                args.mask,
            )
    return tensor, mask


def fit_options(args: Namespace) -> dict[str, Any]:
    """The options that `cpd` and `select_rank` share, apart from the mask and progress."""
    shared = {name: getattr(args, name) for name in ("method", "nonnegative", "tol", "max_iter")}
    return shared | {"random_state": args.seed}


def _read_mask_file(args: Namespace, text: dict[str, Any]) -> LabelledTensor:
    """The variable named "mask", or else the file's only tensor."""
    try:
        return load(args.mask, variable="mask", **text)
    except BadFileError:
        pass
    try:
        return load(args.mask, **text)
    except BadFileError as error:
        if "--variable" not in str(error):
            raise
        raise BadFileError(
            "several variables could be the mask. Name it 'mask'.", args.mask
        ) from error
