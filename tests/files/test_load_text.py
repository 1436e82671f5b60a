import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cpd_atds.files._load import load
from cpd_atds.support import _bad_files

X = np.random.default_rng(0).integers(-400, 400, size=(3, 4, 5)) / 4
EMISSION, EXCITATION = [300, 310.5, 320, 330], [230, 235, 240, 245, 250]
WORDS = list("abcde")


def text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def matrix(values, corner=("",), top=EXCITATION, left=EMISSION):
    rows = values.tolist()
    if left:
        rows = [[label, *row] for label, row in zip(left, rows, strict=False)]
    return text([[*corner, *top[: values.shape[1]]], *rows] if top else rows)


LONG = text(
    [["sample", "em", "ex", "signal"]]
    + [[f"s{5 * i}", EMISSION[j], EXCITATION[k], X[i, j, k]] for i, j, k in np.ndindex(X.shape)]
)


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.fixture
def folder(tmp_path):
    def read(contents, **options):
        for index, content in enumerate(contents):
            write(tmp_path / f"s{5 * index}.csv", content)
        return load(tmp_path, **options)

    return read


@pytest.fixture
def table(tmp_path):
    return lambda content, **options: load(write(tmp_path / "t.csv", content), **options)


def lists(tensor):
    return [None if axis is None else axis.tolist() for axis in tensor.labels]


def european(content):
    return content.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "clean": lambda t: t,
    "utf-8 mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": european,
    "tabs and decimal commas": lambda t: european(t).replace(";", "\t"),
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "spaces": lambda t: t.replace(",", "   "),
    "padded": lambda t: t.replace(",", " , "),
    "declared separator": lambda t: "sep=;\n" + european(t),
    "empty rows": lambda t: "\n" + t.replace("\n", "\n\n,,,\n", 2),
    "trailing separators": lambda t: t.replace("\n", ",,\n"),
    "margin": lambda t: "".join("," + line for line in t.splitlines(True)),
    "title": lambda t: "Run 7\nGain,2\n\n" + t,
    "padded title": lambda t: "Run 7,,,,,\nGain,2,,,,\n" + t,
    "comments": lambda t: "# made today\n" + t + "# end\n",
    "typeset": lambda t: t.replace("-", "−").replace("310.5", "３１０．５", 1),
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("kind", ["folder", "table"])
def test_text_as_people_save_it(folder, table, kind, form):
    save = SAVED_AS[form]
    tensor = table(save(LONG)) if kind == "table" else folder(save(matrix(x)) for x in X)
    assert_array_equal(tensor.values, X, strict=True)
    assert lists(tensor) == [["s0", "s5", "s10"], EMISSION, EXCITATION]


@pytest.mark.parametrize("title", ["", "Run 7\n"])
@pytest.mark.parametrize(
    ("corner", "top", "left"),
    [
        *itertools.product([("",), ("nm",), (0,), ("NaN",), ()], [EXCITATION, WORDS], [EMISSION]),
        *itertools.product([("",), ("id",), ()], [EXCITATION, WORDS], [WORDS[:4]]),
        ((), EXCITATION, None),
        ((), WORDS, None),
        ((), None, EMISSION),
        ((), None, WORDS[:4]),
        ((), None, None),
    ],
)
def test_labels_are_found(folder, title, corner, top, left):
    tensor = folder(title + matrix(x, corner, top, left) for x in X)
    assert_array_equal(tensor.values, X)
    assert lists(tensor)[1:] == [left, top]


def test_constant_edges_are_data(folder):
    values = X.copy()
    values[:, 0] = values[:, :, 0] = 0
    assert_array_equal(folder(text(x) for x in values).values, values)


def test_counting_data_are_not_labels(folder):
    values = np.arange(24.0).reshape(2, 3, 4)
    assert_array_equal(folder(text(x) for x in values).values, values)


def test_doubtful_labels_need_the_option(folder):
    contents = [matrix(X[0], corner=[0])]
    with pytest.raises(ValueError, match=r"s0\.csv, line 1: .*labels= \(--labels\)"):
        folder(contents)
    assert_array_equal(folder(contents, labels="both").values, X[:1])
    shapes = {"none": (1, 5, 6), "first-row": (1, 4, 6), "first-column": (1, 5, 5)}
    assert {name: folder(contents, labels=name).values.shape for name in shapes} == shapes


def test_drifting_axis_is_not_taken_for_data(folder):
    with pytest.raises(ValueError, match=r"first column .* may be labels or data"):
        folder(matrix(x, ["t"], WORDS, [t + i for t in EMISSION]) for i, x in enumerate(X))


