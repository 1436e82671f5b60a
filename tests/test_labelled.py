"""A labelled tensor is consistent once it is made."""

import numpy as np
import pytest

import cpd_atds as ca

VALUES = np.arange(1.0, 25).reshape(2, 3, 4)


@pytest.mark.parametrize(
    ("labels", "names", "message"),
    [
        ((["a", "b", "c"], None, None), (), r"labels\[0\] .* 2 entries .* shape \(3,\)"),
        ((None, None, np.ones((4, 1))), (), r"labels\[2\] .* shape \(4, 1\)"),
        (("ab", None, None), (), r"labels\[0\]"),
        ((None, None), (), "labels must have one item for each of the 3 modes, but has 2"),
        ((), ("a", "b", "c", "d"), "mode_names must have one item .* has 4"),
        ((), "abc", "mode_names must be a tuple"),
        ({0: [1, 2], 1: None, 2: None}, (), "labels must be a tuple"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, names, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ca.LabelledTensor(VALUES, labels, names)


def test_labels_given_as_lists_reach_the_saved_model(tmp_path):
    tensor = ca.LabelledTensor(VALUES, [["a", "b"], range(3), None], ["who", np.str_("t"), None])
    ca.cpd(tensor, 1).save(tmp_path / "model.npz")
    model = ca.load_model(tmp_path / "model.npz")
    assert [axis.tolist() for axis in model.labels[:2]] == [["a", "b"], [0, 1, 2]]
    assert model.mode_names == ("who", "t", None)


def test_labels_and_names_may_be_left_out():
    for tensor in ca.LabelledTensor(VALUES), ca.LabelledTensor(VALUES, None, None):
        assert tensor.labels == tensor.mode_names == (None, None, None)


def test_printing_gives_a_summary():
    values = np.where(VALUES > 3, VALUES, np.nan)
    tensor = ca.LabelledTensor(values, (["a", "b"], [340.5, 320, 300], None), ("who", None, "t"))
    summary = (
        " of shape (2, 3, 4), 12.5% missing\n"
        "  mode 0 (who): length 2, labelled a to b\n"
        "  mode 1: length 3, labelled 340.5 to 300\n"
        "  mode 2 (t): length 4, no labels"
    )
    assert str(tensor) == repr(tensor) == f"LabelledTensor{summary}"
    assert (
        str(ca.preprocess(tensor, scale=0))
        == f"PreprocessedTensor{summary}\n  Scaled within mode 0 (who)."
    )


def test_the_summary_counts_masked_entries_and_reads_no_file(tmp_path):
    np.save(tmp_path / "x.npy", VALUES)
    for values, text in [
        (VALUES.astype(int), "nothing missing"),
        (np.ma.masked_less(VALUES.astype(int), 7), "25% missing"),
        (np.load(tmp_path / "x.npy", mmap_mode="r"), "not counted"),
    ]:
        assert text in str(ca.LabelledTensor(values))
