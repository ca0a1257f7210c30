import jax
import numpy as np
import pytest
import scipy.linalg

from mpmc_jax._base.factors import cholesky, invert_lower, waits_for_threads


@pytest.mark.parametrize(("count", "p"), [(2, 3), (7, 30), (6, 31), (1, 100)])
def test_pieces_give_scipys_factors_at_any_scale(count, p):
    rng = np.random.default_rng(0)
    scale, roots = 10 ** rng.uniform(-30, 30, (p, 1)), rng.normal(size=(count, p, 2 * p))
    matrices = roots @ roots.mT * scale * scale.T
    lower = np.array([scipy.linalg.cholesky(one, lower=True) for one in matrices])
    np.testing.assert_allclose(jax.jit(cholesky)(matrices) / scale, lower / scale, atol=1e-11)
    np.testing.assert_allclose(jax.jit(invert_lower)(lower) * scale.T, np.linalg.inv(lower / scale), atol=1e-11)

    np.testing.assert_allclose(invert_lower(lower) * scale.T, np.linalg.inv(lower / scale), atol=1e-11)

    matrices[0, -1, -1] = 0
    failed = np.isnan(jax.jit(cholesky)(matrices)[:, 0, 0])
    assert failed.tolist() == [True] + [False] * (count - 1)


def test_a_large_stack_is_known_to_wait():
    assert waits_for_threads(jax.make_jaxpr(jax.numpy.linalg.cholesky)(np.ones((3, 50, 50))).jaxpr)
    assert not waits_for_threads(jax.make_jaxpr(jax.numpy.linalg.cholesky)(np.ones((500, 500))).jaxpr)
