"""Tensors on disk: a memory map, and a Zarr store on a cluster with 1 GB workers."""

import tempfile
import time
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from dask.distributed import Client, LocalCluster
from report import duration, section
from scaling import peak_bytes

import cpd_atds as ca

RANK, SNR, CHUNK = 10, 20, 200


def write_tensor(target: np.ndarray) -> list[np.ndarray]:
    """Fill a cube, slab by slab, with a Gaussian model plus noise. Return the true factors."""
    rng, side = np.random.default_rng(1), target.shape[0]
    a, b, c = factors = list(rng.standard_normal((3, side, RANK)))
    for first in range(0, side, CHUNK):
        slab = (a[first : first + CHUNK, None] * b) @ c.T
        slab += np.sqrt(RANK * 10 ** (-SNR / 10)) * rng.standard_normal(slab.shape)
        target[first : first + CHUNK] = slab
    return factors


def resident_peak() -> int:
    """This process's peak resident memory in bytes (Linux)."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def row(store: str, side: int, seconds: float, model: ca.CPModel, truth: list, memory: str) -> list:
    return [
        *(store, f"{side}³, {8 * side**3 / 1e9:.2f} GB", duration(seconds)),
        *(sum(stage.passes for stage in model.stages), memory),
        f"{ca.factor_match_score(model, truth):.6f}",
    ]


def on_memory_map(folder: Path, side: int) -> list:
    truth = write_tensor(np.lib.format.open_memmap(folder / "x.npy", "w+", float, (side,) * 3))
    call = partial(ca.cpd, np.load(folder / "x.npy", mmap_mode="r"), RANK)
    began = time.perf_counter()
    model = call()
    seconds = time.perf_counter() - began
    return row(
        "memory map", side, seconds, model, truth, f"{peak_bytes(call)[0] / 1e6:.0f} MB allocated"
    )


def on_cluster(folder: Path, side: int) -> list:
    path = str(folder / "x.zarr")
    layout = {"shape": (side,) * 3, "chunks": (min(side, CHUNK),) * 3, "dtype": float}
    truth = write_tensor(zarr.create_array(path, compressors=None, **layout))
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **workers) as cluster,
        Client(cluster) as client,
    ):
        tensor = da.from_zarr(path)
        ca.cpd(tensor[:20, :20, :20], 1)  # The workers import the package here.
        began = time.perf_counter()
        model = ca.cpd(tensor, RANK)
        seconds = time.perf_counter() - began
        peak = max(client.run(resident_peak).values())
    return row("Zarr, 2 workers", side, seconds, model, truth, f"{peak / 1e6:.0f} MB per worker")


def large() -> None:
    rows = []
    for run, side in [(on_memory_map, 500), (on_cluster, 371), (on_cluster, 800)]:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(run(Path(folder), side))
    section("On disk", ["Store", "Tensor", "Time", "Passes", "Peak memory", "Match"], rows)
