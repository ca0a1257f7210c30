"""The two baselines that adapt only weights: D-kernel PMC, and a fixed mixture."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import mpmc_jax as mpmc

GRID = np.linspace(-12, 12, 2401)
STEPS = np.array([0.1, 0.8, 2.5, 10])
RUNS = 60


def normals(mu, sd):
    return mpmc.GaussianMixture(np.ones(len(sd)), np.reshape(mu, (-1, 1)) * 1.0, np.reshape(sd, (-1, 1, 1)) * 1.0)


def best_weights(target, components):
    """The alpha that maximises E[log q], by quadrature."""
    found = optimize.minimize(
        lambda alpha: -np.trapezoid(target * np.log(alpha @ components), GRID),
        np.full(len(components), 1 / len(components)),
        bounds=[(1e-12, 1)] * len(components),
        constraints={"type": "eq", "fun": lambda alpha: alpha.sum() - 1},
        tol=1e-12,
    )
    return found.x


def assert_centred_on(values, truth, slack=1e-3):
    assert (np.abs(values.mean(0) - truth) < 4 * values.std(0) / np.sqrt(len(values)) + slack).all()


def target(x, mean, height):
    return jnp.where(x[0] > 3, height, 0) - 0.5 * (x[0] - mean) ** 2


@jax.jit
def study(mean=0.0, height=0.0, steps=STEPS):
    def one(key):
        return mpmc.d_kernel_pmc(key, target, normals([1], [3]), normals(np.zeros(4), steps), 1500, 30, (mean, height))

    return jax.vmap(one)(jax.random.split(jax.random.key(0), RUNS))


@pytest.mark.slow
def test_kernel_weights_reach_the_optimum_and_the_error_bars_cover():
    results = study(0.0, 0.0, STEPS)
    # In the limit, a move joins two independent draws of the target, so it is N(0, 2).
    optimum = best_weights(stats.norm.pdf(GRID, 0, np.sqrt(2)), stats.norm.pdf(GRID, 0, STEPS[:, None]))
    assert_centred_on(results.mixture.alpha, optimum)
    assert (results.mixture.chol[0].ravel() == STEPS).all() and (results.num_evaluations == 32 * 1500).all()
    assert results.history.mixture.alpha.shape == (RUNS, 30, 4) and (results.history.mixture.alpha[:, 0] == 0.25).all()
    assert results.reliable.mean() > 0.9
    square, error = results.expectation(lambda x: x[0] ** 2)
    for z in ((results.log_evidence - np.log(2 * np.pi) / 2) / results.log_evidence_se, (square - 1) / error):
        assert np.sum(np.abs(z) < 2) >= stats.binom.ppf(1e-3, RUNS, 0.95)


@pytest.mark.parametrize(
    ("inputs", "status"),
    [
        ((np.nan, 0.0, STEPS), mpmc.Status.ZERO_DENSITY),
        ((0.0, np.inf, STEPS), mpmc.Status.INFINITE_DENSITY),
        ((0.0, 0.0, -STEPS), mpmc.Status.INVALID_MIXTURE),
    ],
)
@pytest.mark.slow
def test_failures_become_a_status(inputs, status):
    results = study(*inputs)
    assert (results.status == status).all() and np.isfinite(results.mixture.alpha).all()


@pytest.mark.slow
def test_float32_result_prints_and_cannot_be_pooled():
    kernels = mpmc.DiagonalGaussianMixture([1, 1], np.zeros((2, 1), "f"), np.array([[1], [3]], "f"))
    result = mpmc.d_kernel_pmc(0, target, normals([1], [3]), kernels, 1000, 2, (0.0, 0.0))
    assert result.samples.dtype == result.log_weights.dtype == np.float32
    assert "No check failed" in result.message
    with pytest.raises(ValueError, match="d_kernel_pmc"):
        mpmc.combine([result])


def test_bad_input_is_named():
    q = normals([0], [1])
    with pytest.raises(ValueError, match="kernels must have initial's 1 dimensions"):
        mpmc.d_kernel_pmc(0, jnp.sum, q, mpmc.DiagonalGaussianMixture([1], [[0, 0]], [[1, 1]]))
    with pytest.raises(TypeError, match="kernels must be a mixture"):
        mpmc.d_kernel_pmc(0, jnp.sum, q, [0.1, 1])
    with pytest.raises(TypeError, match="kernels must be continuous"):
        mpmc.d_kernel_pmc(0, jnp.sum, q, mpmc.BernoulliMixture([1], [[0.5]]))


@pytest.mark.slow
def test_weights_only_adaptation_reaches_the_optimum():
    mu, sd = np.array([-1.0, 1, 6]), np.array([1.2, 1, 1])
    keys, start = jax.random.split(jax.random.key(0), 20), normals(mu, sd)
    results = mpmc.replicate(keys, target, start, 2000, 30, (0.3, 0.0), adapt_components=False)
    optimum = best_weights(stats.norm.pdf(GRID, 0.3), stats.norm.pdf(GRID, mu[:, None], sd[:, None]))
    assert_centred_on(results.mixture.alpha, optimum)
    assert (results.mixture.mu == start.mu).all() and (results.mixture.chol == start.chol).all()
