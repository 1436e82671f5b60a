"""Keys are told from values, and what could be either is put to the user."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cpd_atds import load

SCORES = np.random.default_rng(0).integers(0, 10, (6, 5, 3))
KEYS = pd.MultiIndex.from_product([[*"abcdef"], [*"uvwxy"]], names=["product", "judge"])
WIDE = pd.DataFrame(SCORES.reshape(30, 3), KEYS, ["sweet", "sour", "bitter"]).reset_index()
LONG = WIDE.melt(["product", "judge"], var_name="taste", value_name="score")
SORTED = SCORES[..., ::-1]  # a long table's labels are sorted: bitter, sour, sweet
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "t.csv", index=False)
        return load(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE.iloc[:, [2, 3, 4, 0, 1]],
        WIDE.iloc[:, [0, 2, 3, 1, 4]],
        WIDE.sample(frac=1, random_state=0),
        WIDE.reset_index(names="row"),
        WIDE.assign(unit="points"),
    ],
)
def test_wide_table(read, frame):
    tensor = read(frame)
    assert_array_equal(tensor.values, SCORES)
    assert tensor.labels[2].tolist() == ["sweet", "sour", "bitter"]
    assert tensor.mode_names == ("product", "judge", "variable")


def test_wide_table_with_absent_rows_and_a_constant_column(read):
    expected = np.dstack([SCORES, np.zeros((6, 5))])
    expected[0, :2] = np.nan
    assert_array_equal(read(WIDE.assign(salty=0).iloc[2:]).values, expected)


@pytest.mark.parametrize(
    "frame",
    [
        WIDE.iloc[:, :4],
        WIDE.iloc[::3],
        pd.concat([WIDE, WIDE.iloc[:1].assign(sweet=3)]),
        pd.concat([WIDE, WIDE.assign(sweet=(WIDE.sweet + 1) % 10)]).iloc[:, :4],
        pd.concat([WIDE.assign(day=1), WIDE.assign(day=2)]).iloc[:, [0, 1, 5, 2, 3, 4]],
        WIDE.assign(product=WIDE["product"] + WIDE.judge).drop(columns="judge"),
    ],
    ids=["two scores", "few rows", "a repeat", "all repeated", "three keys", "one key"],
)
def test_doubtful_layout_names_the_option(read, frame):
    with pytest.raises(ValueError, match=r"line 1: more than one .* keys= \(--keys\)"):
        read(frame)


def test_keys_settle_the_layout_and_the_order_of_the_modes(read):
    tensor = read(WIDE.iloc[:, :4], keys=["judge", "product"])
    assert_array_equal(tensor.values, SCORES[..., :2].transpose(1, 0, 2))
    tensor = read(LONG.assign(sd=0.5), keys="taste, judge, product", variable="score")
    assert_array_equal(tensor.values, SORTED.T)
    with pytest.raises(ValueError, match=r"no column 'day'.* product, judge"):
        read(WIDE, keys=["day", "judge"])


def test_one_column_of_a_wide_table_is_no_tensor(read):
    with pytest.raises(ValueError, match="sour by product and judge is only a matrix"):
        read(WIDE, variable="sour")


def test_columns_that_describe_a_key_are_left_out_by_name(read):
    with pytest.warns(UserWarning, match="left out: brand"):
        tensor = read(LONG.assign(brand=LONG["product"] < "c").iloc[:, [4, 0, 1, 2, 3]])
    assert_array_equal(tensor.values, SORTED)


@pytest.mark.parametrize("rows", [slice(7, 8), slice(0, 30)])
@pytest.mark.parametrize("misspell", [str.upper, lambda name: f"{name[:2]} {name[2:]}"])
def test_keys_that_differ_in_case_or_spaces_are_one(read, rows, misspell):
    frame = LONG.assign(judge="judge" + LONG.judge)
    frame.iloc[rows, 1] = frame.iloc[rows, 1].map(misspell)
    with pytest.warns(UserWarning, match="case or spaces are read as one"):
        tensor = read(frame)
    assert_array_equal(tensor.values, SORTED)
    assert tensor.labels[1].tolist() == [f"judge{each}" for each in "uvwxy"]


def test_spellings_with_rows_of_their_own_are_different(read):
    tensor = read(LONG.replace({"bitter": "AA", "sour": "Aa", "sweet": "aa"}))
    assert_array_equal(tensor.values, SORTED)


def test_stray_spelling_does_not_hide_a_duplicate(read):
    with pytest.raises(ValueError, match="line 92: this row is a duplicate of line 2"):
        read(pd.concat([LONG, LONG.iloc[:1].assign(product="A")]))


def test_label_with_a_single_row_is_pointed_out(read):
    frame = LONG.copy()
    frame.loc[3, "taste"] = "swete"
    with pytest.warns(UserWarning, match="line 5: only this row has taste='swete'"):
        read(frame)
