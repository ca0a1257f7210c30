"""Two-dimensional targets behind one function, so that `sample` compiles once for all of them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import mpmc_jax as mpmc

GRID = 4.0 * np.array([[a, b] for a in range(-2, 3) for b in range(-2, 3)])
GRID_WEIGHTS = np.random.default_rng(0).dirichlet(np.full(25, 4.0))


def _gaussian(x, v):
    """v: two means, two sds, a correlation and a constant."""
    z = (x - v[:2]) / v[2:4]
    rest = jnp.sqrt((1 - v[4]) * (1 + v[4]))
    return norm.logpdf(z[0]) + norm.logpdf(z[1], v[4] * z[0], rest) - jnp.log(v[2:4]).sum() + v[5]


def _unequal_modes(x, v):
    wide = math.log(0.9) + norm.logpdf(x, -3, 1).sum()
    return jnp.logaddexp(wide, math.log(0.1) + norm.logpdf(x, 3, 0.2).sum())


SHAPES = {
    "gaussian": _gaussian,
    "unequal_modes": _unequal_modes,
    "grid": lambda x, v: jax.nn.logsumexp(norm.logpdf(x, GRID, 0.3).sum(1), b=GRID_WEIGHTS),
    "banana": lambda x, v: norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2, 0.3),
    "funnel": lambda x, v: norm.logpdf(x[0], 0, 2) + norm.logpdf(x[1], 0, jnp.exp(x[0] / 2)),
    "cauchy": lambda x, v: jax.scipy.stats.cauchy.logpdf(x).sum(),
    "quartic": lambda x, v: -jnp.sum(x**4),
    "kink": lambda x, v: -jnp.sum(jnp.sqrt(x**2)),  # its gradient at zero is NaN
    "half_nan": lambda x, v: jnp.log(x[0]) - x[0] + norm.logpdf(x[1]),
    "spike": lambda x, v: jnp.where(x[0] > 1.5, jnp.inf, norm.logpdf(x).sum()),
    "constant": lambda x, v: v[0],
    "disc": lambda x, v: jnp.where(jnp.sum((x - v[:2]) ** 2) < 0.02**2, -math.log(4), -jnp.inf),
    "ridge": lambda x, v: norm.logpdf(x[0]),
    "beta": lambda x, v: jax.scipy.stats.beta.logpdf(x, v[0], v[1]).sum(),
    "von_mises": lambda x, v: v[0] * (jnp.cos(x[0] - v[1]) - 1) + norm.logpdf(x[1]),
    "exponential": lambda x, v: -x[0] + x[1],
}


def any_shape(x, which, values):
    return jax.lax.switch(which, list(SHAPES.values()), x, values)


def shape_args(name, *values):
    return np.int32(list(SHAPES).index(name)), np.array([*values, *[0.0] * (6 - len(values))], float)


def sample_shape(name, *values, position=(0.0, 0.0), key=0, **options):
    return mpmc.sample(key, any_shape, np.array(position), shape_args(name, *values), **options)


def assert_solved(result, log_z, h=None, expected=None):
    """Reliable, and right to within 4.5 of its own standard errors, which must be as small as its ESS promises."""
    assert result.reliable, result.message
    assert result.stop_reason == "target_ess"
    assert result.log_evidence_se < 1.1 / math.sqrt(result.ess)
    assert abs(result.log_evidence - log_z) < 4.5 * result.log_evidence_se
    if expected is not None:
        estimate, error = result.expectation(h)
        np.testing.assert_array_less(np.abs(estimate - np.asarray(expected)), 4.5 * error)
