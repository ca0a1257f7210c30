"""Trouble that only shows in values: `run` gives the right answer, or a status that names the cause."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_cases import (
    STEPS,
    N,
    assert_trees_close,
    assert_within_errors,
    normal,
    normal_args,
    pick,
    run_normal,
    start,
)

import mpmc_jax as mpmc
from mpmc_jax import Status


def named_point(message):
    return np.array(re.search(r"such as \[(.*?)\]", message).group(1).split(), float)


def test_nan_counts_as_zero_density_and_is_reported():
    result, clean = run_normal(edge=0.0, beyond=np.nan), run_normal(edge=0.0)
    assert_trees_close(*((r.log_weights, r.mixture, r.status) for r in (result, clean)), 0)
    assert_within_errors(result.log_evidence, result.log_evidence_se, np.log(0.5))
    assert clean.num_nan == 0 and result.num_nan > np.isneginf(result.log_weights).sum() > 0
    assert f"NaN at {int(result.num_nan):,} points" in result.message and named_point(result.message)[0] > 1
    assert_within_errors(*result.expectation(lambda x: jnp.sqrt(1 - x[0]) ** 4), 1)  # h is NaN outside the support


@pytest.mark.parametrize("edge", [-1.0, 5.0])  # the second is only reached by the first step
def test_infinite_density_is_unreliable_and_a_point_is_named(edge):
    result = run_normal(edge=edge, beyond=np.inf)
    assert result.status == Status.INFINITE_DENSITY and not result.reliable
    assert "+inf" in result.message and named_point(result.message)[0] > 1 + edge
    assert np.isfinite(result.log_evidence)


@pytest.mark.parametrize("value", [-np.inf, np.nan])
def test_no_density_anywhere_is_a_failure_and_never_uniform_weights(value):
    result = run_normal(edge=-np.inf, beyond=value)
    assert result.status == Status.ZERO_DENSITY and "at every point" in result.message
    assert result.log_evidence == -np.inf and result.ess == 0 and np.isneginf(result.log_weights).all()
    assert np.isnan(result.expectation()[0]).all()
    assert_trees_close(result.mixture, start(), 0)
    with pytest.raises(ValueError, match="nothing to resample"):
        result.resample(0, 10)


def test_a_start_that_misses_the_target_is_unreliable():
    for seed in range(10):
        assert not run_normal(seed, mean=(100, 100)).reliable
        assert not run_normal(seed, chol=1e-6 * np.eye(2)).reliable


def test_a_log_density_too_large_for_float32_says_how_to_turn_on_float64():
    result = run_normal(log_z=-1e6, dtype=np.float32)
    assert result.status == Status.COARSE_PRECISION and "jax_enable_x64" in result.message
    assert run_normal(log_z=-1e3, dtype=np.float32).reliable


@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, 1e7), (np.float32, 1e9), (np.float64, 1e18)])
def test_coordinates_too_coarse_for_the_target_are_unreliable(dtype, mean):
    """Far enough out, every draw rounds to the mean, and the weights look perfect."""
    result = run_normal(0, start(mu=np.full((3, 2), mean), dtype=dtype), mean=(mean, mean), dtype=dtype)
    assert result.status == Status.COARSE_PRECISION


@pytest.mark.parametrize("p", [1, 5])
@pytest.mark.slow
def test_a_gaussian_proposal_on_a_t2_target_is_unreliable(p):
    def t2(x):
        return -(2 + p) / 2 * jnp.log1p(x @ x / 2)

    results = mpmc.replicate(jax.random.split(jax.random.key(0), 40), t2, start(p, 1), 5000, 8)
    assert np.mean(results.status == Status.HEAVY_TAILS) >= 0.9
    assert "Pareto k" in results.message[np.argmax(results.status == Status.HEAVY_TAILS)]
    if p == 1:  # in more dimensions, it is mostly the check of the proposal's edge that sees it
        assert np.median(results.pareto_k) > 0.7


@pytest.mark.slow
def test_a_stray_component_is_dropped_and_counted_while_the_rest_go_on():
    mu = 0.1 * np.random.default_rng(0).normal(size=(20, 10))
    mu[7, 0] = 50
    for seed in range(5):
        result = mpmc.run(seed, normal, start(10, 20, sd=1, mu=mu), 500, 2, normal_args(np.zeros(10)))
        assert result.history.mixture.alpha[1, 7] == result.mixture.alpha[7] == 0
        assert 1 <= result.num_dropped == np.sum(result.mixture.alpha == 0) < 10
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((result.mixture, result.history)))
        assert_within_errors(result.log_evidence, result.log_evidence_se, 0)


def test_a_dead_component_changes_nothing_wherever_it_lies():
    def with_dead(mean, sd):
        mu, chol = np.array(start().mu), np.array(start().chol)
        mu[1], chol[1] = mean, sd * np.eye(2)
        return run_normal(0, mpmc.GaussianMixture([1, 0, 1], mu, chol))

    expected = with_dead(0, 1)
    assert expected.reliable and expected.num_dropped == 0
    for mean, sd in [(1e12, 1e-12), (0, 1e100), (1e150, 1e-150)]:
        result = with_dead(mean, sd)
        assert_trees_close(*((r.samples, r.log_weights, r.status) for r in (result, expected)))


@pytest.mark.slow
def test_failed_replicates_harm_no_others():
    """Values that were traced when the mixture was built, and so could not be refused then."""
    keys, good = jax.random.split(jax.random.key(0), 7), start()
    alpha, mu, chol = (np.stack([leaf] * 7) for leaf in (good.alpha, good.mu, good.chol))
    mu[1, 0, 0], alpha[2, 0], chol[3, 1, 0, 1], chol[4, 2], mu[5] = np.nan, -0.1, 0.5, 0, 1e3
    stack = eqx.filter_jit(mpmc.GaussianMixture)(alpha, mu, chol)
    results = mpmc.replicate(keys, normal, stack, N, STEPS, normal_args())

    assert results.status[1:5].tolist() == [Status.INVALID_MIXTURE] * 4
    assert results.reliable.tolist() == [True, *[False] * 5, True]
    assert np.isnan(results.expectation()[0][1:5]).all() and np.isnan(results.resample(0, 3)[1:5]).all()
    for i in (0, 6):
        assert_trees_close(pick(results, i), run_normal(keys[i]), 1e-8)
