"""Sums over listed entries, entry by entry and through the unfolding, against dense ones."""

import numpy as np
import pytest
import tensorly as tl
from tensorly.tenalg import khatri_rao, multi_mode_dot

from cpd_atds.sources._nonzeros import Nonzeros
from cpd_atds.sources._unfolding import unfolding_pays


@pytest.mark.parametrize("shape", [(30, 4, 5), (4, 30, 5), (3, 4, 2, 30), (2, 3, 30, 1, 4)])
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize(("count", "unfolded"), [(15, False), (200, True)])
def test_products_and_cores_are_those_of_the_dense_tensor(shape, unit, count, unfolded):
    rng = np.random.default_rng(0)

    def draw(*sides):
        return rng.normal(size=sides) + unit * rng.normal(size=sides)

    dense = np.zeros(shape, type(unit * 1.0))
    dense.flat[rng.choice(dense.size, count, replace=False)] = draw(count)
    listed = Nonzeros(shape, np.array(dense.nonzero()), dense[dense.nonzero()])
    factors = [draw(side, 3) for side in shape]
    assert unfolding_pays(shape, count, 3) == unfolded
    for mode in [*range(len(shape))] * 2:
        expected = tl.unfold(dense, mode) @ khatri_rao(factors, skip_matrix=mode)
        np.testing.assert_allclose(listed.products(mode, factors), expected, atol=1e-10)
        factors[mode] += draw(shape[mode], 3)
    expected = multi_mode_dot(dense, [factor.conj().T for factor in factors])
    np.testing.assert_allclose(listed.core(factors), expected, atol=1e-9)
