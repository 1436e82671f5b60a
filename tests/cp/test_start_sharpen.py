"""Orthogonal iteration on the tensor, before a start that nothing refines."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from tensorly.decomposition import tucker

import cpd_atds as ca
from cpd_atds.cp.start._compress import compress
from cpd_atds.cp.start._sharpen import sharpen
from cpd_atds.experiments import cp_problem
from cpd_atds.sources._dataset import open_dataset


def compressions(tensor, rank):
    source = open_dataset(tensor).source
    plain = compress(source, rank, np.random.default_rng(0))
    return plain, sharpen(source, plain, rank), tensor / source.decoding.scale


@pytest.mark.parametrize("complex", [False, True])
def test_near_the_noise_threshold_it_finds_tensorlys_tucker_subspaces(complex):
    tensor = cp_problem((40, 36, 38), 4, snr=-12, complex=complex).tensor
    plain, sharp, _ = compressions(tensor, 4)
    best = tucker(tensor, [4, 4, 4], tol=1e-10).factors

    def least_cosine(compression):
        pairs = zip(compression.bases, best, strict=True)
        return min(np.linalg.svd(a.conj().T @ b, compute_uv=False)[-1] for a, b in pairs)

    assert least_cosine(plain) < 0.97 and least_cosine(sharp) > 0.999


@pytest.mark.parametrize("seed", range(20))
def test_the_core_is_the_projection_and_the_rest_is_counted(seed):
    rng = np.random.default_rng(seed)
    shape = [*rng.integers(1, 4, size=1 + seed % 2), *rng.integers(2, 30, size=2)]
    tensor, rank = rng.standard_normal(rng.permutation(shape)), int(rng.integers(1, 7))
    _, sharp, scaled = compressions(tensor, rank)
    assert_allclose(
        sharp.core, tl.tenalg.multi_mode_dot(scaled, sharp.bases, transpose=True), atol=1e-12
    )
    misfit = scaled - tl.tucker_to_tensor((sharp.core, sharp.bases))
    assert_allclose(sharp.discarded, np.sum(misfit**2), atol=1e-10)


def test_an_exact_tensor_is_not_read_again():
    plain, sharp, _ = compressions(cp_problem((20, 20, 20), 3).tensor, 3)
    assert sharp is plain


def test_cp_init_is_not_held_back_by_compression():
    problem = cp_problem((60, 45, 50), 6, cosines=0.9, snr=15)
    start, model = ca.cp_init(problem.tensor, 6), ca.cpd(problem.tensor, 6)
    ours, best = (1 - ca.factor_match_score(each, problem.truth) for each in (start, model))
    assert ours < 1.26 * best  # One decibel.
