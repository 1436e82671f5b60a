"""netCDF, .tns and what MATLAB's toolboxes and Octave write."""

import shutil
import struct
import subprocess

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.io import savemat

from cpd_atds import load

X = np.arange(24.0).reshape(2, 3, 4)


def test_netcdf_is_unpacked_and_its_dates_are_read(tmp_path):
    days = pd.date_range("2020-02-28", periods=3)
    array = xr.DataArray(np.where(X == 5, np.nan, X), {"day": days}, ["a", "day", "c"])
    packed = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    xr.Dataset({"x": array, "y": array}).to_netcdf(tmp_path / "x.nc", encoding={"x": packed})
    with pytest.raises(ValueError, match=r"--variable\) from: x \(2 x 3 x 4\), y"):
        load(tmp_path / "x.nc")
    tensor = load(tmp_path / "x.nc", variable="x")
    assert_array_equal(tensor.values, array)
    assert tensor.labels[1].tolist() == ["2020-02-28", "2020-02-29", "2020-03-01"]


def test_unwritten_entries_are_missing_but_a_full_byte_is_not(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        sides = [file.createDimension(name, 2) for name in "abc"]
        file.createVariable("half", "f8", sides)[0] = 1
        file.createVariable("image", "u1", sides)[:] = 255
    assert np.isnan(load(tmp_path / "x.nc", variable="half").values[1]).all()
    assert (load(tmp_path / "x.nc", variable="image").values == 255).all()


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_cut_netcdf(tmp_path, form):
    xr.DataArray(np.ones((20, 20, 20))).to_netcdf(path := tmp_path / "x.nc", format=form)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ValueError, match="cut short"):
        load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 1 1 5\n-1 1 1 2\n", "line 2: .* whole coordinates from 0 or 1"),
        ("1 1 1 5\n1 2.5 1 2\n", "line 2: .* whole coordinates"),
        ("1 1 1 5\n\n1 2 1\n", "line 3: .* 3 coordinates and a value"),
        ("1 1 5\n", "line 1: .* 3 coordinates and a value"),
        ("1 1 1 5\n1 2 1 x\n", "line 2: 'x' is not a finite number"),
        ("sptensor\n3\n2 2 2\n1\n0 1 2 5\n", "must lie below the tensor's shape"),
        ("99999999 9 9 1\n", "sum of its sides"),
        ("tensor\n3\n2 2 2\n1\n2\n", "2 values where the header promises 8"),
        ("tensor\n2\n2 2\n1\n2\n3\n4\n", "order of 3 or more"),
        ("sptensor\n3\n2 2 2\n2\n1 1 1 5\n", "1 values where the header promises 2"),
        ("sptensor\n3\n2 2 2\n1\n1 1 3 5\n", "line 5: .* to the tensor's shape"),
        ("", "empty"),
    ],
)
def test_bad_tns(tmp_path, content, message):
    (tmp_path / "x.tns").write_text(content)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "x.tns")


def test_unfolded_matrix_needs_a_shape_that_fits(tmp_path):
    matrix = X.reshape(2, 12, order="F")
    savemat(tmp_path / "x.mat", {"X": matrix, "DimX": [2, 3, 4], "DimY": [2, 4, 3], "Y": [1, 2]})
    assert_array_equal(load(tmp_path / "x.mat").values, X)
    savemat(tmp_path / "x.mat", {"X": matrix, "DimX": [3, 2, 4], "salt": [2, 3, 4]})
    with pytest.raises(ValueError, match="no numeric array of order 3"):
        load(tmp_path / "x.mat")


def test_names_come_before_a_running_index_and_groups(tmp_path):
    words = {"filelist": ["c", "a", "b"], "site": ["x", "x", "y"], "note": ["p", "q", "r"]}
    fields = {name: np.array(each, object) for name, each in words.items()}
    savemat(tmp_path / "x.mat", {"D": {"X": X.transpose(1, 0, 2), "i": [1, 2, 3], **fields}})
    assert load(tmp_path / "x.mat").labels[0].tolist() == ["c", "a", "b"]


@pytest.mark.parametrize("inside", [False, True])
def test_one_unreadable_variable_costs_only_itself(tmp_path, inside):
    variables = {"odd": np.ones(7), "X": X}
    savemat(path := tmp_path / "x.mat", {"run": variables} if inside else variables)
    path.write_bytes(
        path.read_bytes().replace(struct.pack("=II", 9, 56), struct.pack("=II", 99, 56))
    )
    with pytest.warns(UserWarning, match=r"left out: (run\.)?odd"):
        assert_array_equal(load(path).values, X)


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
@pytest.mark.parametrize("version", ["-v6", "-v7"])
def test_what_octave_saves(tmp_path, version):
    code = (
        "s.short = ['ab'; 'cd']; s.note = 'é🧪'; s.names = ['é'; 'è']; m = s.short;"
        "s.X = permute(reshape(0:23, 4, 3, 2), [3 2 1]); flags = sparse([true false]);"
        f"save {version} x.mat m flags s"
    )
    subprocess.run(["octave", "-q", "--eval", code], cwd=tmp_path, capture_output=True)
    with pytest.warns(UserWarning, match="left out: flags"):
        tensor = load(tmp_path / "x.mat")
    assert_array_equal(tensor.values, X)
    assert tensor.labels[0].tolist() == ["é", "è"]
