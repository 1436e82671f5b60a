import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds.experiments import cp_problem

TENSOR = np.round(100 * cp_problem((5, 6, 7), 2, snr=30).tensor)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        np.ma.array,
        xr.DataArray,
        lambda x: x.astype(np.int8),
        lambda x: x.astype(np.float32),
        lambda x: x.astype(">f8"),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    ],
)
def test_forms_of_one_tensor_give_one_model(convert):
    assert_allclose(ca.cpd(convert(TENSOR), np.int64(2)).weights, ca.cpd(TENSOR, 2).weights)


def test_labels_come_from_a_data_array():
    days = np.arange("2020-01-01", "2020-01-08", dtype="datetime64[D]")
    array = xr.DataArray(TENSOR, dims=["who", "x", "day"], coords={"who": [*"abcde"], "day": days})
    model = ca.cpd(array, 2)
    assert model.mode_names == ("who", "x", "day")
    assert model.labels[0].tolist() == [*"abcde"] and model.labels[1] is None
    assert model.labels[2][0] == "2020-01-01"
    with pytest.raises(ValueError, match=r"mode 0 \(who\) at index 1 \(b\)"):
        ca.cpd(array.where(array.who != "b"), 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"tensor": np.eye(3)}, ValueError, "tensor must have 3 to 12 modes.*stack"),
        ({"tensor": np.ones((1,) * 13)}, ValueError, "merge some modes"),
        ({"tensor": np.ones((2, 0, 2))}, ValueError, "tensor is empty"),
        ({"tensor": [[[1, 2], [3]]]}, ValueError, "tensor is not a rectangular array"),
        ({"tensor": [[["1"]]]}, TypeError, "tensor must hold numbers"),
        ({"tensor": None}, TypeError, "tensor must hold numbers"),
        ({"tensor": "data.npy"}, TypeError, "cpd_atds.load"),
        ({"tensor": [[[1, np.inf]]]}, ValueError, "tensor contains infinity"),
        ({"tensor": [[[1, complex(0, np.inf)]]]}, ValueError, "tensor contains infinity"),
        ({"tensor": [[[np.nan]]]}, ValueError, "no observed entry"),
        ({"tensor": np.full((2, 2, 2), 1e308)}, ValueError, "divide it by a constant"),
        ({"rank": 0}, ValueError, "rank must be a positive integer"),
        ({"rank": 2.0}, TypeError, "rank must be a positive integer"),
        ({"rank": True}, TypeError, "rank must be a positive integer"),
        ({"rank": 10**9}, ValueError, "above the limit of 200"),
        ({"method": "als"}, ValueError, "method 'als' is unknown; choose one of atds"),
        ({"tensor": TENSOR * 1j, "method": "shrt"}, ValueError, "'shrt' takes real input only"),
        ({"tensor": TENSOR * 1j, "nonnegative": True}, ValueError, "needs a real tensor"),
        ({"mask": np.ones((2, 2, 2), bool)}, ValueError, "mask must have the tensor's shape"),
        ({"mask": np.full(TENSOR.shape, 0.5)}, ValueError, "mask must be True"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"max_iter": 0}, ValueError, "max_iter must be a positive integer"),
        ({"refine": "no"}, TypeError, "refine must be True or False"),
        ({"random_state": -1}, ValueError, "random_state"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        ca.cpd(**({"tensor": TENSOR, "rank": 2} | arguments))
