"""Tables whose rows repeat or are absent, against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds.files.tables import _events

KEYS = ["station", "day", "hour"]


@pytest.fixture
def log(tmp_path):
    rng = np.random.default_rng(0)
    columns = {
        "station": ["mill", "park", "quay"],
        "day": ["fri", "mon", "tue"],
        "hour": [7, 8, 17, 18],
    }
    frame = pd.DataFrame({name: rng.choice(levels, 50) for name, levels in columns.items()})
    frame["minutes"] = np.where(rng.random(50) < 0.1, np.nan, rng.integers(1, 30, 50))
    frame.to_csv(tmp_path / "log.csv", index=False)
    return frame, tmp_path / "log.csv"


def cube(series, absent):
    full = pd.MultiIndex.from_product(series.index.levels)
    return (
        series.astype(float)
        .reindex(full, fill_value=absent)
        .to_numpy()
        .reshape(series.index.levshape)
    )


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("absent", [None, "zero", "missing"])
@pytest.mark.parametrize("repeats", ["count", "sum", "mean"])
def test_repeated_rows_are_merged_as_pandas_merges_them(log, repeats, absent, large, monkeypatch):
    if large:
        monkeypatch.setattr(_events, "_LARGE", 0)
        monkeypatch.setattr(_events, "_THIN", 0)
    groups = log[0].groupby(KEYS)["minutes"]
    merged = {"count": groups.size(), "sum": groups.sum(min_count=1), "mean": groups.mean()}
    missing = absent == "missing" or (absent is None and repeats == "mean")
    tensor = ca.load(log[1], keys=KEYS, repeats=repeats, absent=absent)
    assert_allclose(np.asarray(tensor), cube(merged[repeats], np.nan if missing else 0))
    assert ("sparse" in repr(tensor)) == large and tensor.labels[2].tolist() == [7, 8, 17, 18]


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_a_log_needs_no_number(log, separator):
    words = log[0][KEYS].assign(hour=lambda frame: "h" + frame.hour.astype(str).str.zfill(2))
    words.to_csv(log[1], sep=separator, index=False)
    counted = cube(words.groupby(KEYS).size(), 0)
    assert_allclose(ca.load(log[1], repeats="count").values, counted)
    log[1].write_text("Trips\n" + log[1].read_text().replace("\n", separator + "\n"))
    assert_allclose(ca.load(log[1], keys="Station,DAY,hour", repeats="count").values, counted)


def test_the_options_are_named_where_they_would_help(log):
    with pytest.raises(ValueError, match="repeats="):
        ca.load(log[1], keys=KEYS)
    tally = log[0].groupby(KEYS).size().rename("trips")
    tally.to_csv(log[1])
    with pytest.warns(UserWarning, match="absent='zero'"):
        assert_allclose(ca.load(log[1]).values, cube(tally, np.nan))
    assert_allclose(ca.load(log[1], absent="zero").values, cube(tally, 0))
    with pytest.raises(ValueError, match="one of count, sum, mean"):
        ca.load(log[1], repeats="max")


def test_a_tns_file_counts_from_zero_if_it_has_one(tmp_path):
    (path := tmp_path / "x.tns").write_text("1 1 1 5\n1 0 2 7\n1 1 1 2\n")
    with pytest.warns(UserWarning, match="first slice of mode 0 and mode 2 empty. SPLATT"):
        values = ca.load(path).values
        gaps = np.isnan(ca.load(path, absent="missing").values)
    assert values.shape == (2, 2, 3) and (values[1, 1, 1], values[1, 0, 2], values.sum()) == (
        7,
        7,
        14,
    )
    assert gaps.sum() == 10


def test_a_log_without_a_header_is_noticed(tmp_path):
    rows = ["al\tlikes\tbo", "bo\tlikes\tal", "al\tknows\tbo", "bo\tknows\tal"]
    (tmp_path / "t.tsv").write_text("\n".join(rows))
    with pytest.warns(UserWarning, match="taken for the header, but its cells recur"):
        ca.load(tmp_path / "t.tsv", repeats="count")


def test_codes_that_are_equal_as_numbers_stay_apart():
    frame = pd.DataFrame({"v": ["1.1", "1.10"] * 2, "a": list("xxyy"), "b": list("pqqp")})
    assert ca.load(frame, repeats="count").labels[0].tolist() == ["1.1", "1.10"]


@pytest.mark.parametrize("keys", [KEYS, KEYS[:2]])
def test_a_log_of_words_is_counted_in_a_workbook_and_refused_with_advice(log, tmp_path, keys):
    frame = log[0][keys].assign(kind=np.where(log[0].hour > 12, "late", "early")).iloc[:, :3]
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    frame.to_csv(tmp_path / "t.csv", index=False)
    counted = ca.load(tmp_path / "t.xlsx", repeats="count")
    assert_allclose(counted.values, cube(frame.groupby(list(frame)).size(), 0))
    with pytest.raises(ValueError, match="count them with repeats="):
        ca.load(tmp_path / "t.csv")


def test_ordered_categories_and_durations_keep_their_order(log):
    days = pd.Categorical(log[0].day, ["mon", "tue", "fri"], ordered=True)
    frame = log[0][KEYS].assign(day=days, hour=pd.to_timedelta(log[0].hour - 17, "h"))
    tensor = ca.load(frame, repeats="count")
    assert tensor.labels[1].tolist() == ["mon", "tue", "fri"]
    assert_allclose(tensor.values, cube(frame.groupby(KEYS, observed=True).size(), 0))
