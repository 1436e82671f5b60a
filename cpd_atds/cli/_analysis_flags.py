"""The flags for what comes before and after the fit."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from ..fluorescence._scatter import DEFAULT_WIDTH
from ..validate._halves import SPLITS
from ._correcting import corrections_asked

_NEEDS = {
    "scatter_width": "scatter",
    "raman": "scatter",
    "raman_units": "blank",
    "color_by": "samples",
    "calibrate": "samples",
    "openfluor": "out",
    "split": "split_half",
}


def add_preparing(add: Callable[..., object]) -> None:
    add(
        "--drop",
        action="append",
        default=[],
        metavar="[MODE=]LABELS",
        help="leave out samples (s3,s7), or slices of another mode (emission=..250,600..700), or "
        "the samples that a file lists, one to a line; may be repeated",
    )
    add(
        "--scatter",
        action="store_true",
        help="cut Rayleigh scatter out of fluorescence, with zeros below it",
    )
    add(
        "--scatter-width",
        type=_widths,
        metavar="NM",
        help="how far to cut on each side of a ridge; 15,20,8 sets the first order, the second "
        f"and Raman apart (default: {DEFAULT_WIDTH})",
    )
    add("--raman", action="store_true", help="also cut the Raman scatter of water")
    for flag, purpose in {
        "emission": "the mode of the emission wavelengths, if that is unclear",
        "excitation": "the mode of the excitation wavelengths, if that is unclear",
        "center": "subtract the mean across this mode",
        "scale": "give each slice of this mode a root mean square of 1",
        "sample-mode": "the mode of the samples (default: one named so, or else the first that "
        "holds no wavelengths)",
    }.items():
        add(f"--{flag}", type=mode_or_name, metavar="MODE", help=purpose)


def add_choosing(add: Callable[..., object]) -> None:
    """For new samples, whose other preparation is the model's."""
    add("--drop", action="append", default=[], metavar="LABELS", help="leave out samples (s3,s7)")
    add(
        "--sample-mode",
        type=mode_or_name,
        metavar="MODE",
        help="the mode of the samples (default: the one that decompose took)",
    )


def add_grouping(add: Callable[..., object]) -> None:
    add(
        "--groups",
        metavar="LABELS|FILE|COLUMN",
        help="a label for each sample: as in a,a,b,b, one to a line of FILE, or a column of "
        "--samples; samples with the same label stay in the same half",
    )


def add_amounts(add: Callable[..., object]) -> None:
    add(
        "--color-by", metavar="COLUMN", help="colour the plot of scores by this column of --samples"
    )
    add(
        "--calibrate",
        action="append",
        metavar="COLUMN",
        help="predict the samples whose cell is empty in this column of known concentrations; may "
        "be repeated",
    )
    add("--openfluor", action="store_true", help="also write openfluor.txt, for that database")


def add_validating(add: Callable[..., object]) -> None:
    add(
        "--split-half",
        action="store_true",
        help="also compare one fixed pair of halves, and test a sparse or very large tensor too",
    )
    add("--no-validate", action="store_true", help="only fit, and do not grade the components")
    add("--split", choices=SPLITS, help="how the samples are halved (default: alternate)")
    add(
        "--bootstrap",
        action="store_true",
        help="give every loading and score a 95%% interval, by resampling the samples",
    )


def check_analysis_flags(args: argparse.Namespace, refuse: Callable[[str], NoReturn]) -> None:
    given = {name for name, value in vars(args).items() if value is not None and value is not False}
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            refuse(f"--{name} needs --{needed}".replace("_", "-"))
    for name in given & {"emission", "excitation"}:
        if not (args.scatter or corrections_asked(args) or "openfluor" in given):
            refuse(f"--{name} needs --scatter, or a correction")
    if "path_length" in given and "absorbance" not in given and args.command != "project":
        refuse("--path-length needs --absorbance")
    if "scatter_width" in given and len(args.scatter_width) == 3 and not args.raman:
        refuse("a third --scatter-width needs --raman")
    if {"center", "nonnegative"} <= given:
        refuse("--center makes entries negative, so leave out either it or --nonnegative")
    if "no_validate" in given and (args.split_half or args.rank == "auto"):
        refuse("--split-half and --rank auto test the components, so leave out --no-validate")
    for name in ("split_half", "bootstrap"):
        if {name, "no_refine"} <= given:
            refuse(f"--{name} compares refined fits, so leave out --no-refine".replace("_", "-"))


def mode_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _widths(text: str) -> list[float]:
    with suppress(ValueError):
        widths = [float(part) for part in text.split(",")]
        if len(widths) <= 3 and all(0 <= width < math.inf for width in widths):
            return widths
    raise argparse.ArgumentTypeError(f"must be one to three numbers of at least 0, not {text!r}")
