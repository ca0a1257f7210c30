"""Targets, mixtures and assertions for the tests of the core.

Compiling costs far more than running, so one target takes its shape as data, and most tests share its program.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mpmc_jax as mpmc

N, STEPS = 2000, 6


def normal(x, mean, inverse_chol, log_z, edge, beyond):
    """A Gaussian of mass exp(log_z), replaced by the value `beyond` where its first whitened coordinate > `edge`."""
    y = inverse_chol @ (x - mean)
    value = log_z - 0.5 * (y @ y + len(x) * float(np.log(2 * np.pi))) + jnp.log(jnp.diagonal(inverse_chol)).sum()
    return jnp.where(y[0] > edge, beyond, value)


def normal_args(mean=(1.0, -1.0), chol=None, log_z=0.0, edge=np.inf, beyond=-np.inf, dtype=np.float64):
    inverse = np.eye(len(mean)) if chol is None else np.linalg.inv(chol)
    return tuple(np.asarray(value, dtype) for value in (mean, inverse, log_z, edge, beyond))


def start(p=2, size=3, sd=2.0, dtype=np.float64, nu=None, mu=None):
    """Wide overlapping components near the origin."""
    mu = 0.5 * np.random.default_rng(p).normal(size=(size, p)) if mu is None else np.asarray(mu)
    parameters = np.ones(size), mu.astype(dtype), np.tile(sd * np.eye(p), (size, 1, 1)).astype(dtype)
    return mpmc.GaussianMixture(*parameters) if nu is None else mpmc.StudentTMixture(*parameters, nu)


def run_normal(key=0, mixture=None, **shape):
    mixture = start(dtype=shape.get("dtype", np.float64)) if mixture is None else mixture
    return mpmc.run(key, normal, mixture, N, STEPS, normal_args(**shape))


def random_factor(rng, p):
    """A well-conditioned lower triangular matrix with a positive diagonal."""
    return np.tril(rng.normal(size=(p, p)), -1) / (2 * np.sqrt(p)) + np.diag(rng.uniform(0.8, 1.5, p))


def random_mixture(rng, p, size=3, nu=None, dtype=np.float64):
    chol = np.array([random_factor(rng, p) for _ in range(size)], dtype)
    parameters = rng.uniform(1, 2, size), (rng.normal(size=(size, p)) / np.sqrt(p)).astype(dtype), chol
    return mpmc.GaussianMixture(*parameters) if nu is None else mpmc.StudentTMixture(*parameters, nu)


def moved(mixture, matrix, offset, dtype=np.float64):
    """The mixture of matrix @ x + offset, for a lower triangular matrix."""
    alpha, mu, chol = (np.asarray(leaf, float) for leaf in (mixture.alpha, mixture.mu, mixture.chol))
    tails = [mixture.nu] if isinstance(mixture, mpmc.StudentTMixture) else []
    return type(mixture)(alpha, (mu @ matrix.T + offset).astype(dtype), (matrix @ chol).astype(dtype), *tails)


def scipy_components(mixture):
    mu, chol = np.asarray(mixture.mu, float), np.asarray(mixture.chol, float)
    if isinstance(mixture, mpmc.StudentTMixture):
        return [stats.multivariate_t(*parts) for parts in zip(mu, chol @ chol.mT, mixture.nu.tolist(), strict=True)]
    return [stats.multivariate_normal(*parts) for parts in zip(mu, chol @ chol.mT, strict=True)]


def scipy_log_prob(mixture, x):
    terms = np.array([component.logpdf(np.asarray(x, float)) for component in scipy_components(mixture)])
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(np.log(np.asarray(mixture.alpha, float))[:, None] + terms)


def pick(tree, i):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[i], tree)


def assert_trees_close(actual, expected, tolerance=1e-9):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def assert_within_errors(estimate, error, truth):
    """Four standard errors, which a right answer exceeds once in 16,000 times."""
    np.testing.assert_array_less(np.abs(np.asarray(estimate) - truth), 4 * np.asarray(error))
