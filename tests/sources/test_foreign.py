"""The arrays of other libraries keep their gaps and labels, and a mask finds its entries."""

import itertools

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.sparse
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cpd_atds as ca
from cpd_atds.sources import _unwrap
from cpd_atds.sources._dataset import open_dataset

RNG = np.random.default_rng(0)
X = np.einsum("ir,jr,kr->ijk", *RNG.uniform(0.1, 1, (3, 5, 2)))
SEEN = RNG.random(X.shape) > 0.2
MASKED = np.ma.array(np.where(SEEN, X, -999), mask=~SEEN)
COORDS = {"who": [*"abcde"], "em": [300.1, 310, 320, 330, 340], "ex": [5, 4, 3, 2, 1]}
ARRAY = xr.DataArray(X, COORDS)


def assert_read_as(tensor, mask=None, seen=SEEN):
    """Both in passes and as a whole."""
    source = open_dataset(tensor, mask).source
    assert source.n_observed == seen.sum()
    assert_allclose(source.squared_norm, (X[seen] ** 2).sum())
    assert_allclose(source.gather().values, np.where(seen, X, 0))


def delayed_blocks(array):
    return da.stack([da.from_delayed(dask.delayed(x), x.shape, x.dtype) for x in array])


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda x: [list(matrix) for matrix in x],
        lambda x: (x[0].filled(np.nan), *x[1:]),
        lambda x: [pd.DataFrame(matrix).astype("Float64") for matrix in x],
        lambda x: ca.LabelledTensor(x),
        lambda x: xr.Variable(("a", "b", "c"), x),
        lambda x: sparse.COO.from_numpy(x.filled(np.nan), fill_value=np.nan),
        delayed_blocks,
    ],
)
def test_gaps_survive(convert):
    assert_read_as(convert(MASKED))


