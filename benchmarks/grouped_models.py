"""Models with a few latents for each group. Each has its groups' exact log integrals, from a closed form or a grid."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import logsumexp


class Grouped(NamedTuple):
    joint: Callable  # of (latent, params, datum)
    data: np.ndarray
    params: np.ndarray
    dim: int
    exact: Callable  # of params


def on_a_grid(joint, data, params, *axes):
    nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    log_cell = sum(np.log(axis[1] - axis[0]) for axis in axes)

    @jax.jit
    def exact(params):
        return log_cell + jax.lax.map(lambda y: logsumexp(jax.vmap(joint, (0, None, None))(nodes, params, y)), data)

    return Grouped(joint, data, np.array(params, float), len(axes), exact)


def normal_prior(z, params):
    return stats.norm.logpdf(z, params[0], jnp.exp(params[1])).sum()


def counts(groups=10_000):
    """Poisson counts with a log-normal rate: nearly Gaussian."""
    rng = np.random.default_rng(0)
    data = rng.poisson(rng.lognormal(0, 1, (groups, 1)), (groups, 3))

    def joint(z, params, y):
        return normal_prior(z, params) + stats.poisson.logpmf(y, jnp.exp(z[0])).sum()

    return on_a_grid(joint, data, [0, 0], np.linspace(-8, 8, 801))


def binary():
    """A logistic regression with a wide random intercept and slope: skewed."""
    rng, times = np.random.default_rng(1), np.linspace(-1, 1, 6)
    data = rng.logistic(size=(300, 6)) < rng.normal(0, 3, (300, 1)) + rng.normal(0, 3, (300, 1)) * times

    def joint(z, params, y):
        return normal_prior(z, params) + jax.nn.log_sigmoid((2 * y - 1) * (z[0] + z[1] * times)).sum()

    return on_a_grid(joint, data, [0, 1.1], *[np.linspace(-27, 27, 217)] * 2)


def outliers():
    """Student-t effects seen with Student-t noise: heavy tails, and a second mode where the two disagree."""
    rng = np.random.default_rng(2)
    data = rng.standard_t(2, (200, 1)) + rng.standard_t(2, (200, 1))

    def joint(z, params, y):
        return stats.t.logpdf(z[0], 2, params[0], jnp.exp(params[1])) + stats.t.logpdf(y, 2, z[0]).sum()

    return on_a_grid(joint, data, [0, 0], np.linspace(-300, 300, 12001))


def phases():
    """An angle that is seen through three sines: about ten narrow modes."""
    rng, rates = np.random.default_rng(3), np.array([1, 2.3, 4.1])
    data = np.sin(rng.normal(0, 2, (100, 1)) * rates) + rng.normal(0, 0.2, (100, 3))

    def joint(z, params, y):
        return normal_prior(z, params) + stats.norm.logpdf(y, jnp.sin(z[0] * rates), 0.2).sum()

    return on_a_grid(joint, data, [0, 0.7], np.linspace(-20, 20, 8001))


def products():
    """Two latents of which only the product is seen: a pair of curved ridges."""
    rng = np.random.default_rng(4)
    data = rng.normal(0.5, 1, (100, 2)).prod(1, keepdims=True) + rng.normal(0, 0.3, (100, 2))

    def joint(z, params, y):
        return normal_prior(z, params) + stats.norm.logpdf(y, z[0] * z[1], 0.3).sum()

    return on_a_grid(joint, data, [0.5, 0], *[np.linspace(-8, 8, 801)] * 2)


def panels():
    """Eight rates for each group. They are independent, which gives the answer, but no rule is told so."""
    rng = np.random.default_rng(5)
    data = rng.poisson(rng.lognormal(1, 0.7, (50, 8)))

    def joint(z, params, y):
        return normal_prior(z, params) + stats.poisson.logpmf(y, jnp.exp(z)).sum()

    singly = on_a_grid(joint, data.reshape(-1, 1), [1, -0.35], np.linspace(-8, 8, 801))
    return Grouped(joint, data, singly.params, 8, lambda params: singly.exact(params).reshape(-1, 8).sum(1))


GROUPED = {model.__name__: model for model in (counts, binary, outliers, phases, products, panels)}
