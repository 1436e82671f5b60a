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
