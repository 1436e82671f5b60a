import itertools
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpd_atds as ca
from cpd_atds.experiments import cp_problem


@pytest.fixture
def data():
    values = cp_problem((5, 6, 4), 2, snr=30).tensor + 3
    values.flags.writeable = False
    labels = (list("abcde"), np.arange(300, 360, 10, dtype=np.float32) + 0.1, None)
    return ca.LabelledTensor(values, labels, ("sample", "Emission", None))


def test_drop_by_label_range_and_position(data):
    for how in ({"labels": ["d", "b"]}, {"positions": [1, -2]}, {"positions": slice(1, 4, 2)}):
        less = data.drop("sample", **how)
        assert_array_equal(less.values, data.values[[0, 2, 4]])
        assert not np.shares_memory(less.values, data.values)
        assert less.labels[0].tolist() == ["a", "c", "e"] and less.mode_names == data.mode_names
    assert_array_equal(
        data.drop("emission", labels=slice(310.1, 330.1)).values, data.values[:, [0, 4, 5]]
    )
    assert_array_equal(data.drop(1, labels=300.1).values, data.values[:, 1:])
    assert data.drop(0, positions=np.arange(5) > 1).labels[0].tolist() == ["a", "b"]
    assert data.drop(0, labels=[]).values.shape == (5, 6, 4)


def test_unlabelled_slices_keep_their_numbers(data):
    assert_array_equal(data.drop(2, labels=[1]).values, data.values[:, :, [0, 2, 3]])
    assert data.drop(2, positions=1).drop(2, labels=2).labels[2].tolist() == [0, 3]


@pytest.mark.parametrize(
    ("mode", "how", "error", "message"),
    [
        (0, {}, TypeError, "either labels or positions"),
        (0, {"labels": "z"}, ValueError, r"mode 0 \(sample\) has no label 'z'; its labels are 'a'"),
        (0, {"labels": [2]}, ValueError, "no label 2"),
        (1, {"labels": ["x"]}, ValueError, "no label 'x'"),
        (1, {"labels": slice(1, 2)}, ValueError, "no label from 1 to 2"),
        (0, {"labels": slice("a", "b")}, ValueError, "needs numbers"),
        (1, {"labels": slice("a", 3)}, ValueError, "needs numbers"),
        (True, {"positions": 0}, TypeError, "number or the name of a mode"),
        (2, {"labels": [4]}, ValueError, "no label 4; its labels are 0, 1, 2, 3"),
        (2, {"labels": slice(None, 2)}, ValueError, "give positions"),
        (0, {"positions": [5]}, ValueError, "from 0 to 4"),
        (0, {"positions": [1.5]}, TypeError, "whole numbers"),
        (0, {"positions": range(5)}, ValueError, "all 5 slices"),
        ("time", {"positions": 0}, ValueError, "no mode has that name"),
    ],
)
def test_drop_refuses(data, mode, how, error, message):
    with pytest.raises(error, match=message):
        data.drop(mode, **how)


def test_data_and_model_go_to_xarray_and_netcdf(data, tmp_path):
    import xarray

    array, model = data.to_xarray(), ca.cpd(data, 2)
    assert_array_equal(array.sel(sample="c"), data.values[2])
    model.to_xarray().to_netcdf(tmp_path / "model.nc", engine="scipy")
    saved = xarray.load_dataset(tmp_path / "model.nc", engine="scipy")
    product = (saved.weights * saved.factor_0 * saved.factor_1 * saved.factor_2).sum("component")
    xarray.testing.assert_allclose(product, array.copy(data=model.to_tensor()))
    assert saved.component.values.tolist() == [1, 2]
    assert saved.relative_error == model.relative_error


def test_xarray_dimensions_are_distinct_and_its_absence_is_explained(data, monkeypatch):
    clashing = ca.LabelledTensor(data.values, (), ("x", "x", "component"))
    assert clashing.to_xarray().dims == ("x", "x_1", "component")
    assert ca.cpd(clashing, 1).to_xarray().factor_2.dims == ("component_2", "component")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        data.to_xarray()


