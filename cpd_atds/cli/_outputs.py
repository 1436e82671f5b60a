"""What every command does with its result."""

import textwrap
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .. import __version__
from ..files._result_folder import PROGRAM, ResultFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL, SUMMARY = "model.npz", "summary.json"
_INPUTS = ("file", "mask", "sigma", "init", "truth", "samples")


class Outcome(NamedTuple):
    """A result for people, and the same for programs."""

    text: str
    summary: dict[str, Any]


def result_folder(args: Namespace, summary: str, *names: str) -> ResultFolder | None:
    """The folder of --out, if there is one, with room for files of these names."""
    if args.out is None:
        return None
    inputs = [getattr(args, name, None) for name in _INPUTS] + vars(args).get("files", [])
    folder = ResultFolder(args.out, summary, args.force, (p for p in inputs if isinstance(p, Path)))
    folder.reserve(names)
    return folder


def header(args: Namespace, warned: list[str]) -> dict[str, Any]:
    """The entries that open every summary."""
    inputs = {name: getattr(args, name) for name in (*_INPUTS, "model") if name in args}
    return {
        "program": PROGRAM,
        "version": __version__,
        "command": args.command,
        **{name: path and str(path) for name, path in inputs.items()},
        "warnings": warned,
    }


def deliver(
    outcome: Outcome, folder: ResultFolder | None, write: Callable[[Path], None]
) -> Outcome:
    """Write the files if they are wanted, and add their names to the outcome."""
    if folder is None:
        return Outcome(outcome.text, outcome.summary | {"files": []})
    names = folder.publish(write, outcome.summary)
    text = f"{outcome.text}\n\nWrote to {folder.path}:\n"
    text += wrap(", ".join(names), "  ")
    return Outcome(text, outcome.summary | {"files": names})


def save_figure(figure: "Figure", path: Path) -> None:
    figure.savefig(path, dpi=150)


def wrap(text: str, opening: str = "") -> str:
    """For the console, with later lines indented. A flag or a file's name is never broken."""
    return textwrap.fill(
        text,
        80,
        initial_indent=opening,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )
