"""Catalogues with closed forms. Each function costs a compilation, so the data decide how hard a target is."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import mpmc_jax as mpmc

ESS = 500
LIMIT = 5  # standard errors. An error from 16 scrambles is exceeded this far about once in 10,000 times


def shapes(x, datum):
    """A bent Gaussian and a round one, with the evidence exp(log_z)."""
    offset = x - datum["centre"]
    bent = norm.logpdf(offset[0]) + norm.logpdf(offset[1], datum["bend"] * offset[0] ** 2, datum["thickness"])
    other = norm.logpdf(x, datum["other"], datum["width"]).sum()
    return datum["log_z"] + jnp.logaddexp(jnp.log1p(-datum["share"]) + bent, jnp.log(datum["share"]) + other)


def shape_data(count, seed=0):
    """Every other data set has a second mode."""
    rng = np.random.default_rng(seed)
    return {
        "centre": rng.normal(0, 1, (count, 2)),
        "bend": rng.uniform(0, 0.3, count),
        "thickness": rng.uniform(0.3, 1, count),
        "other": rng.normal([5, -5], 0.5, (count, 2)),
        "width": np.full(count, 0.3),
        "share": np.arange(count) % 2 * rng.uniform(0.1, 0.5, count),
        "log_z": rng.normal(0, 50, count),
    }


def shape_means(data):
    bent = data["centre"] + np.outer(data["bend"], [0, 1])
    return (1 - data["share"][:, None]) * bent + data["share"][:, None] * data["other"]


def fit_shapes(data, key=0, **options):
    options = {"scale": 3.0, "target_ess": ESS, "progress": False} | options
    return mpmc.sample_many(key, shapes, np.zeros(2), data, **options)


def line_likelihood(beta, datum):
    return norm.logpdf(datum["y"], beta[0] + beta[1] * datum["t"]).sum()


def line(beta, datum, prior_sd):
    return norm.logpdf(beta, 0, prior_sd).sum() + line_likelihood(beta, datum)


def line_data(lengths, seed=0):
    rng = np.random.default_rng(seed)
    times = [rng.uniform(-1, 1, length) for length in lengths]
    return [{"t": t, "y": rng.normal() + rng.normal() * t + rng.normal(size=len(t))} for t in times]


def line_answers(data, prior_sd=2.0):
    """Each data set's log evidence and posterior mean."""
    log_z, means = [], []
    for datum in data:
        design = np.column_stack([np.ones_like(datum["t"]), datum["t"]])
        marginal = np.eye(len(design)) + prior_sd**2 * design @ design.T
        log_z.append(stats.multivariate_normal(cov=marginal).logpdf(datum["y"]) if len(design) else 0.0)
        means.append(np.linalg.solve(design.T @ design + np.eye(2) / prior_sd**2, design.T @ datum["y"]))
    return np.array(log_z), np.array(means)


def assert_right(results, log_z, means, h=None):
    assert np.all(results.reliable)
    assert np.all(np.abs(results.log_evidence - log_z) < LIMIT * results.log_evidence_se)
    estimates, errors = results.expectation(h)
    assert np.all(np.abs(estimates - means) < LIMIT * errors)