def test_empty_rows_and_columns_keep_unlabelled_data_in_place(folder):
    values = X.copy()
    values[0, 0] = values[1, 2] = values[2, 3] = np.nan
    values[0, :, 0] = values[1:, :, 4] = np.nan
    assert_array_equal(folder(text(x).replace("nan", "") for x in values).values, values)


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "NaN", "#N/A"])
def test_missing_cells(folder, missing):
    values = X.copy()
    values[0, 0, 1:] = values[1, :, 4] = values[2, 1] = np.nan
    assert_array_equal(folder(matrix(x).replace("nan", missing) for x in values).values, values)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (matrix(X[2, :3]), "line 4: the matrix is 3 x 5, but in s0.csv it is 4 x 5"),
        (matrix(X[2]).replace("320", "321"), "line 4: the row label is 321.0 where s0.csv"),
        (matrix(X[2]).replace("245", "246"), "line 1: the column label is 246 where s0.csv"),
        (matrix(X[2]).replace("320", "300"), "line 4: the row label '300' is a duplicate"),
        (matrix(X[2]).replace("245", "NA"), "line 1: the column label is missing"),
        (matrix(X[2])[:-15], r"line 5: this row has \d cells where others have 6"),
        (matrix(X[2]).replace("320", "320,1"), "line 4: this row has 7 cells"),
        (matrix(X[2]).replace("320", '"320'), "line 4: this is not valid CSV"),
        ("", "the file is empty"),
    ],
)
def test_bad_slice(folder, last, message):
    with pytest.raises(ValueError, match=rf"s10\.csv[,:] {message}"):
        folder([matrix(X[0]), matrix(X[1]), last])


def test_other_files_in_a_folder(folder, tmp_path):
    for name in ["README.txt", "._s0.csv", "plot.png"]:
        write(tmp_path / name, "not data")
    with pytest.raises(ValueError, match=r"has no \.csv"):
        folder([])
    assert_array_equal(folder(map(matrix, X)).values, X)
    write(tmp_path / "s0.tsv", matrix(X[0]))
    with pytest.raises(ValueError, match="names the same sample"):
        folder([])


@pytest.mark.parametrize("content", [LONG, matrix(X[0])])
def test_size_limit_on_text(folder, table, monkeypatch, content):
    monkeypatch.setattr(_bad_files, "SIZE_LIMIT", 1500)
    with pytest.raises(ValueError, match="size limit"):
        table(content) if content is LONG else folder([content] * 40)


def test_long_table_in_any_order_with_absent_rows(table):
    header, _, *rows = LONG.splitlines(True)
    tensor = table(header + "".join(np.random.default_rng(1).permutation(rows)))
    expected = X.copy()
    expected[0, 0, 0] = np.nan
    assert_array_equal(tensor.values, expected)
    assert tensor.mode_names == ("sample", "em", "ex")


def test_labels_keep_their_meaning(table):
    tensor = table("id,ion,t,v\n007,NA,10,1\n010,K\u00a0a,9,2\n007,K a,10.0,3\n")
    assert lists(tensor) == [["007", "010"], ["K a", "NA"], [9, 10]]


def test_four_modes(table):
    values = X.reshape(3, 2, 2, 5)
    rows = [[*index, value] for index, value in np.ndenumerate(values)]
    assert_array_equal(table(text([list("ijklv"), *rows])).values, values)


def test_value_column_first_and_row_numbers(table):
    header, *rows = (line.split(",") for line in LONG.splitlines())
    assert_array_equal(table(text([row[3], *row[:3]] for row in [header, *rows])).values, X)
    assert_array_equal(
        table(text([["", *header], *([i, *r] for i, r in enumerate(rows))])).values, X
    )


@pytest.mark.parametrize("extra", [X / 2, (X > 0).astype(int), np.indices(X.shape)[0] // 2])
def test_further_columns_are_not_modes(table, extra):
    content = text(zip(LONG.splitlines(), ["more", *extra.flat], strict=True))
    with pytest.raises(ValueError, match=r"line 1: .*variable= \(--variable\) from: .*signal"):
        table(content)
    assert_array_equal(table(content, variable="signal").values, X)


def test_code_page_must_be_named(table):
    content = LONG.replace("s5", "sé").encode("cp1252")
    with pytest.raises(ValueError, match=r"line 22: byte 0xE9.*encoding='cp1252' \(--encoding"):
        table(content)
    assert "sé" in table(content, encoding="cp1252").labels[0]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_decimal_mark_or_thousands(table, cell, point, comma):
    content = f"a;b;c;v\nx;y;z;{cell}\n"
    with pytest.raises(ValueError, match=r"line 2: .*decimal=',' \(--decimal ,\)"):
        table(content)
    assert table(content, decimal=".").values.item() == point
    assert table(content, decimal=",").values.item() == comma
    assert table(content + "x;y;zz;0,5\n").values.ravel().tolist() == [comma, 0.5]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("s0,300.0,235,1", "duplicate of line 3"),
        ("s15,300,230,oops", "'oops' is not a finite number"),
        ("s15,300,230,1_0", "'1_0' is not a finite number"),
        ("s15,300,230,inf", "'inf' is not a finite number"),
        ('s15,300,230,"1,5"', "decimal mark is '.'"),
        ("s15,300", "2 cells where others have 4"),
        ("s15,,230,1", "'em' is missing"),
        ("s15,3OO,230,1", "'em' is '3OO' here but a number elsewhere"),
    ],
)
def test_bad_row(table, row, message):
    with pytest.raises(ValueError, match=rf"t\.csv, line 62: .*{message}"):
        table(LONG + row)


