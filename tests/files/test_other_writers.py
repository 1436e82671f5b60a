"""Files and frames as h5py, netCDF4, pandas, SciPy and GenTen write them."""

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat
from scipy.sparse import eye_array

import cpd_atds as ca

VALUES = np.random.default_rng(0).random((3, 4, 2))
INDEX = pd.MultiIndex.from_product(
    [["a", "b", "c"], pd.date_range("2020-01-01", periods=4), [250, 260]], names=["s", "day", "nm"]
)
SERIES = pd.Series(VALUES.ravel(), INDEX, name="level")


def test_hdf5_is_read_by_its_own_rules(tmp_path):
    values = np.full((5, 5, 6), 65535, np.uint16)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"], file["wave"] = values, np.arange(5) * 10
        file["wave"].make_scale()
        file["x"].dims[1].attach_scale(file["wave"])
    data = ca.load(tmp_path / "x.h5")
    assert_array_equal(data.values, values, strict=True)
    assert data.mode_names == (None, "wave", None) and data.labels[0] is None
    assert data.labels[1].tolist() == [0, 10, 20, 30, 40]
    with h5py.File(tmp_path / "x.h5", "a") as file:
        file["x"][0, 0, :2] = 7, 8
        file["x"].attrs.update({"_FillValue": 7, "scale_factor": 0.5})
    assert_array_equal(ca.load(tmp_path / "x.h5").values[0, 0, :3], [np.nan, 4, 32767.5])


@pytest.mark.parametrize("name", ["x.h5", "x.nc"])
@pytest.mark.parametrize(
    ("dtype", "block", "compression"),
    [("f8", 0, "lzf"), ("f8", 1024, None), ("c16", 0, None), ("f2", 0, None)],
)
def test_every_kind_of_hdf5_dataset(name, dtype, block, compression, tmp_path):
    values = (VALUES * (1 + 1j if dtype == "c16" else 1)).astype(dtype)
    with h5py.File(tmp_path / name, "w", userblock_size=block) as file:
        file.create_dataset("g/x", data=values, compression=compression)
        file["who"] = ["a", "é", "c"]
        file["who"].make_scale()
        file["g/x"].dims[0].attach_scale(file["who"])
    data = ca.load(tmp_path / name)
    assert_array_equal(data.values, values, strict=True)
    assert data.labels[0].tolist() == ["a", "é", "c"]


