"""tensorly may use a model as it likes, and the model stays as it was."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from tensorly import decomposition
from tensorly.cp_tensor import cp_flip_sign, cp_mode_dot, cp_permute_factors

import cpd_atds as ca

X = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).uniform(0.1, 1, (3, 5, 2)))
USES = {
    "parafac": lambda x, m: decomposition.parafac(x, 2, init=m),
    "multiplicative": lambda x, m: decomposition.non_negative_parafac(x, 2, init=m),
    "hals": lambda x, m: decomposition.non_negative_parafac_hals(x, 2, init=m),
    "constrained": lambda x, m: decomposition.constrained_parafac(x, 2, init=m, non_negative=True),
    "signs": lambda x, m: cp_flip_sign(m),
    "order": lambda x, m: cp_permute_factors(m, m.cp_copy())[0],
    "product": lambda x, m: m.mode_dot(tl.tensor(np.eye(5)), 1),
    "nothing": lambda x, m: m,
}


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
@pytest.mark.parametrize("use", USES)
def test_tensorly_leaves_the_model_alone(use, backend):
    if backend == "pytorch":
        pytest.importorskip("torch")
    with tl.backend_context(backend):
        tensor = tl.tensor(X)
        model = ca.cpd(tensor, 2, nonnegative=True)
        before = [array.copy() for array in (model.weights, *model.factors)]
        result = tl.to_numpy(tl.cp_to_tensor(USES[use](tensor, model)))
    assert np.linalg.norm(result - X) < 0.05 * np.linalg.norm(X)
    for ours, kept in zip((model.weights, *model.factors), before, strict=True):
        assert_array_equal(ours, kept, strict=True)


def test_users_unpack_the_models_own_arrays():
    weights, factors = model = ca.cpd(X, 2)
    assert weights is model.weights and factors is model.factors


def test_a_product_in_place_is_still_in_place():
    model, matrix = ca.cpd(X, 2), np.ones((3, 5))
    assert cp_mode_dot(model, matrix, 1, copy=False) is model
    assert_allclose(model.to_tensor(), matrix @ X, rtol=1e-5)
