"""Many problems at once, against the single calls and against the truth."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds.diagonalization._many_steps import step
from cpd_atds.diagonalization._tangent import Tangent
from cpd_atds.experiments import _draws, cp_problem, jevd_problem, study
from cpd_atds.numerics import _compiled


def tuples(count=30, n=4, members=10, **options):
    options = {"condition": 5, "snr": 30} | options
    return np.array(
        [jevd_problem(n, members, random_state=s, **options).matrices for s in range(count)]
    )


def tensors(count=30, shape=(8, 8, 10), rank=3, **options):
    options = {"snr": 20} | options
    return np.array(
        [cp_problem(shape, rank, random_state=s, **options).tensor for s in range(count)]
    )


def composed(out):
    basis = out.diagonalizers[:, None]
    return (basis * out.eigenvalues[:, :, None]) @ np.linalg.inv(basis)


def in_batch(models):
    return np.array([model.stages[0].name == "batch" for model in models])


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
@pytest.mark.parametrize(
    "options", [{}, {"complex": True}, {"n": 2}, {"n": 6, "snr": 50}, {"snr": None}], ids=str
)
def test_each_tuple_gets_the_minimum_of_the_single_call(options, unit):
    stack = tuples(12, **options)
    out, each = ca.jevd_batch(unit * stack), [ca.jevd(matrices) for matrices in stack]
    assert out.converged.all() and out.batched.mean() > 0.7 and not out.troubles
    assert np.isin(out.starts, ["rjea", "commutant"]).tolist() == out.batched.tolist()
    assert_allclose(out.residuals, [one.residual for one in each], 1e-4, 1e-12)
    rest = (stack - composed(out) / unit).reshape(12, -1)
    sizes = np.linalg.norm(stack.reshape(12, -1), axis=1)
    assert_allclose(np.linalg.norm(rest, axis=1) / sizes, out.residuals, atol=1e-12)
    theirs = np.sort([one.column_uncertainty for one in each])
    assert 0.6 < np.median((np.sort(out.column_uncertainty) + 1e-20) / (theirs + 1e-20)) < 1.01


def test_sigma_is_that_of_the_single_call_for_all_or_for_each():
    stack, levels = tuples(8), np.random.default_rng(0).uniform(1, 3, (8, 10))
    for sigma in (levels, levels[0]):
        out = ca.jevd_batch(stack, sigma=sigma)
        pairs = zip(stack, np.broadcast_to(sigma, levels.shape), strict=True)
        each = [ca.jevd(matrices, sigma=own) for matrices, own in pairs]
        assert_allclose(composed(out), [one.approximation for one in each], atol=2e-3)
        assert_allclose(out.residuals, [one.residual for one in each], 1e-3)


def test_bad_tuples_spoil_no_others_and_share_one_warning():
    stack = tuples()
    stack[3, 0, 0, 0], stack[7], stack[9] = np.nan, np.eye(4, k=1), np.diag([1, 1, 2, 3])
    stack[11] = np.kron(np.eye(2), [[0, 1], [-1, 0]]) * [1, 1, 2, 2] * np.arange(10)[:, None, None]
    given = stack.copy()
    with pytest.warns(ca.ConvergenceWarning, match="3 of the 30 answers, at indices 3, 7, 9") as w:
        out = ca.jevd_batch(stack)
    assert len(w) == 1 and sorted(out.troubles) == [3, 7, 9] and np.array_equal(stack, given, True)
    assert np.flatnonzero(~out.converged).tolist() == [3, 7] and out.starts[3] == "none"
    assert np.isnan(out.diagonalizers[3]).all() and out.residuals[11] < 1e-12
    assert_allclose(out.residuals[12:], ca.jevd_batch(tuples()).residuals[12:], 1e-4)


def test_a_batch_of_covariances_that_were_not_whitened_is_warned_of():
    rng = np.random.default_rng(0)
    mixing = np.eye(4) + 0.12 * rng.normal(size=(10, 1, 4, 4))
    with pytest.warns(ca.ConvergenceWarning, match="whiten"):
        ca.jevd_batch((mixing * rng.uniform(1, 3, (10, 12, 1, 4))) @ mixing.mT)


def test_options_that_a_batch_cannot_share_go_through_the_single_calls():
    out = ca.jevd_batch(stack := tuples(3), method="jdtm")
    assert not out.batched.any() and {*out.starts} == {"jdtm"}
    assert_allclose(out.diagonalizers[1], ca.jevd(stack[1], method="jdtm").diagonalizer)
    stack = tensors(3)
    mask = np.random.default_rng(0).random(stack.shape) > 0.1
    for many, one in [({"mask": mask}, {"mask": mask[2]}), ({"ridge": 0.01},) * 2]:
        model = ca.cpd_batch(stack, 3, **many)[2]
        assert np.array_equal(model.to_tensor(), ca.cpd(stack[2], 3, **one).to_tensor())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"complex": True},
        {"shape": (2, 9, 7)},
        {"shape": (5, 4, 6, 3)},
        {"rank": 1},
        {"snr": None},
    ],
    ids=str,
)
def test_each_tensor_gets_the_fit_of_the_single_call(options):
    stack, rank = 1e100 * tensors(12, **options), options.get("rank", 3)
    with warnings.catch_warnings(action="ignore"):
        models, each = ca.cpd_batch(stack, rank), [ca.cpd(tensor, rank) for tensor in stack]
    assert in_batch(models).mean() > 0.5
    for tensor, model, one in zip(stack, models, each, strict=True):
        error = np.linalg.norm(tensor - model.to_tensor()) / np.linalg.norm(tensor)
        assert_allclose([error, model.relative_error], one.relative_error, 1e-3, 1e-10)
        assert_allclose(model.rms_residual, one.rms_residual, 1e-3, 1e90)
        assert model.converged >= one.converged and (np.diff(model.weights) <= 0).all()
        assert_allclose([np.linalg.norm(f, axis=0) for f in model.factors], 1)


def test_a_model_of_a_batch_is_a_model_like_any_other(tmp_path):
    rng = np.random.default_rng(0)
    stack = np.einsum("bir,bjr,bkr->bijk", *(rng.gamma(1, size=(10, n, 2)) for n in (12, 8, 7)))
    stack += 0.05 * rng.normal(size=stack.shape)
    models = ca.cpd_batch(da.from_array(stack), 2, nonnegative=True)
    model, tensor = models[at := in_batch(models).argmax()], stack[at]
    assert model.method == "eig" and min(factor.min() for factor in model.factors) >= 0
    model.save(tmp_path / "m.npz")
    for again in (ca.load_model(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        assert (
            again.constraints == model.constraints and ca.review(tensor, again).status == "untested"
        )


def test_bad_tensors_spoil_no_others_and_share_one_warning():
    stack = tensors()
    stack[2], stack[4, 0, 0, 0], stack[5, 0, 0, 0], stack[6] = np.nan, np.inf, np.nan, 0
    with pytest.warns(ca.ConvergenceWarning, match="2 of the 30 answers, at indices 2, 4;") as w:
        models = ca.cpd_batch(stack, 3)
    assert len(w) == 1 and [n for n, model in enumerate(models) if not model.converged] == [2, 4]
    assert np.isnan(models[2].relative_error) and "observed" in models[2].stages[0].choice
    assert models[5].relative_error < 0.11 and not models[6].weights.any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ca.jevd_batch(np.ones((3, 4, 4))), ValueError, r"\(B, K, n, n\)"),
        (lambda: ca.jevd_batch(np.ones((2, 3, 4, 5))), ValueError, "square"),
        (lambda: ca.jevd_batch(tuples(2), sigma=[1, 2]), ValueError, "sigma"),
        (lambda: ca.jevd_batch(tuples(2), rank=2), TypeError, "no option 'rank'"),
        (lambda: ca.cpd_batch([np.ones((2, 3, 4)), np.ones((2, 3, 5))], 1), ValueError, "differ"),
        (lambda: ca.cpd_batch(tensors(2), 0), ValueError, "rank"),
        (lambda: ca.cpd_batch(tensors(3), 1, mask=tensors(2) > 0), ValueError, "mask has 2"),
    ],
)
def test_what_no_problem_could_take_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_memory_does_not_grow_with_the_batch_beyond_its_results():
    stack = np.broadcast_to(tuples(1), (20_000, 10, 4, 4))
    tracemalloc.start()
    out = ca.jevd_batch(stack)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6 + 2 * out.eigenvalues.nbytes


@pytest.mark.parametrize("options", [{"condition": 50}, {"complex": True, "snr": 15}], ids=str)
def test_hard_tuples_stay_in_the_batch_with_the_fits_and_warnings_of_the_single_call(options):
    stack, each, warned = tuples(120, **options), [], set()
    for index, matrices in enumerate(stack):
        with warnings.catch_warnings(record=True, action="always") as caught:
            each.append(ca.jevd(matrices).residual)
        warned |= {index} if caught else set()
    with warnings.catch_warnings(action="ignore"):
        out = ca.jevd_batch(stack)
    assert out.batched.mean() > 0.95 and (out.starts == "commutant").any()
    assert np.sum(out.residuals > 1.001 * np.array(each)) <= 1
    assert len(warned ^ set(out.troubles)) <= 1
    rest = np.linalg.norm((stack - composed(out)).reshape(120, -1), axis=1)
    assert_allclose(rest / np.linalg.norm(stack.reshape(120, -1), axis=1), out.residuals, 1e-6)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_real_tuples_with_a_conjugate_pair_get_it_in_the_batch(noise):
    rng = np.random.default_rng(0)
    basis, blocks = np.eye(4) + 0.3 * rng.normal(size=(20, 1, 4, 4)), np.zeros((20, 10, 4, 4))
    a, b, c, d = rng.normal(size=(4, 20, 10))
    blocks[..., range(4), range(4)] = np.stack([a, a, c, d], axis=-1)
    blocks[..., 0, 1], blocks[..., 1, 0] = b, -b
    stack = basis @ blocks @ np.linalg.inv(basis) + noise * rng.normal(size=blocks.shape)
    out = ca.jevd_batch(stack)
    assert out.batched.mean() > 0.8 and np.abs(composed(out).imag).max() < 1e-8
    assert_allclose(np.abs(out.eigenvalues.imag).max(axis=2), np.abs(b), atol=1e-9 + 10 * noise)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("n", "is_complex"), [(2, False), (4, False), (3, True), (7, True)])
def test_a_step_of_the_batch_is_that_of_the_single_finish(n, is_complex, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(_compiled, "kernels", None)
    problems = [jevd_problem(n, 6, snr=30, complex=is_complex, random_state=s) for s in range(3)]
    stack, at = np.array([each.matrices for each in problems]), np.array([2, 0, 2, 1])
    starts = np.array([problems[index].diagonalizer for index in at])
    starts += 1e-3 * np.random.default_rng(0).normal(size=starts.shape)
    for index, start, *found in zip(at, starts, *step(stack, at, starts, 0.3), strict=True):
        tangent = Tangent(stack[index], start)
        slope = tangent.slope(tangent.residual)
        change = tangent.dense_solver(0.3 * tangent.variance)(slope)
        assert_allclose(found[0], tangent.basis + tangent.basis @ change, atol=1e-8)
        assert_allclose(found[1:], [tangent.misfit, np.vdot(slope, change).real], 1e-6)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_study_takes_the_batches_beside_other_methods(n_jobs, monkeypatch):
    monkeypatch.setattr(_draws, "_BATCH_DRAWS", 8)
    methods, options = {"batch": ca.jevd_batch, "one": "atds"}, {"refine": True, "n_jobs": n_jobs}
    found = study(jevd_problem, methods, 20, condition=5, snr=[40, 60], **options)
    alone = study(jevd_problem, {"one": "atds"}, 20, condition=5, snr=[40, 60], **options)
    assert_allclose(found.errors["batch"], found.errors["one"], 0.02)
    assert_allclose([found.errors["one"], found.bound], [alone.errors["one"], alone.bound], 1e-9)
    sizes = {"shape": (8, 8, 10), "rank": 3, "snr": 30}
    found = study(cp_problem, {"one": "atds"}, 20, starts={"all": ca.cpd_batch}, **sizes, **options)
    assert_allclose(found.errors["all"], found.errors["one"], 0.02)
    with pytest.raises(ValueError, match="cpd_batch in starts"):
        study(cp_problem, methods, **sizes)


def test_a_draw_that_a_batch_refuses_fails_alone():
    def problem(random_state):
        drawn = jevd_problem(random_state=random_state)
        if random_state == 3:
            drawn.matrices[...] = np.eye(5, k=1)
        return drawn

    with pytest.warns(UserWarning, match="failed in 1 of 6 draws"):
        assert np.isfinite(study(problem, {"batch": ca.jevd_batch}, 6).errors["batch"]).all()


@pytest.mark.parametrize("n", range(2, 8))
def test_a_tuple_that_the_single_call_refuses_is_refused_in_the_batch(n):
    rng, shift = np.random.default_rng(n), np.eye(n, k=1)
    turn, sizes = np.linalg.qr(rng.normal(size=(n, n))).Q, rng.normal(size=(20, 1, 1))
    stack = [
        shift + 0 * sizes,
        turn @ shift @ turn.T * sizes,
        (shift + shift @ shift * sizes) * sizes,
    ]
    with pytest.warns(ca.ConvergenceWarning, match="3 of the 3"):
        out = ca.jevd_batch(stack)
    assert np.isnan(out.residuals).all() and not out.converged.any()
