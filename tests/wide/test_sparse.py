"""The banded factor with a border, against dense linear algebra."""

import jax
import numpy as np
import pytest
import scipy.linalg

from mpmc_jax._latent.sparse import Factor, find_pattern


def blocks():
    return scipy.linalg.block_diag(*[np.ones((size, size)) for size in (3, 3, 2, 1, 3, 1, 1, 3, 3, 3, 2)])


def band():
    return np.abs(np.subtract.outer(*[np.arange(25)] * 2)) <= 2


@pytest.mark.parametrize(("inner", "border", "probes"), [(blocks, 0, 3), (blocks, 2, 5), (band, 1, 6)])
def test_a_shuffled_matrix_is_factored_from_a_few_products(inner, border, probes):
    rng = np.random.default_rng(0)
    linked = np.pad(inner() > 0, (0, border), constant_values=True)
    linked = linked[np.ix_(*[rng.permutation(len(linked))] * 2)]
    pattern, slots = find_pattern(linked, 100)
    assert pattern.num_probes == probes
    assert sorted(slots[slots >= 0]) == list(range(len(linked)))

    entries = linked * rng.uniform(-1, 1, linked.shape)
    entries += entries.T + np.diag(2.0 * linked.sum(1) + 2)
    matrix = np.where(np.outer(slots >= 0, slots >= 0), entries[np.ix_(slots, slots)], np.eye(len(slots)))
    products = np.stack([matrix @ (pattern.probe_of_slots() == i) for i in range(probes)])

    @jax.jit
    def factored(products):
        factor, eye = Factor.of(pattern, np.ones(len(slots)) * products[..., None]), np.eye(len(slots))
        return factor.log_determinant, factor.colour(pattern, eye), factor.pull(pattern, eye)

    log_determinant, root, pulled = factored(products)
    np.testing.assert_allclose(2 * log_determinant, np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(matrix), atol=1e-12)
    np.testing.assert_allclose(pulled, root.T, atol=1e-12)


def test_a_dense_matrix_has_no_cheap_pattern():
    assert find_pattern(np.ones((50, 50), bool), 24) is None
