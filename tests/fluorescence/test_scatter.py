import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cpd_atds as ca

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EMISSION, EXCITATION = np.arange(250, 620, 3), np.arange(240, 330, 5)


def spectra(names=(), labels=(None, EMISSION, EXCITATION), values=None):
    shape = [3 if axis is None else len(axis) for axis in labels]
    return ca.LabelledTensor(np.ones(shape) if values is None else values, labels, names)


def by_hand(first=15, second=15, raman=None):
    def kept(em, ex):
        ridge = 1e7 / (1e7 / ex - 3400)
        near = raman is not None and min(abs(em - ridge), abs(em - 2 * ridge)) <= raman
        return not (em <= ex + first or abs(em - 2 * ex) <= second or near)

    return np.array([[[kept(em, ex) for ex in EXCITATION] for em in EMISSION]])


@pytest.mark.parametrize(
    ("options", "widths"),
    [
        ({}, ()),
        ({"width": 0}, (0, 0)),
        ({"width": (5, 20)}, (5, 20)),
        ({"width": 8, "raman": True}, (8, 8, 8)),
        ({"width": [10, 20, 4], "raman": True}, (10, 20, 4)),
    ],
)
def test_the_mask_is_the_definition(options, widths):
    assert_array_equal(ca.scatter_mask(spectra(), **options), by_hand(*widths), strict=True)


def test_water_excited_at_350_nm_scatters_at_397():
    data = spectra(labels=(None, np.arange(380, 420), [350]))
    mask = ca.scatter_mask(data, 0.5, raman=True)
    assert data.labels[1][~mask.ravel()].tolist() == [397]


@pytest.mark.parametrize(
    "names",
    [
        ("Emission", "Excitation"),
        ("EmAx", "ExAx"),
        ("lambda_em", "lambda_ex"),
        ("EM (nm)", "EX (nm)"),
        ("emission", None),
        (None, "excWavelength"),
    ],
)
def test_names_settle_the_modes_where_the_ranges_do_not(names):
    data = spectra(("experiment", *names), (None, [300, 400], [250, 450]))
    assert ca.scatter_mask(data).tolist() == [[[True, False], [True, False]]]


def test_modes_in_any_place_with_unsigned_or_text_labels():
    text = [f"{each} nm" for each in EXCITATION]
    data = spectra(labels=(text, ["a", "b"], None, EMISSION.astype(np.uint16)))
    for each in (data, data.to_xarray()):
        assert_array_equal(ca.scatter_mask(each), by_hand()[0].T[:, None, None, :])


def test_doubt_is_a_question_that_the_arguments_answer():
    data = spectra(("id", "a", "b"), ([201, 202], EMISSION, EXCITATION))
    with pytest.raises(ValueError, match=r"emission= \(--emission\)"):
        ca.scatter_mask(data)
    assert_array_equal(ca.scatter_mask(data, emission="a", excitation=2), by_hand())


def test_labels_that_contradict_earlier_cuts_are_warned_of():
    values = np.where(by_hand(), 1.0, np.nan)
    assert_array_equal(ca.scatter_mask(spectra(values=values)), by_hand())
    emission, excitation = np.arange(320, 500, 5), np.array([230, 260, 330, 340])
    values = np.where(emission[:, None] > excitation[::-1] + 10, 1.0, np.nan)[None]
    with pytest.warns(UserWarning, match="mode 2 may be in reverse order"):
        ca.scatter_mask(spectra(labels=(None, emission, excitation), values=values))


def test_cutting_scatter_recovers_the_spectra():
    rng = np.random.default_rng(0)
    truth = [
        rng.random((8, 2)),
        np.exp(-(((EMISSION[:, None] - [350, 420]) / 30) ** 2)),
        np.exp(-(((EXCITATION[:, None] - [270, 295]) / 20) ** 2)),
    ]
    ridge = 9 * np.exp(-(((EMISSION[:, None] - EXCITATION) / 4) ** 2))
    data = spectra(
        values=np.einsum("ir,jr,kr->ijk", *truth) + ridge, labels=(range(8), EMISSION, EXCITATION)
    )
    model = ca.cpd(ca.preprocess(data, mask=ca.scatter_mask(data)), 2, nonnegative=True)
    assert model.labels[1].tolist() == EMISSION[2:].tolist()
    assert ca.factor_match_score(model, [truth[0], truth[1][2:], truth[2]]) > 0.9999


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((2, 3, 4)), {}, "no two modes have them"),
        (spectra((None, "em", "ex"), (None, [1, 2], [250])), {}, r"mode 1 \(em\) has none"),
        (spectra(), {"emission": 1, "excitation": 1}, "two different modes"),
        (spectra(labels=(None, [400], [300])), {"emission": 2}, "not swapped"),
        (spectra(), {"width": -1}, "width must be finite"),
        (spectra(), {"width": (1, 2, 3)}, "needs raman=True"),
        (spectra(), {"width": ()}, "one, two or three"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        ca.scatter_mask(data, **options)
