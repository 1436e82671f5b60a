"""Every file in a folder is a sample, or is named in a message."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cpd_atds import load

X = np.random.default_rng(0).integers(-400, 400, size=(3, 4, 5)) / 4
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def frame(values):
    return pd.DataFrame(values, [300, 310, 320, 330], [230, 235, 240, 245, 250])


def write(folder, names, frames=None):
    for name, each in zip(names, frames or map(frame, X), strict=False):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (each.to_excel if name.endswith(".xlsx") else each.to_csv)(folder / name)
    return folder


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["s1.txt", "s2.txt", "s3.dat"], ["s1", "s2", "s3"]),
        (["s1.eem", "s2.csv", "s3.xlsx"], ["s1", "s2", "s3"]),
        (["s1.xls", "s2.xls", "s3.xls"], ["s1", "s2", "s3"]),
        (["s1.csv", "s2.csv", "a/s3.csv"], ["s1", "s2", "s3"]),
        (["b/s1.csv", "a/c/s2.csv", "a/s3.csv"], ["s1", "s2", "s3"]),
        (["a/s.csv", "b/s.csv", "b/t.csv"], ["a/s", "b/s", "t"]),
        (["run.001", "run.002", "run.010"], ["run.001", "run.002", "run.010"]),
    ],
)
def test_samples_of_any_suffix_and_depth(tmp_path, names, labels):
    tensor = load(write(tmp_path, names))
    assert_array_equal(tensor.values, X)
    assert tensor.labels[0].tolist() == labels


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("s4.dat", b",230,235\n300,1,2\n310,3,4\n"),
        ("absorbance/a.csv", b"nm,A\n230,1\n235,2\n240,3\n"),
        ("run.log", b"Lamp on\n"),
        ("project.opj", bytes(range(256))),
        ("raw/s1.csv", frame(X[0]).to_csv().encode()),
    ],
)
def test_what_is_left_out_is_named(tmp_path, name, content):
    write(tmp_path, ["s1.csv", "s2.csv", "s3.csv"])
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    with pytest.warns(UserWarning, match=f"1 left out .*{name}"):
        assert_array_equal(load(tmp_path).values, X)


def test_results_hidden_folders_and_loops_are_passed_over(tmp_path):
    write(tmp_path, ["s1.csv", "s2.csv", "s3.csv"])
    write(tmp_path, ["fit/factor_0.csv", ".backup/s4.csv"])
    (tmp_path / "fit" / "summary.json").write_text(json.dumps({"program": "cpd-atds"}))
    (tmp_path / "loop").symlink_to(tmp_path)
    assert_array_equal(load(tmp_path).values, X)


@pytest.mark.parametrize("odd", range(3))
@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.iloc[1:],
        lambda f: f.T,
        lambda f: f.rename(index={310: 311}),
        lambda f: f.rename(columns={230: "x"}),
    ],
)
def test_the_odd_file_is_blamed(tmp_path, odd, change):
    frames = [change(frame(x)) if index == odd else frame(x) for index, x in enumerate(X)]
    with pytest.raises(ValueError, match=rf"^\S*s{odd}\.csv, line"):
        load(write(tmp_path, ["s0.csv", "s1.csv", "s2.csv"], frames))


def test_labels_in_another_order_or_case_are_matched(tmp_path):
    frames = [frame(x).set_axis([*"abcde"], axis=1) for x in X]
    frames[2] = frames[2].iloc[::-1, [2, 0, 1, 4, 3]].rename(columns=str.upper)
    assert_array_equal(load(write(tmp_path, ["s0.csv", "s1.csv", "s2.csv"], frames)).values, X)


def test_sheets_that_are_no_samples(tmp_path):
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        pd.DataFrame(["Measured in May"]).to_excel(
            book, sheet_name="notes", header=False, index=False
        )
        for name, values in zip(["b", "a", "c", "old"], [*X, X[0]], strict=True):
            frame(values).to_excel(book, sheet_name=name)
        book.sheets["old"].sheet_state = "hidden"
    with pytest.warns(UserWarning, match="left out: notes, old"):
        tensor = load(tmp_path / "x.xlsx")
    assert_array_equal(tensor.values, X)
    assert tensor.labels[0].tolist() == ["b", "a", "c"]


def test_table_on_one_sheet(tmp_path):
    rows = pd.DataFrame([[*at, x] for at, x in np.ndenumerate(X)], columns=[*"ijkx"])
    rows.to_excel(tmp_path / "x.xlsx", sheet_name="data", index=False)
    assert_array_equal(load(tmp_path / "x.xlsx").values, X)
    with pd.ExcelWriter(tmp_path / "x.xlsx", mode="a") as book:
        frame(X[0]).to_excel(book, sheet_name="blank")
    with pytest.raises(ValueError, match=r"name it with variable= \(--variable\)"):
        load(tmp_path / "x.xlsx")
    assert_array_equal(load(tmp_path / "x.xlsx", variable="data").values, X)


def test_huge_or_cut_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(path := tmp_path / "x.xlsx")
    with pytest.raises(ValueError, match="row 1000000 and column 16384 would pass the size limit"):
        load(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        load(path)
