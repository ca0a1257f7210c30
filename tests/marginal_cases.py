"""Models with a latent for each group, whose integrals come from closed forms or from SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson
from scipy import integrate

import mpmc_jax as mpmc

TOLERANCE = 0.02  # the default standard error of the sum
COUNTS = np.random.default_rng(0).poisson(np.random.default_rng(1).lognormal(0.3, 1, (120, 1)), (120, 2))
PARAMS = np.array([0.3, 0.0])


def counts(z, params, y):
    return norm.logpdf(z, params[0], jnp.exp(params[1])) + poisson.logpmf(y, jnp.exp(z)).sum()


@functools.cache
def fitted_to_counts():
    return mpmc.marginalize(0, counts, 0.0, COUNTS, PARAMS)


@functools.partial(jax.jit, static_argnums=0)
def _at_nodes(fn, nodes, params, data):
    return jax.lax.map(lambda datum: jax.vmap(fn, (0, None, None))(nodes, params, datum), data)


def on_a_grid(fn, params, data, *axes):
    """By the trapezoid rule, for latents that are a number or a vector."""
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    flat = nodes.reshape(-1, len(axes)) if len(axes) > 1 else axes[0]
    values = np.exp(_at_nodes(fn, flat, params, data))
    values = values.reshape(-1, *nodes.shape[:-1])
    for axis in reversed(axes):
        values = integrate.trapezoid(values, axis)
    return np.log(values)


def exact_counts(params):
    return on_a_grid(counts, params, COUNTS, np.linspace(-14, 8, 2201))


def assert_right(values, exact):
    """Within four of the standard errors that were asked for, in the sum and in each group."""
    errors = np.asarray(values, float) - exact
    assert abs(errors.sum()) < 4 * TOLERANCE
    assert np.linalg.norm(errors) < 2 * TOLERANCE