def test_netcdf_groups_complex_values_and_far_times(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", auto_complex=True) as file:
        for name, side in zip("tab", VALUES.shape, strict=True):
            file.createDimension(name, side)
            file.createVariable(name, "f8", name)[:] = np.arange(side) * 1e18
        file["t"].units = "days since 2000-01-01"
        group = file.createGroup("run")
        group.createVariable("a", "i4", "a")[:] = [5, 6, 7, 8]
        group.createVariable("x", "c16", tuple("tab"))[:] = VALUES * 1j
    data = ca.load(tmp_path / "x.nc")
    assert_array_equal(data.values, VALUES * 1j)
    assert [axis.tolist() for axis in data.labels] == [[0, 1e18, 2e18], [5, 6, 7, 8], [0, 1e18]]


def test_what_a_mat_file_loses_is_named(tmp_path):
    runs = np.array([(VALUES,), (VALUES,)], [("X", object)])
    savemat(tmp_path / "x.mat", {"runs": runs, "S": eye_array(3, format="csc"), "other": VALUES})
    with pytest.warns(UserWarning, match="left out: runs, S"):
        assert_array_equal(ca.load(tmp_path / "x.mat").values, VALUES)
    with h5py.File(tmp_path / "y.mat", "w", userblock_size=512) as file:
        file["other"], file["#refs#/a"] = VALUES.T, VALUES.T
        file["runs/X"] = np.array([[file["#refs#/a"].ref] * 2], h5py.ref_dtype)
        file.create_group("S").attrs["MATLAB_sparse"] = 3
    with (tmp_path / "y.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    with pytest.warns(UserWarning, match="left out: S, runs"):
        assert_array_equal(ca.load(tmp_path / "y.mat").values, VALUES)


@pytest.mark.parametrize(
    "form", ["series", "unnamed", "long", "wide", "x.parquet", "x.csv.zip", "x.xlsx", "moved.xlsx"]
)
def test_pandas_with_its_defaults(form, tmp_path):
    writers = {
        "x.parquet": SERIES.to_frame().to_parquet,
        "x.csv.zip": SERIES.to_csv,
        "x.xlsx": SERIES.to_excel,
        "moved.xlsx": lambda path: SERIES.to_excel(path, startrow=2, startcol=3),
    }
    frames = {
        "series": SERIES,
        "unnamed": SERIES.rename(None),
        "long": SERIES.reset_index()[::-1],
        "wide": SERIES.unstack(),
    }
    if form in writers:
        writers[form](tmp_path / form)
    data = ca.load(frames.get(form, tmp_path / form))
    np.testing.assert_allclose(data.values, VALUES, rtol=1e-14)
    assert data.mode_names[:2] == ("s", "day") and data.labels[2].tolist() == [250, 260]
    assert data.labels[1][0] == "2020-01-01"


def test_a_table_is_no_tensor_until_it_is_loaded():
    for table in (SERIES, SERIES.reset_index(), SERIES.unstack()):
        with pytest.raises((TypeError, ValueError), match=r"cpd_atds\.load"):
            ca.cpd(table, 1)
    assert ca.load(SERIES.reset_index(), keys=INDEX.names, repeats="count").values.sum() == 24


def test_only_a_value_in_a_far_corner_makes_a_sheet_too_large(tmp_path):
    SERIES.to_excel(path := tmp_path / "x.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["XFD1000000"].number_format = "0.00"
    book.save(path)
    np.testing.assert_allclose(ca.load(path).values, VALUES)
    book.active["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="row 1000000 and column 16384"):
        ca.load(path)


@pytest.mark.parametrize("twin", ["nitrate.", "ｎｉｔｒａｔｅ"])
def test_a_near_twin_is_no_slice_of_its_own(twin):
    table = SERIES.reset_index().replace({"s": {"c": "nitrate"}})
    table.loc[20, "s"] = twin
    with pytest.warns(UserWarning, match=f"'{twin}' as 'nitrate'"):
        assert_array_equal(ca.load(table).values, VALUES)


@pytest.mark.parametrize(
    "header", ["", "sptensor\n3\n3 4 2\n24\n", "sptensor indices-start-at-zero\n3\n3 4 2\n24\n"]
)
def test_lists_of_genten(header, tmp_path, recwarn):
    lines = (f"{i} {j} {k} {float(value)!r}\n" for (i, j, k), value in np.ndenumerate(VALUES))
    (tmp_path / "x.txt").write_text(header + "".join(lines))
    assert_array_equal(ca.load(tmp_path / "x.txt").values, VALUES)
    assert any("no header" in str(each.message) for each in recwarn) == (not header)


@pytest.mark.filterwarnings("ignore:.*(so few rows|without their zeros)")
@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("i,j,k,value 1,0.5,1,23 1,1.5,1,66 1,2.5,1,90 2,0.5,1,94 2,1.5,1,88", (2, 3, 1)),
        ("i,j,k,y 1,0.5,1,1 1,0.5,2,2 1,1.5,2,0 1,2.5,1,3", (1, 3, 2)),
        ("y,i,j,k 1,a,7,x 2,a,7,z 3,a,8,x 4,a,8,z 5,a,9,x 6,a,9,z", (1, 3, 2)),
    ],
)
def test_a_tiny_long_table_is_read(text, shape, tmp_path):
    (path := tmp_path / "x.csv").write_text(text.replace(" ", "\n"))
    values, table = ca.load(path).values, pd.read_csv(path)
    assert values.shape == shape
    assert values[~np.isnan(values)].tolist() == table.drop(columns=[*"ijk"]).squeeze().tolist()


@pytest.mark.parametrize(("name", "fill"), [("_FillValue", -999.9), ("missing_value", 1e20)])
def test_a_fill_value_in_another_precision_is_a_gap(tmp_path, name, fill):
    values = VALUES.astype(np.float32)
    values[0, 0, 0] = fill
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = values
        file["x"].attrs[name] = fill
    assert np.flatnonzero(np.isnan(ca.load(tmp_path / "x.h5").values)).tolist() == [0]


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_cell_of_tensors_is_named_when_it_is_passed_over(tmp_path, version):
    path = tmp_path / "x.mat"
    if version == "5":
        savemat(path, {"Y": VALUES, "runs": np.fromiter([VALUES, VALUES], object)})
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["Y"], file["#refs#/a"] = VALUES.T, VALUES.T
            file["runs"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
            file["runs"].attrs["MATLAB_class"] = np.bytes_("cell")
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.warns(UserWarning, match="left out: runs"):
        assert_array_equal(ca.load(path).values, VALUES)
