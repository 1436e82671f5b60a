import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.metrics import congruence_coefficient
from tlviz.factor_tools import factor_match_score as tlviz_match
from tlviz.outliers import compute_leverage

import cpd_atds as ca
from cpd_atds.cp._request import make_request
from cpd_atds.experiments import cp_problem
from cpd_atds.validate._halves import cut_in_half
from cpd_atds.validate._split_half import numbered_like

PROBLEM = cp_problem((11, 9, 8), 3, snr=30)
DATA = ca.LabelledTensor(PROBLEM.tensor, (list("abcdefghijk"), None, None), ("sample", "x", "y"))


@pytest.mark.parametrize("mode", range(3))
def test_skip_mode_agrees_with_tlviz(mode):
    a, b = (cp_problem((4, 5, 6), 3, random_state=seed).truth for seed in (mode, 9))
    expected = tlviz_match(a, b, consider_weights=False, skip_mode=mode)
    b.factors[mode] = np.ones((2, 3))
    assert_allclose(ca.factor_match_score(a, b.factors, skip_mode=mode), expected)


@pytest.mark.parametrize("shape", [(4, 5, 6), (3, 3, 3)])
def test_two_matrices_are_two_factors(shape):
    a, b = (cp_problem(shape, 3, random_state=seed).truth.factors for seed in (1, 2))
    expected = congruence_coefficient(a[1:], b[1:])[0]
    assert_allclose(ca.factor_match_score(a[1:], [f.tolist() for f in b[1:]]), expected)
    assert_allclose(ca.factor_match_score((None, a[1:]), ([1, 2, 3], b[1:])), expected)
    with pytest.raises(
        ValueError, match=r"three or more factor matrices.*\[\(\d, 3\), \(\d, 3\)\]"
    ):
        ca.leverage(a[1:])


def test_modes_go_by_name():
    model, truth = ca.cpd(DATA, 3), PROBLEM.truth
    expected = ca.factor_match_score(truth.factors[1:2], model.factors[1:2])
    assert ca.factor_match_score(truth, model, skip_mode=["sample", 2]) == pytest.approx(expected)
    assert_array_equal(ca.leverage(model, "y"), ca.leverage(model, 2))
    assert len(ca.residual_per_slice(DATA, truth, mode="x")) == 9
    assert len(ca.explained_variance(PROBLEM.tensor, model, mode="y")) == 8
    with pytest.raises(ValueError, match="every mode"):
        ca.factor_match_score(model, model, skip_mode=range(3))


@pytest.mark.parametrize("mode", range(3))
def test_leverage_agrees_with_tlviz(mode):
    expected = compute_leverage(PROBLEM.truth.factors[mode])
    assert_allclose(ca.leverage(PROBLEM.truth, mode), np.ravel(expected))


def test_leverage_counts_only_independent_live_columns():
    factors = cp_problem((6, 5, 4), 4, complex=True).truth.factors
    factors[0][:, 1] = 2j * factors[0][:, 0]
    live = factors[0][:, [0, 2]]
    assert_allclose(ca.leverage(([1, 1, 1, 0], factors)), np.diag(live @ np.linalg.pinv(live)).real)
    assert not ca.leverage(([0] * 4, factors)).any()


@pytest.mark.parametrize("mode", range(3))
def test_split_half_equals_two_fits_by_hand(mode):
    mask = np.random.default_rng(mode).random(DATA.values.shape) > 0.1
    values = np.where(mask, DATA.values, 1e6)
    halves = ca.split_half(values, 3, mode, mask=mask, tol=1e-9)
    parts = [np.arange(start, values.shape[mode], 2) for start in (0, 1)]
    fits = [ca.cpd(values.take(p, mode), 3, mask=mask.take(p, mode), tol=1e-9) for p in parts]
    assert_allclose(halves.match, tlviz_match(*fits, consider_weights=False, skip_mode=mode))
    for model, positions, part in zip(halves.models, halves.positions, parts, strict=True):
        assert model.labels[mode].tolist() == positions.tolist() == part.tolist()


