"""The banded and grouped products equal the plain ones."""

import functools

import jax
import numpy as np
import pytest

from mpmc_jax._mixtures.products import colour, cross_moments, in_bands, squared_length, whiten, whitened_moments

N = 101


@pytest.mark.parametrize(("p", "size"), [(3, 2), (50, 7), (131, 1)])
def test_whitened_lengths_and_moments(p, size):
    rng = np.random.default_rng(0)
    matrix = np.concatenate([rng.normal(size=(size, p, 1)), np.tril(rng.normal(size=(size, p, p)))], 2)
    x, weights = np.vstack([np.ones(N), rng.normal(size=(p, N))]), rng.uniform(size=(size, N))
    y = matrix @ x

    def products(matrix, x, weights):
        whitened = whiten(in_bands(matrix), x)
        return squared_length(whitened), *whitened_moments(matrix, cross_moments(x, whitened, weights))

    expected = (y**2).sum(1), (y * weights[:, None]).sum(2), y * weights[:, None] @ y.mT
    for way in (products, jax.jit(products)):
        for found, value in zip(way(matrix, x, weights), expected, strict=True):
            np.testing.assert_allclose(found, value, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(("p", "size"), [(3, 2), (3, 5), (30, 7)])
def test_each_draw_is_coloured_by_its_own_component_however_the_labels_fall(p, size):
    rng = np.random.default_rng(0)
    mu, chol, z = rng.normal(size=(size, p)), np.tril(rng.normal(size=(size, p, p))), rng.normal(size=(N, p))
    most_groups = np.maximum(np.arange(N) - (N - size), 0)  # one draw each, and all the rest in the first
    for labels in (rng.integers(size, size=N), np.zeros(N, int), np.full(N, size - 1), most_groups):
        expected = mu[labels] + (chol[labels] @ z[:, :, None])[:, :, 0]
        for way in (colour, jax.jit(colour), jax.jit(functools.partial(colour, in_runs=True))):
            np.testing.assert_allclose(way(mu, chol, z, labels.astype(np.int32)).T, expected, atol=1e-12)
