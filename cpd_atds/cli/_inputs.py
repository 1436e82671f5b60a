"""From the arguments to what the library takes."""

from argparse import Namespace
from typing import Any

import numpy as np

from .._labelled import LabelledTensor
from ..analysis._entries import open_entries
from ..files._load import load
from ..numerics._modes import mode_title
from ..numerics._typing import Array
from ..sources._foreign import show_labels
from ..support._bad_files import BadFileError, format_shape, notify


def read_inputs(args: Namespace) -> tuple[LabelledTensor, Any]:
    """The tensor, and its mask if one was given, without the slices that hold nothing."""
    text = {"encoding": args.encoding, "decimal": args.decimal}
    tensor = load(args.file, variable=args.variable, keys=args.keys, labels=args.labels, **text)
    entries = open_entries(tensor, None if args.mask is None else _read_mask(args, tensor, text))
    # --drop may name such a slice, so then they go after it.
    for mode, seen in enumerate([] if args.drop else entries.observed_slices()):
        if seen.any() and not seen.all():
            axis = tensor.labels[mode]
            empty = np.flatnonzero(~seen) if axis is None else axis[~seen]
            notify(
                f"nothing is observed at {show_labels(empty)} in "
                f"{mode_title(mode, tensor.mode_names)}, so the other {seen.sum()} of its "
                f"{len(seen)} slices are fitted.",
                args.file,
            )
            entries = entries.take(mode, np.flatnonzero(seen))
    return entries.tensor, entries.mask


def _read_mask(args: Namespace, tensor: LabelledTensor, text: dict[str, Any]) -> Array:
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
    return mask.values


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