@pytest.mark.filterwarnings(
    "ignore::cpd_atds.DegeneracyWarning", "ignore::cpd_atds.ConvergenceWarning"
)
def test_the_true_rank_is_validated_and_a_higher_one_is_not(tmp_path):
    good, bad = ca.split_half(DATA, 3, "sample"), ca.split_half(DATA, 4)
    assert good.validated and "agree on every component" in repr(good)
    assert good.models[1].labels[0].tolist() == list("bdfhj")
    assert not bad.validated and "differ in component" in repr(bad)
    good.to_csv(tmp_path / "halves.csv")
    assert "component,match,lowest_cosine,agrees" in (tmp_path / "halves.csv").read_text()


def test_empty_components_do_not_agree():
    assert ca.split_half(np.zeros((4, 3, 3)), 1).match == 0


def test_components_take_the_numbers_of_the_whole_model():
    model = ca.cpd(DATA, 3)
    model.factors = [factor[:, [2, 0, 1]] for factor in model.factors]
    halves, lowest = numbered_like(ca.split_half(DATA, 3), model)
    assert lowest.min() > 0.99 and [row.component for row in halves] == [1, 2, 3]
    for column, row in zip(model.factors[1].T, halves, strict=True):
        for half, own in zip(halves.models, row.columns, strict=True):
            assert abs(column @ half.factors[1][:, own]) > 0.99


def test_kinds_of_split():
    def first(split, **options):
        halves = cut_in_half(make_request(DATA, 3, **options), 0, split)
        assert sorted(np.concatenate([half.positions[0] for half in halves])) == list(range(11))
        return halves[0].positions[0].tolist()

    assert first("contiguous") == list(range(6)) and first([9, 2]) == [2, 9]
    assert first("random") == first("random") != first("random", random_state=1)


@pytest.mark.parametrize("shape", [(), (8,), (9, 8), (11, 1, 1), (11, 9, 8)])
def test_what_belongs_to_an_entry_is_split_with_it(shape):
    rng = np.random.default_rng(0)
    options = {"sigma": rng.random(shape), "mask": np.arange(72).reshape(9, 8) % 7 > 0}
    request = make_request(DATA, 3, init=PROBLEM.truth, tol=1, **options)
    for (data, _, plan, init), (rows, *_) in cut_in_half(request, 0, "random"):
        for name, whole in options.items():
            assert_array_equal(getattr(data, name), np.broadcast_to(whole, (11, 9, 8))[rows])
        assert_allclose(
            np.einsum("r,ir,jr,kr->ijk", init[0], *init[1]), PROBLEM.truth.to_tensor()[rows]
        )
        assert plan.tol == 1


def test_a_slice_that_one_half_never_saw_is_left_out_of_both():
    values = DATA.values.copy()
    values[1::2, 4] = np.nan
    halves = ca.split_half(values, 3)
    assert halves.validated
    assert [model.labels[1].tolist() for model in halves.models] == [[0, 1, 2, 3, 5, 6, 7, 8]] * 2


def test_tensors_on_disk_and_in_dask_split_alike(tmp_path):
    import dask.array
    import h5py

    np.save(tmp_path / "x.npy", DATA.values)
    options = {"split": "random", "mask": np.arange(72).reshape(9, 8) % 7 > 0}
    expected = ca.split_half(DATA, 3, **options).match
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for tensor in (
            np.load(tmp_path / "x.npy", mmap_mode="r"),
            file.create_dataset("x", data=DATA.values),
            dask.array.from_array(DATA.values),
        ):
            assert_allclose(ca.split_half(tensor, 3, **options).match, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("tensor", "options", "error", "message"),
    [
        (DATA.values[:1], {}, ValueError, "has one slice"),
        (DATA, {"split": "odd"}, ValueError, "one of alternate"),
        (DATA, {"split": range(11)}, ValueError, "leave some"),
        (DATA, {"mode": 3}, ValueError, "from 0 to 2"),
        (DATA, {"mask": np.ones((6, 9, 8), bool)}, ValueError, "mask must have"),
        (DATA, {"nonneg": True}, TypeError, "nonneg"),
    ],
)
def test_split_half_refuses(tensor, options, error, message):
    with pytest.raises(error, match=message):
        ca.split_half(tensor, 2, **options)
