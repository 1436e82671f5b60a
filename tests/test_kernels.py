"""The compiled loops and their NumPy twins, against references and against each other."""

import shutil
import sysconfig

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import cpd_atds as ca
from cpd_atds.cp.losses._poisson import Poisson
from cpd_atds.cp.solve._equations import Equations
from cpd_atds.cp.solve._mode_terms import FREE, ModeTerms
from cpd_atds.cp.solve._problem import Problem
from cpd_atds.cp.solve._sweeps import Sweeper
from cpd_atds.cp.solve._views import MemoryView
from cpd_atds.cp.solve._weights import Weights
from cpd_atds.cp.terms._plain import Nonnegative
from cpd_atds.cp.terms._ridge import Ridge
from cpd_atds.numerics import _compiled
from cpd_atds.numerics._multilinear import compose_tensor, mode_product, values_at
from cpd_atds.sources._array import core_source
from cpd_atds.sources._dataset import open_dataset
from cpd_atds.sources._nonzeros import Nonzeros

NONNEGATIVE = ModeTerms((Nonnegative(),))

KERNELS = _compiled.kernels
compiled = pytest.mark.skipif(KERNELS is None, reason="installed without a C compiler")


@pytest.fixture(params=[pytest.param("C", marks=compiled), "NumPy"])
def either(request, monkeypatch):
    if request.param == "NumPy":
        monkeypatch.setattr(_compiled, "kernels", None)


def regressions(rng, shared, dtype=float):
    """A start, its equations, and for each model and row the design matrix and the targets."""
    models, rank, length = rng.integers(1, 4), rng.integers(1, 10), rng.integers(1, 40)
    designs = rng.normal(size=(models, 1 if shared else length, 4 * rank + 4, rank))
    designs = np.broadcast_to(designs, (models, length, *designs.shape[2:]))
    truth = rng.normal(rng.choice([0, 2, 9]), size=(models, length, rank))
    targets = np.einsum("sikr,sir->sik", designs, truth) + rng.normal(size=designs.shape[:3])
    gram = np.einsum("sikr,sikq->srqi", designs, designs).astype(dtype)
    right = np.einsum("sikr,sik->sri", designs, targets).astype(dtype)
    start = rng.normal(rng.choice([-1, 3]), size=right.shape).clip(0).astype(dtype)
    return start, Equations(0, right, gram[..., 0] if shared else gram), designs, targets


def other_rows(factors, mode):
    """The Khatri-Rao product of the other modes' factors."""
    others, rank = [f for n, f in enumerate(factors) if n != mode], factors[0].shape[1]
    return np.transpose([compose_tensor([f[:, [r]] for f in others]).ravel() for r in range(rank)])


def test_they_are_built_where_there_is_a_compiler():
    """The build hides its errors, so that it can do without one."""
    if not shutil.which((sysconfig.get_config_var("CC") or "cl").split()[0]):
        pytest.skip("no C compiler")
    assert KERNELS is not None, "install the package again, with pip's --verbose"


@pytest.mark.parametrize("shared", [True, False])
def test_updates_reach_the_least_squares_rows(either, shared):
    for seed in range(10):
        rows, equations, designs, targets = regressions(np.random.default_rng(seed), shared)
        free = FREE.update(rows, equations)
        for _ in range(60):
            rows = NONNEGATIVE.update(rows, equations)
        for model, row in np.ndindex(targets.shape[:2]):
            problem = designs[model, row], targets[model, row]
            assert_allclose(free[model, :, row], np.linalg.lstsq(*problem)[0], atol=1e-7)
            assert_allclose(rows[model, :, row], nnls(*problem)[0], atol=1e-7)


