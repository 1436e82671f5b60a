"""Tensors that are read in blocks give the fit that they would give whole."""

import subprocess
import sys

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem
from cpd_atds.sources import _base


@pytest.fixture(scope="module")
def tensor():
    return cp_problem((70, 60, 50), 4, cosines=(0.9, 0.5, None), snr=20).tensor


def assert_same_fit(model, expected):
    assert_allclose(model.relative_error, expected.relative_error, rtol=1e-6)
    assert ca.factor_match_score(model, expected) > 1 - 1e-5


def passes(model):
    return sum(stage.passes for stage in model.stages)


@pytest.mark.parametrize("fortran", [False, True])
@pytest.mark.parametrize("shape", [(7, 5, 3), (2, 100, 3), (1, 1, 130), (3, 4, 5, 6)])
def test_slabs_cover_each_entry_once(shape, fortran, monkeypatch):
    monkeypatch.setattr(_base, "BLOCK_ENTRIES", 40)
    hits = np.zeros(shape, order="F" if fortran else "C")
    for region in _base.slabs(shape, fortran):
        hits[region] += 1
        assert hits[region].size <= 40 and hits[region].flags.forc
    assert (hits == 1).all()


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "C"), ("f8", "F")])
def test_a_memory_map_is_never_copied(tmp_path, dtype, order, peak_bytes):
    tensor = cp_problem((250, 240, 230), 3, snr=20).tensor
    np.save(tmp_path / "x.npy", np.asarray(tensor, dtype, order=order))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    model, peak = peak_bytes(lambda: ca.cpd(mapped, 3))
    assert peak < 0.2 * tensor.nbytes
    assert passes(model) <= 10
    assert_same_fit(model, ca.cpd(tensor, 3))


@pytest.mark.parametrize("shape", [(384, 3, 3, 384), (4, 30000, 20), (60000, 5, 6)])
def test_long_thin_tensors(shape):
    problem = cp_problem(shape, 3, snr=30)
    model = ca.cpd(problem.tensor, 3)
    assert model.relative_error < 10 ** (-30 / 20)
    assert ca.factor_match_score(model, problem.truth) > 0.999


@pytest.mark.parametrize("chunks", [(30, 25, 50), (70, 60, 7), ((0, 1, 69), 60, 50)])
def test_dask_chunks_of_any_shape(tensor, chunks):
    assert_same_fit(ca.cpd(da.from_array(tensor, chunks=chunks), 4), ca.cpd(tensor, 4))


def test_dask_with_gaps_and_bounds():
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *rng.random((3, 20, 2))) + 0.01 * rng.random((20,) * 3)
    mask = rng.random(tensor.shape) > 0.2
    expected = ca.cpd(tensor, 2, mask=mask, nonnegative=True)
    for stored, given in [(tensor, mask), (np.where(mask, tensor, np.nan), None)]:
        lazy = da.from_array(stored, chunks=(10, 20, 13))
        assert_same_fit(ca.cpd(lazy, 2, mask=given, nonnegative=True), expected)


def test_an_hdf5_dataset_is_read_in_place(tensor, tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        assert_same_fit(ca.cpd(file.create_dataset("x", data=tensor), 4), ca.cpd(tensor, 4))


def test_a_cluster_of_two_processes(tensor, tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=tensor, chunks=(35, 30, 25))
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster) as client,
    ):
        lazy = da.from_zarr(str(tmp_path / "x.zarr"))
        model, again = ca.cpd(lazy, 4), ca.cpd(lazy, 4)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2 and all(executed.values())
    assert passes(model) <= 10
    assert_same_fit(model, ca.cpd(tensor, 4))
    assert (model.weights == again.weights).all()


def test_the_passes_counted_are_the_reads_made(tensor):
    reads = []

    def counted(chunk):
        reads.append(chunk.size)
        return chunk

    lazy = da.from_array(tensor, chunks=(35, 30, 50)).map_blocks(counted, meta=tensor[:0])
    model = ca.cpd(lazy, 4)
    assert sum(reads) == passes(model) * tensor.size


def test_progress_goes_to_standard_error(tensor, capsys, monkeypatch):
    monkeypatch.setattr("cpd_atds.support._progress._DELAY", 0)
    ca.cpd(tensor, 4, progress=True)
    printed = capsys.readouterr()
    assert "passes over the tensor" in printed.err and not printed.out


def test_dask_and_matplotlib_are_not_imported_for_an_ordinary_fit():
    code = "import sys, cpd_atds; cpd_atds.cpd([[[1]]], 1); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cpd_atds" in loaded and not {"dask", "matplotlib", "h5py"} & set(loaded)


def test_the_thread_count_does_not_change_the_result():
    tensor, weights = cp_problem((180, 170, 160), 3, snr=20).tensor, []
    for threads in (1, 2):
        with threadpool_limits(threads):
            weights.append(ca.cpd(tensor, 3).weights)
    assert (weights[0] == weights[1]).all()
