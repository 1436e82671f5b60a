"""Sparse tensors at rank 10: beside GenTen, and at scale."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import sparse
from dask.distributed import Client
from peers import timed
from report import duration, section
from scaling import peak_bytes
from threadpoolctl import threadpool_limits

import cpd_atds as ca

RANK, SHAPE = 10, (20_000, 10_000, 500)


def shared() -> Iterator[tuple[str, Any]]:
    folder = Path(os.environ.get("CPD_ATDS_DATA", os.devnull), "sparse")
    if (path := folder / "med.tns.gz").exists():
        yield "med", (med := ca.load(path).values)
        coords = [*med.coords[:2], *np.divmod(med.coords[2], 20)]
        yield (
            "med, its last mode split in two",
            sparse.COO(coords, med.data, shape=tuple(np.max(coords, axis=1) + 1)),
        )
    if (path := folder / "flights.csv.gz").exists():
        for keys in (["tailnum", "dest", "date"], ["tailnum", "dest", "month", "hour"]):
            yield f"flights by {', '.join(keys)}", ca.load(path, keys=keys, repeats="count").values


def genten(tensor: Any, *tolerance: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tensor.npz")
        np.savez(path, coords=tensor.coords, data=tensor.data, shape=tensor.shape)
        command = [sys.executable, Path(__file__).with_name("genten_peer.py"), path, str(RANK)]
        output = subprocess.run([*command, *tolerance], capture_output=True, text=True).stdout
    seconds, share = output.rpartition("result")[2].split()
    return float(seconds), float(share)


@threadpool_limits.wrap(1)
def beside_genten() -> None:
    rows = []
    for name, tensor in shared():
        seconds, model = timed(call := partial(ca.cpd, tensor, RANK), 4)
        runs = [(seconds, 1 - model.relative_error**2), genten(tensor), genten(tensor, "1e-7")]
        cells = (f"{duration(spent)}, {share:.3%}" for spent, share in runs)
        rows.append([name, f"{len(tensor.data):,}", *cells, f"{peak_bytes(call)[0] / 1e6:.0f} MB"])
    headings = ["Tensor", "Non-zeros", "`cpd`", "GenTen, default", "GenTen, tol 1e-7"]
    section("Time, and the share explained", [*headings, "Our memory"], rows)


def events(count: int) -> tuple[Any, list[np.ndarray]]:
    """So many events from ten components, counted."""
    rng = np.random.default_rng(0)
    factors = [rng.gamma(0.03, size=(side, RANK)) for side in SHAPE]
    coords = [
        np.concatenate([rng.choice(len(f), count // RANK, p=p / p.sum()) for p in f.T])
        for f in factors
    ]
    return sparse.COO(np.array(coords), np.ones(count), SHAPE), factors


@threadpool_limits.wrap(1)
def at_scale() -> None:
    def row(name: str, tensor: Any) -> list[str]:
        began = time.perf_counter()
        peak, model = peak_bytes(partial(ca.cpd, tensor, RANK))
        cells = [duration(time.perf_counter() - began), f"{peak / 1e6:.0f} MB"]
        return [name, f"{listed.nnz:,}", *cells, f"{ca.factor_match_score(model, truth):.3f}"]

    rows = []
    for count in (11 * 10**6, 1_010_000):
        listed, truth = events(count)
        rows.insert(0, row("in memory", listed))
    with Client(host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None):
        chunks = da.from_array(listed, (5000, 5000, 500), asarray=False).persist()
        rows.append(row("on 2 Dask workers", chunks))
    section("20,000 × 10,000 × 500", ["Tensor", "Non-zeros", "Time", "Memory", "Match"], rows)