@compiled
@pytest.mark.parametrize("constraint", [FREE, NONNEGATIVE])
@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-10), (np.float32, 2e-3)])
def test_one_update_is_the_same_in_both(constraint, dtype, tolerance, monkeypatch):
    for seed in range(60):
        start, equations, *_ = regressions(np.random.default_rng(seed), seed % 2, dtype)
        before, found = start.copy(), []
        for kernels in (KERNELS, None):
            monkeypatch.setattr(_compiled, "kernels", kernels)
            found.append(constraint.update(start, equations))
        assert_allclose(*found, atol=tolerance, strict=True)
        assert_array_equal(start, before)


@pytest.mark.parametrize("constraint", [FREE, NONNEGATIVE])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_singular_equations_never_raise_the_error(either, constraint, dtype):
    """Two components are the same, and one is zero."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        design = rng.random((12, 4))[:, [0, 0, 1, 2, 3]] * [1, 1, 1, 0, 1]
        targets, start = rng.random((12, 9)), rng.random((1, 5, 9)).astype(dtype)
        right, gram = ((design.T @ each)[None].astype(dtype) for each in (targets, design))
        rows = constraint.update(start, Equations(0, right, gram))
        before, after = (np.linalg.norm(design @ f[0] - targets, axis=0) for f in (start, rows))
        assert (after < before).all()
        assert_array_equal(rows[0, 3], start[0, 3])


@pytest.mark.parametrize("rank", [*range(1, 14), 32, 33])
def test_newton_equations_of_thin_counts(either, rank):
    rng = np.random.default_rng(rank)
    shape = rng.integers(6, 12, size=3 + rank % 2)
    counts, factors = rng.poisson(0.02, shape) * 1.0, [rng.random((n, rank)) for n in shape]
    counts.flat[-1], means = 3, compose_tensor(factors)
    assert_allclose(values_at(factors, np.argwhere(counts).T), means[counts > 0])
    view = Poisson().view(open_dataset(counts).source, rank)
    assert view.thin
    for mode, side in enumerate(shape):
        z = other_rows(factors, mode)
        x, m = (np.moveaxis(each, mode, 0).reshape(side, -1) for each in (counts, means))
        _, right, gram = view.of_mode(factors, mode)
        assert_allclose(right[0].T, (2 * x / m - 1) @ z, atol=1e-10)
        assert_allclose(gram[0], np.einsum("ik,kr,kq->rqi", x / m**2, z, z), atol=1e-10)


@pytest.mark.parametrize("rank", [*range(1, 14), 32, 33])
def test_products_of_a_sparse_tensor(either, rank):
    """The entries are in no order, and too few for a dense partial product."""
    rng = np.random.default_rng(rank)
    shape = rng.integers(8, 12, size=3 + rank % 2)
    tensor, factors = np.zeros(shape), [rng.normal(size=(n, rank)) for n in shape]
    places = rng.choice(tensor.size, rng.integers(1, 60), replace=False)
    tensor.flat[places] = values = rng.normal(size=len(places))
    listed = Nonzeros(tensor.shape, np.array(np.unravel_index(places, shape)), values)
    for mode, side in enumerate(shape):
        z, x = other_rows(factors, mode), np.moveaxis(tensor, mode, 0).reshape(side, -1)
        assert_allclose(listed.products(mode, factors), x @ z, atol=1e-12)
        assert_allclose(listed.products(mode, factors, ones=True), (x != 0) @ z, atol=1e-12)


@compiled
@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"loss": "poisson"}])
def test_a_fit_is_the_same_without_a_compiler(options, gaps, monkeypatch):
    rng = np.random.default_rng(0)
    tensor = rng.poisson(5 * compose_tensor([rng.gamma(0.7, size=(n, 3)) for n in (20, 17, 9)]))
    tensor = np.where(rng.random(tensor.shape) < gaps, np.nan, tensor)
    model = ca.cpd(tensor, 3, **options)
    monkeypatch.setattr(_compiled, "kernels", None)
    plain = ca.cpd(tensor, 3, **options)
    assert ca.factor_match_score(model, plain) > 0.9999
    assert ["without compiled" in each.stages[0].choice for each in (model, plain)] == [False, True]


@compiled
def test_arrays_that_do_not_fit_are_refused():
    factors, rows = [np.ones((4, 2))] * 3, np.ones((1, 2, 4))
    for position in (-1, 4):
        coords = np.array([[0], [position], [0]])
        with pytest.raises(ValueError, match="do not fit"):
            _compiled.model_values(factors, coords)
        with pytest.raises(ValueError, match="do not fit"):
            _compiled.count_sums(factors, coords, np.ones(1), 1, 0.0)
        with pytest.raises(ValueError, match="do not fit"):
            _compiled.slice_products(factors, coords, np.ones(1), 1)
    for gram in (np.ones((1, 3, 3)), np.ones((2, 2, 2)), np.ones((1, 2, 2, 1))):
        with pytest.raises(ValueError, match="do not fit"):
            _compiled.updated_rows(rows, rows, gram, (0.0, 0.0))


def random_sweeper(rng, dtype):
    """Of any order, with or without bases, gaps, signs and a ridge."""
    shape, rank = tuple(rng.integers(2, 12, rng.integers(3, 6))), int(rng.integers(1, 4))
    values = compose_tensor([rng.random((side, rank)) for side in shape]) + rng.random(shape)
    terms = [(Nonnegative(),) * int(rng.integers(2)) for _ in shape]
    ridge = (Ridge(0.01),) * int(rng.integers(2))
    problem = Problem(core_source(values), rank, tuple(ModeTerms(t + ridge) for t in terms))
    bases, weights, core = [None] * len(shape), None, values
    if rng.random() < 0.6:
        sides = [side if rng.random() < 0.6 else 1 for side in shape]
        entries = np.broadcast_to(rng.integers(1, 3, sides), shape)
        weights, core = Weights(entries), values * entries
    energy = np.vdot(core, values)
    for mode in np.flatnonzero(rng.random(len(shape)) < 0.4):
        bases[mode] = np.linalg.qr(rng.normal(size=(shape[mode],) * 2)).Q
        core = mode_product(core, bases[mode].T, mode)
    view = MemoryView(core, bases, weights, energy, rank)
    batch = [rng.random((int(shape[0]), rank, side)).astype(dtype) for side in shape]
    return Sweeper(problem, view.in_single if dtype is np.float32 else view, batch)


@pytest.mark.skipif(not hasattr(KERNELS, "sweep"), reason="built without whole sweeps")
@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-8), (np.float32, 5e-3)])
def test_whole_sweeps_are_the_same_in_both(dtype, tolerance, monkeypatch):
    for seed in range(40):
        ours, twin = (random_sweeper(np.random.default_rng(seed), dtype) for _ in range(2))
        with monkeypatch.context() as patch:
            patch.setattr(Sweeper, "_swept", None)
            path = np.vstack([ours.sweep(1), ours.sweep(5)])
        with monkeypatch.context() as patch:
            patch.setattr(_compiled, "kernels", None)
            assert_allclose(path, twin.sweep(6), rtol=tolerance)
        if dtype is float:
            assert_allclose(np.dstack(ours.batch), np.dstack(twin.batch), atol=1e-5)


def test_sweeps_go_on_in_numpy_once_the_error_is_lost_in_rounding():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(side, 2)) for side in (6, 7, 8)]
    problem = Problem(source := core_source(compose_tensor(factors)), 2, (FREE,) * 3)
    view = problem.loss.viewer(source, 2, problem.judge, problem.penalty)(factors)
    start = [(factor + 0.05 * rng.normal(size=factor.shape)).T[None] for factor in factors]
    sweeper = Sweeper(problem, view, start)
    path = sweeper.sweep(15)[:, 0]
    rest = compose_tensor(factors) - compose_tensor([factor[0].T for factor in sweeper.batch])
    assert path[0] > 1e-6 and path[-1] < 1e-12 and (np.diff(path) <= 0).all()
    assert_allclose(path[-1], np.sum(rest**2), 1e-3, 1e-26)
