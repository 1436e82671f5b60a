"""Time and memory of reading text, each in a new process so that its peak is its own."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from large import resident_peak
from report import duration, section

import cpd_atds as ca

CELLS = (4_000_000, 40_000_000)
# Numbers are drawn from this many, so that writing takes less time than reading.
POOL = 1_000_003


def numbers() -> np.ndarray:
    return np.array([f"{x:.6g}" for x in np.random.default_rng(0).gamma(0.5, 300, POOL)], object)


def write_rows(path: Path, header: str, starts: list[str], width: int, pool: np.ndarray) -> None:
    """Append a line of `width` random numbers after each of `starts`."""
    rng = np.random.default_rng(list((starts[0] + path.name).encode()))
    rows = pool[rng.integers(POOL, size=(len(starts), width))].tolist()
    with path.open("a") as stream:
        stream.write(header)
        stream.writelines(f"{a},{','.join(row)}\n" for a, row in zip(starts, rows, strict=True))


def folder(place: Path, cells: int, pool: np.ndarray) -> Path:
    header = ",".join(["em", *map(str, range(200, 299))]) + "\n"
    for sample in range(cells // (100 * 200)):
        write_rows(place / f"s{sample}.csv", header, [str(300 + j) for j in range(199)], 99, pool)
    return place


def one_matrix(place: Path, cells: int, pool: np.ndarray) -> Path:
    header = ",".join(["em", *map(str, range(1, 2000))]) + "\n"
    for first in range(0, cells // 2000, 500):
        starts = [str(first + j) for j in range(500)]
        write_rows(place / "s.csv", header * (first == 0), starts, 1999, pool)
    return place


def long_table(place: Path, cells: int, pool: np.ndarray) -> Path:
    for sample in range(cells // (4 * 200 * 100)):
        starts = [f"s{sample},{300 + j},{200 + k}" for j in range(200) for k in range(100)]
        write_rows(place / "t.csv", "sample,em,ex,signal\n" * (sample == 0), starts, 1, pool)
    return place / "t.csv"


def wide_table(place: Path, cells: int, pool: np.ndarray) -> Path:
    header = ",".join(["batch", "time", *(f"sensor {k}" for k in range(98))]) + "\n"
    for batch in range(cells // (100 * 1000)):
        starts = [f"b{batch},{j}" for j in range(1000)]
        write_rows(place / "t.csv", header * (batch == 0), starts, 98, pool)
    return place / "t.csv"


LAYOUTS = {
    "folder of 200 × 100 matrices": folder,
    "one large matrix": one_matrix,
    "long table": long_table,
    "wide table": wide_table,
}


def measure(path: Path) -> tuple[float, int, int]:
    """Seconds, the growth of the peak resident memory, and the tensor's bytes."""
    before, began = resident_peak(), time.perf_counter()
    values = ca.load(path).values
    return time.perf_counter() - began, resident_peak() - before, values.nbytes


def row(layout: str, cells: int, pool: np.ndarray) -> list[str]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as place, ProcessPoolExecutor(1, context) as process:
        path = LAYOUTS[layout](Path(place), cells, pool)
        seconds, growth, size = process.submit(measure, path).result()
    return [
        *(layout, f"{cells / 1e6:g} million", duration(seconds), f"{1e9 * seconds / cells:.0f} ns"),
        *(f"{size / 1e6:.0f} MB", f"{growth / 1e6:.0f} MB", f"{growth / size:.1f}"),
    ]


def reading() -> None:
    pool = numbers()
    headings = ["Layout", "Cells", "Time", "Per cell", "Tensor", "Added memory", "Ratio"]
    section("Reading text", headings, (row(name, n, pool) for name in LAYOUTS for n in CELLS))
