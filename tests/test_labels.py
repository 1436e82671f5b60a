"""Labels keep their meaning from where they enter to where they are matched and saved."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyttb
import xarray as xr
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.sparse import coo_array

import cpd_atds as ca

VALUES = np.einsum("ir,jr,kr->ijk", *(np.random.default_rng(n).random((n, 2)) for n in (3, 6, 4)))
BIG = [10**18 + 1, 10**18 + 2, 10**18 + 3]


def test_row_numbers_are_labels_too():
    frames = [pd.DataFrame(each) for each in VALUES]
    model = ca.cpd(frames, 2)
    assert_allclose(ca.project(frames[1].iloc[::-1], model), ca.project(VALUES[1], model))
    with pytest.raises(ValueError, match="labels 5, 4, 3"):
        ca.cpd(frames, 2, mask=(frames[0] > 0.1).iloc[::-1])
    named = frames[1].set_axis(list("abcdef"))
    assert_allclose(ca.project(named, model), ca.project(VALUES[1], model))


def test_large_whole_numbers_stay_apart(tmp_path):
    data = ca.LabelledTensor(VALUES, (BIG, None, None))
    model, turned = ca.cpd(data, 2), ca.LabelledTensor(VALUES[::-1], (BIG[::-1], None, None))
    assert_allclose(ca.project(turned, model, 1), ca.project(data, model, 1))
    with pytest.raises(ValueError, match="has the labels"):
        ca.cpd(data, 2, mask=ca.LabelledTensor(VALUES > 0, turned.labels))
    model.save(tmp_path / "m.mat")
    assert loadmat(tmp_path / "m.mat")["labels"][0, 0].ravel().tolist() == BIG
    np.savez(tmp_path / "x.npz", X=VALUES, id=np.array([1, 2**63, 2**63 + 1], np.uint64))
    assert ca.load(tmp_path / "x.npz").labels[0].tolist() == [1, 2**63, 2**63 + 1]


@pytest.mark.parametrize(
    ("labels", "saved"),
    [
        (pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]), ["a, 1", "a, 2", "b, 1"]),
        (np.array(["a", "é", "c"], np.dtypes.StringDType()), ["a", "é", "c"]),
        (np.array([b"a", "é".encode(), b"\xff"]), ["a", "é", "\\xff"]),
        (np.array([1, 2, 3], object), [1, 2, 3]),
        (np.array(BIG, "m8[ns]"), [f"{each} nanoseconds" for each in BIG]),
        (np.array([0, 6, 24], "M8[h]"), ["1970-01-01", "1970-01-01T06:00", "1970-01-02"]),
    ],
)
def test_any_labels_can_be_saved_and_matched_again(labels, saved, tmp_path):
    data = ca.LabelledTensor(VALUES, (labels, None, None))
    model = ca.cpd(data, 2)
    model.save(tmp_path / "m.mat")
    model.save(tmp_path / "m.npz")
    again = ca.load_model(tmp_path / "m.npz")
    assert again.labels[0].tolist() == saved
    assert_allclose(ca.project(data, again, 1), ca.project(VALUES, model, 1))
    assert (data.drop(0, labels=[labels[1]]).values == VALUES[::2]).all()


def test_a_date_is_the_same_in_any_spelling(tmp_path):
    times = pd.date_range("2020-01-01", periods=6, freq="6h")
    array = xr.DataArray(VALUES, {"time": times, "hour": np.arange(4)}, ("site", "time", "hour"))
    array.to_netcdf(path := tmp_path / "d.nc")
    data = ca.load(path)
    model = ca.cpd(data, 2, mask=array > 0)
    assert data.labels[2].tolist() == [0, 1, 2, 3]
    assert_allclose(ca.project(array[:, ::-1], model), ca.project(VALUES, model))
    for spelling in (times[1], "2020-01-01 06:00", np.datetime64("2020-01-01T06")):
        assert (data.drop(1, labels=[spelling]).values == np.delete(VALUES, 1, 1)).all()
    with pytest.raises(ValueError, match="lacks the labels"):
        ca.project(array.assign_coords(time=times + pd.Timedelta("1s")), model)


def test_more_arrays_of_other_libraries(tmp_path):
    for part in range(2):
        with netCDF4.Dataset(tmp_path / f"{part}.nc", "w", format="NETCDF4_CLASSIC") as file:
            for name, side in {"t": None, "a": 6, "b": 4}.items():
                file.createDimension(name, side)
            file.createVariable("x", "f8", ("t", "a", "b"))[:] = VALUES
            file.createVariable("t", "i4", "t")[:] = np.arange(3) + 10 * part
    with netCDF4.MFDataset(sorted(map(str, tmp_path.glob("*.nc")))) as files:
        model = ca.cpd(files["x"], 2)
    assert model.labels[0].tolist() == [0, 1, 2, 10, 11, 12] and model.relative_error < 1e-8
    assert ca.cpd(xr.NamedArray(("s", "a", "b"), VALUES), 2).mode_names == ("s", "a", "b")
    for wrapped in (pyttb.tensor(VALUES), pyttb.tensor(VALUES).to_sptensor(), coo_array(VALUES)):
        kept = ca.LabelledTensor(wrapped).drop(1, positions=[0, 3])
        assert (np.asarray(kept) == np.delete(VALUES, [0, 3], 1)).all()


DELAYS = pd.to_timedelta(np.arange(-2, 4) * 90, "m")
MOMENTS = pd.date_range("2020-03-28 23:00", periods=6, freq="90min", tz="UTC")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DELAYS.as_unit("s"), DELAYS.as_unit("ns")),
        (DELAYS, DELAYS.astype(str)),
        (MOMENTS, MOMENTS.tz_convert("CET")),
    ],
)
def test_equal_times_match_in_any_unit_or_zone(ours, theirs):
    model = ca.cpd([pd.DataFrame(each, ours) for each in VALUES], 2)
    new = pd.DataFrame(VALUES[1], theirs).iloc[::-1]
    assert_allclose(ca.project(new, model), ca.project(VALUES[1], model))


def test_durations_are_saved_in_their_longest_unit(tmp_path):
    ca.cpd([pd.DataFrame(each, DELAYS) for each in VALUES], 2).save(tmp_path / "m.npz")
    assert ca.load_model(tmp_path / "m.npz").labels[1].tolist()[:2] == ["-3 hours", "-90 minutes"]
