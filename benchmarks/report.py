"""Print a result as a Markdown section, ready for docs/benchmarks.md."""

from collections.abc import Iterable, Sequence
from typing import Any

from tabulate import tabulate


def section(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = tabulate(list(rows), headings, tablefmt="github", disable_numparse=True)
    print(f"\n## {title}\n\n{table}", flush=True)


def duration(seconds: float) -> str:
    if seconds == float("inf"):
        return "not reached"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def describe(shape: Sequence[int], rank: int, cosines: Any, snr: float) -> str:
    sides = f"{shape[0]}³" if len(set(shape)) == 1 else " × ".join(map(str, shape))
    if isinstance(cosines, tuple):
        cosines = f"({', '.join(str(c or 'Gaussian') for c in cosines)})"
    return f"{sides}, {rank}, {cosines or 'Gaussian'}, {snr} dB"