def test_netcdf_variable_keeps_its_gaps_and_labels(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        for name in COORDS:
            file.createDimension(name, 5)
        file.createVariable("em", "f8", ("em",))[:] = COORDS["em"]
        file.createVariable("x", "f8", tuple(COORDS), fill_value=-999)[:] = MASKED
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        assert_read_as(file["x"])
        model = ca.cpd(file["x"], 2)
        with pytest.raises(TypeError, match=r"one of its variables \(em, x\)"):
            ca.cpd(file, 2)
    assert model.mode_names == tuple(COORDS) and model.labels[1].tolist() == COORDS["em"]


def test_lazy_data_array_stays_on_disk(tmp_path, peak_bytes):
    large = xr.DataArray(np.ones((64, 256, 256)), name="x")
    large.to_netcdf(tmp_path / "x.nc")
    with xr.open_dataarray(tmp_path / "x.nc") as lazy:
        source, peak = peak_bytes(lambda: open_dataset(lazy).source)
    assert source.squared_norm == large.size and peak < large.nbytes * 0.75


@pytest.mark.parametrize(
    "convert",
    [
        sparse.COO.from_numpy,
        sparse.GCXS.from_numpy,
        scipy.sparse.coo_array,
        pyttb.tensor,
        lambda x: pyttb.tensor(x).to_sptensor(),
        lambda x: [scipy.sparse.csr_matrix(matrix) for matrix in x],
        lambda x: da.from_array(sparse.COO.from_numpy(x), 3, asarray=False),
        lambda x: xr.DataArray(sparse.COO.from_numpy(x)),
    ],
)
def test_absent_entries_of_a_sparse_array_are_zero(convert):
    source = open_dataset(convert(X * SEEN)).source
    assert source.complete
    assert_array_equal(source.gather().values, X * SEEN)


def test_huge_sparse_array_is_not_made_dense():
    for huge in sparse.zeros((10**4,) * 3), pyttb.sptensor(shape=(10**4,) * 3):
        with pytest.raises(ValueError, match=r"dense .* 10000 x 10000 x 10000.* limit of 4 GiB"):
            ca.cpd(huge, 2, loss="huber")
        assert not ca.cpd(huge, 2).weights.any()


def test_slices_in_a_list_are_matched_by_their_labels():
    frames = [matrix.to_pandas() for matrix in ARRAY]
    frames[1] = frames[1].iloc[[2, 0, 1, 4, 3], ::-1]
    frames[2] = frames[2].T
    for slices in frames, [xr.DataArray(frame) for frame in frames]:
        stored, labels, names = _unwrap.unwrap(slices, "tensor")
        assert_array_equal(stored, X)
        assert labels[2].tolist() == COORDS["ex"] and names == (None, "em", "ex")
    frames[3] = frames[3].rename(columns={5: 6})
    with pytest.raises(ValueError, match=r"tensor\[3\] has the labels 6, 4, .* tensor\[0\] has 5"):
        ca.cpd(frames, 2)


def test_frames_without_labels_are_matched_by_their_row_numbers():
    frames = [pd.DataFrame(matrix) for matrix in X]
    frames[4] = frames[4].iloc[::-1]
    stored, labels, _ = _unwrap.unwrap(frames, "tensor")
    assert_array_equal(stored, X)
    assert labels[1].tolist() == [*range(X.shape[1])]


@pytest.fixture(params=["at hand", "in blocks"])
def either_way(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(_unwrap, "BLOCK_ENTRIES", 1)


@pytest.mark.parametrize("chunked", [(), ("tensor",), ("mask",), ("tensor", "mask")])
def test_named_mask_in_any_order_and_with_any_dimensions(either_way, chunked):
    tensor = ARRAY.chunk(2) if "tensor" in chunked else ARRAY
    for count in (2, 3):
        for dims in itertools.permutations(COORDS, count):
            mask = xr.DataArray(SEEN[(0,) * (3 - count)], {dim: COORDS[dim] for dim in dims})
            seen = mask.broadcast_like(ARRAY).transpose(*COORDS).values
            assert_read_as(tensor, mask.chunk(3) if "mask" in chunked else mask, seen)


@pytest.mark.parametrize("mask", [True, SEEN[0], SEEN[:, :1], SEEN[:1].astype(int).tolist()])
@pytest.mark.parametrize("tensor", [X, ARRAY, da.from_array(X, 2)])
def test_plain_mask_broadcasts(tensor, mask):
    assert_read_as(tensor, mask, np.broadcast_to(mask, X.shape).astype(bool))


@pytest.mark.parametrize(
    "tensor", [np.broadcast_to(1.0, (400,) * 3), da.ones((400,) * 3, chunks=200)]
)
def test_broadcast_mask_is_not_copied(tensor, peak_bytes):
    _, peak = peak_bytes(lambda: open_dataset(tensor, np.ones((400, 400), int)))
    assert peak < tensor.size / 8


@pytest.mark.parametrize("tensor", [X, da.from_array(X, 2)])
def test_mask_of_integers_on_disk(either_way, tmp_path, tensor):
    with h5py.File(tmp_path / "mask.h5", "w") as file:
        assert_read_as(tensor, file.create_dataset("good", data=SEEN.astype("u1")))
        with pytest.raises(ValueError, match="mask must be True"):
            assert_read_as(tensor, file.create_dataset("bad", data=2 * SEEN.astype("u1")))


def test_masked_entries_of_a_mask_are_not_observed():
    assert_read_as(X, np.ma.array(np.ones(X.shape, bool), mask=~SEEN))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.sortby("ex"), "labels 1, 2, 3, 4, 5 in mode ex, where the tensor has 5, 4"),
        (lambda m: m[0].assign_coords(em=m.em + 1), "in mode em"),
        (lambda m: m.assign_coords(who=[*"vwxyz"]), "in mode who"),
        (lambda m: m[0].rename(em="time"), r"dimensions \('time', 'ex'\)"),
        (lambda m: m.rename(em="time").T, "dimensions"),
        (lambda m: m[:, :3], "tensor's shape"),
        (lambda m: m.expand_dims("day"), "tensor's shape"),
    ],
)
def test_mask_of_other_entries_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ca.cpd(ARRAY, 2, mask=change(xr.DataArray(SEEN, COORDS)))


def test_mask_may_come_from_other_files_or_in_single_precision():
    labels = ([*"vwxyz"], np.float32(COORDS["em"]), None)
    assert_read_as(ARRAY, ca.LabelledTensor(SEEN, labels, ("sample", None, None)))