@pytest.mark.parametrize("content", [matrix(X[0]), LONG.split("\n", 1)[1], "a,b,v\n1,2,3\n"])
def test_single_file_that_is_no_long_table(table, content):
    with pytest.raises(ValueError, match=r"line 1: .*must be a long table"):
        table(content)


def test_unknown_value_column(table):
    with pytest.raises(ValueError, match=r"no column 'y'.*signal"):
        table(LONG, variable="y")


def test_implied_size_is_refused(table):
    with pytest.raises(ValueError, match=r"1000 x 1000 x 1000\) would pass the size limit"):
        table(text([["i", "j", "k", "v"], *([n, n, n, n / 2] for n in range(1000))]))


def test_constant_remark_is_not_a_mode(table):
    content = LONG.replace("\n", ",checked\n").replace("checked", "remark", 1)
    assert_array_equal(table(content).values, X)


def test_totals_are_left_out_with_a_warning(folder, table):
    with pytest.warns(UserWarning, match="line 62: the row 'Total' is taken for a summary") as seen:
        assert_array_equal(table(LONG + "Total,300,230,1").values, X)
    assert seen[0].filename == __file__


@pytest.mark.parametrize("left", [EMISSION, WORDS[:4]])
def test_totals_below_matrices(folder, left):
    with pytest.warns(UserWarning, match="left out"):
        tensor = folder(matrix(x, left=left) + text([["Total", *x.sum(axis=0)]]) for x in X)
    assert_array_equal(tensor.values, X)


def test_a_row_may_be_called_mean(folder):
    names = ["min", "max", "sd", "mean"]
    assert lists(folder(matrix(x, left=names) for x in X))[1] == names


@pytest.mark.parametrize("negative", [r"(\1)", r"\1-"])
def test_other_ways_to_write_a_negative_number(table, negative):
    assert_array_equal(table(re.sub(r"-([\d.]+)", negative, LONG)).values, X)


def test_notes_may_have_any_bytes_and_quotation_marks(folder):
    notes = 'ｻﾝﾌﾟﾙ:,表示\nRemark:,"blank" run\nCell:,"5 mm\n\n'.encode("cp932")
    assert_array_equal(folder(notes + matrix(x).encode() for x in X).values, X)


def test_corner_of_several_words_between_spaces(folder):
    tensor = folder(matrix(x, ["Wavelength (nm)"]).replace(",", " ") for x in X)
    assert lists(tensor)[1:] == [EMISSION, EXCITATION]


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ([f"Ex {x} nm" for x in EXCITATION], EXCITATION),
        ([f"a1_{x}.00" for x in EXCITATION], EXCITATION),
        ([f"s{x}" for x in EXCITATION], [f"s{x}" for x in EXCITATION]),
        ([f"item 1.{x}" for x in range(5)], [f"item 1.{x}" for x in range(5)]),
        (["Intensity"] * 5, None),
    ],
)
def test_wavelengths_are_taken_from_text_but_names_are_kept(folder, header, labels):
    assert lists(folder(matrix(x, ["nm"], header) for x in X))[2] == labels


@pytest.mark.parametrize("line", [2, 3, 5])
@pytest.mark.parametrize("spoil", ["x{}", "{},7", "{}x", ",{}"])
def test_a_spoilt_row_is_never_taken_for_a_note(folder, line, spoil):
    def spoilt(values):
        lines = matrix(values).splitlines()
        lines[line - 1] = spoil.format(lines[line - 1])
        return "\n".join(lines)

    with pytest.raises(ValueError, match=r"s0\.csv, line \d"):
        folder(map(spoilt, X))


def test_a_lone_value_in_the_margin_is_kept(folder):
    values = X.copy()
    values[1, :, 4] = values[1, 2] = np.nan
    values[1, 2, 4] = 7
    assert_array_equal(folder(text(x).replace("nan", "") for x in values).values, values)


def test_scans_with_their_own_ranges_share_one_axis(folder):
    scans = [[(x, x * k) for x in range(k, k + 6)] for k in (1, 2, 3)]
    expected = [[x * k if k <= x < k + 6 else np.nan for k in (1, 2, 3)] for x in range(1, 9)]
    side_by_side = [["nm", "counts"] * 3, *(sum(row, ()) for row in zip(*scans, strict=True))]
    for rows in side_by_side, [point for scan in scans for point in scan]:
        assert_array_equal(folder([text(rows)] * 2).values, [expected] * 2)


def test_stacked_scans_that_were_cut_short(folder):
    rows = [[EMISSION[j], x] for (_, j), x in np.ndenumerate(X[0].T)]
    with pytest.raises(ValueError, match="line 19: the last scan ends before the others"):
        folder([text(rows[:-1])])