@pytest.mark.parametrize(("center", "scale"), list(itertools.permutations(range(3), 2)))
@pytest.mark.parametrize("size", [1, 1e-200, 1e200])
def test_centred_scaled_and_undone_with_gaps(data, center, scale, size):
    mask = np.random.default_rng(center).random((5, 6, 4)) > 0.15
    prepared = ca.preprocess(data.values * size, center=center, scale=scale, mask=mask)
    seen = np.ma.array(data.values, mask=~mask)
    centred = seen - seen.mean(center, keepdims=True)
    others = tuple({0, 1, 2} - {scale})
    expected = centred / (centred**2).mean(others, keepdims=True) ** 0.5
    assert_allclose(prepared.values, expected.filled(np.nan), atol=1e-12)
    assert_allclose(prepared.undo(prepared).values / size, seen.filled(np.nan))


@pytest.mark.parametrize("complex", [False, True])
def test_the_rank_survives_and_a_prediction_returns_to_the_data(complex):
    values = cp_problem((7, 6, 5, 3), 2, complex=complex).tensor + np.arange(3)
    prepared = ca.preprocess(values, center=0, scale=2)
    assert_allclose(prepared.undo(ca.cpd(prepared, 2)).values, values, atol=1e-7)


def test_a_constant_slice_is_not_blown_up(data):
    values = data.values.copy()
    values[:, :, 1] = 0.1 + 0.2 * np.arange(6) / 7
    prepared = ca.preprocess(values, center=0, scale=2)
    assert prepared.scale[0, 0, 1] == 1 and abs(prepared.values[:, :, 1]).max() < 1e-15


def test_labels_and_the_way_back_survive_masking_dropping_and_pickling(data):
    mask = np.arange(6)[:, None] > np.arange(4)
    prepared = ca.preprocess(data, center="sample", scale="Emission", mask=mask)
    prepared = pickle.loads(pickle.dumps(prepared.drop(0, labels="a").drop(1, positions=-1)))
    back = prepared.undo(prepared.values)
    assert_allclose(back.values, np.where(mask, data.values, np.nan)[1:, 1:5])
    assert back.labels[0].tolist() == list("bcde") and back.mode_names == data.mode_names
    assert_array_equal(back.labels[1], data.labels[1][1:5])


def test_new_samples_are_treated_like_the_old(data):
    mask = np.arange(6)[:, None] > np.arange(3)
    prepared = ca.preprocess(data.drop(2, positions=0), center=0, scale=1, mask=mask)
    turned = ca.LabelledTensor(data.values[3:, ::-1], (["x", "y"], data.labels[1][::-1], None))
    new = prepared.apply(turned)
    assert_allclose(new.values, prepared.values[3:])
    assert new.labels[0].tolist() == ["x", "y"] and new.mode_names == data.mode_names
    assert_allclose(prepared.undo(new).values, prepared.undo(prepared).values[3:])
    with pytest.raises(ValueError, match=r"lacks the labels 320.* in mode 1 \(Emission\)"):
        prepared.apply(data.drop(1, positions=2))
    with pytest.raises(ValueError, match="nothing carries over"):
        ca.preprocess(data, scale=0).apply(data)


def test_masked_integer_and_dask_input():
    import dask.array

    counts = np.ma.masked_equal(np.arange(24, dtype=np.uint8).reshape(4, 3, 2), 7)
    for given in (counts, dask.array.from_array(counts, 2, asarray=False)):
        assert_allclose(
            ca.preprocess(given, center=0).values, (counts - counts.mean(0)).filled(np.nan)
        )


def test_preprocess_refuses(data):
    with pytest.raises(TypeError, match="give center, scale or mask"):
        ca.preprocess(data)
    with pytest.raises(ValueError, match="two different modes"):
        ca.preprocess(data, center=0, scale="sample")
    with pytest.raises(ValueError, match="infinity"):
        ca.preprocess(data.values * np.inf, center=0)
    with pytest.raises(ValueError, match="no observed entry"):
        ca.preprocess(data, mask=np.zeros(4, bool))
    with pytest.raises(ValueError, match=r"prediction has shape \(5, 5, 4\)"):
        ca.preprocess(data, center=0).undo(data.values[:, 1:])
    turned = data.to_xarray().isel(Emission=slice(None, None, -1))
    with pytest.raises(ValueError, match=r"other labels in mode 1 \(Emission\)"):
        ca.preprocess(data, center=0).undo(turned)
