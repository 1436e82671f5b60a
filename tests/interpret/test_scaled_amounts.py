"""Amounts are in the original units, whichever of the data and the model knows of the scaling."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpd_atds as ca

LABELS = ([f"s{n}" for n in range(12)], np.arange(9) + 0.5, np.arange(7) + 0.5)


def planted(seed):
    """A tensor whose slices differ much in size, and its peaks."""
    rng = np.random.default_rng(seed)
    peaks, b, c = (rng.gamma(1, size=(n, 2)) * rng.lognormal(size=(n, 1)) for n in (12, 9, 7))
    values = np.einsum("ir,jr,kr->ijk", peaks, b / b.max(axis=0), c / c.max(axis=0))
    return ca.LabelledTensor(values * rng.normal(1, 1e-5, values.shape), LABELS), peaks


def assert_same(amounts, peaks):
    assert_allclose(np.sort(np.asarray(amounts)), np.sort(peaks), rtol=1e-2)


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("seed", range(3))
def test_either_the_data_or_the_model_may_have_lost_the_scale(mode, seed):
    raw, peaks = planted(seed)
    data = ca.preprocess(raw, scale=mode)
    model = ca.cpd(data, 2, nonnegative=True)
    assert_same(ca.scores(data.values, model), peaks)
    assert_same(ca.scores(data, ca.cpd(data.values, 2, nonnegative=True)), peaks)
    new = raw.drop(0, positions=range(8))
    for given in (new, ca.preprocess(new, scale=mode)):
        assert_same(found := ca.scores(given, model), peaks[8:])
        assert not found.misfit.any()
    samples = {LABELS[0][at] for at in peaks.argmax(axis=0)}
    assert {name for name in LABELS[0] if f">{name}<" in model._repr_html_()} == samples


def test_project_takes_unrecorded_samples_as_prepared_and_warns_if_none_fits():
    raw = planted(0)[0]
    model = ca.cpd(data := ca.preprocess(raw, scale=2), 2)
    by_hand = ca.LabelledTensor(data.values, LABELS)
    assert_allclose(ca.project(by_hand, model), model.factors[0] * model.weights, rtol=1e-3)
    with pytest.warns(UserWarning, match=r"no new sample fits.*\(scaling\).*data\.apply"):
        ca.project(raw, model)


def test_raw_samples_cannot_be_centred_by_the_model_alone():
    raw = planted(0)[0]
    with pytest.raises(ValueError, match=r"Centred across mode 0\. Pass data\.apply"):
        ca.scores(raw.drop(0, positions=0), ca.cpd(ca.preprocess(raw, center=0), 2))


@pytest.mark.parametrize("options", [{"scale": 0}, {"scale": 2}, {"center": 0, "scale": 1}])
def test_a_pickle_from_before_the_notes_knows_its_steps(options):
    data = ca.preprocess(planted(0)[0], **options)
    steps, scales = data.steps, data._notes.scales[options["scale"]]
    del vars(data)["_notes"], vars(data)["_n_steps"]
    opened = pickle.loads(pickle.dumps(data))
    assert opened.steps == steps
    assert_allclose(opened._notes.scales[options["scale"]], scales)
