"""More from each evaluation: quasi-random draws, small budgets, patches along a ridge, and an autoregressive map."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from sample_cases import assert_solved, sample_shape
from scipy import special, stats

import mpmc_jax as mpmc
from mpmc_jax._sample import candidates
from mpmc_jax._sample.autoregressive_fit import fit_autoregressive
from mpmc_jax._targets import patches
from mpmc_jax._targets.autoregressive import Autoregressive
from mpmc_jax._targets.patches import onward, patch_at
from mpmc_jax._targets.target import Surrogate
from mpmc_jax._weights.estimates import tempering_exponent

THRIFTY = {"gradient": False, "target_ess": 2000}


def banana(x):
    return norm.logpdf(x[3], 0, 5) + norm.logpdf(x[0], 0.1 * x[3] ** 2) + norm.logpdf(x[1:3]).sum()


def funnel(x):
    return norm.logpdf(x[4]) + norm.logpdf(jnp.delete(x, 4), 0, jnp.exp(x[4] / 2)).sum()


def wave(x):
    return norm.logpdf(x[0], 0, 2) + norm.logpdf(x[1], jnp.sin(x[0]), 0.05) + norm.logpdf(x[2:]).sum()


def is_behind_a_map(result):
    return isinstance(getattr(result.proposal.inner, "bijection", None), Autoregressive)


def target_of(log_density, p):
    return Surrogate(lambda u, wanted: (np.asarray(jax.vmap(log_density)(u)),), p, np.float64, has_gradient=False)


def test_draws_are_quasi_random_unless_that_is_turned_off():
    quasi, independent = (sample_shape("gaussian", 1, 2, 1, 1, 0.5, **options) for options in ({}, {"quasi": False}))
    for result in (quasi, independent):
        assert_solved(result, 0, expected=[1, 2])
    np.testing.assert_allclose(independent.expectation()[1], independent.ess**-0.5, rtol=0.15)
    assert np.all(quasi.expectation()[1] < quasi.ess**-0.5 / math.sqrt(10))
    with pytest.raises(TypeError, match="quasi"):
        sample_shape("quartic", quasi="yes")


def test_an_extended_checkpoint_goes_on_with_the_same_scrambles(tmp_path):
    short, long = (
        sample_shape("gaussian", 1, 2, 1, 1, 0.5, target_ess=ess, checkpoint=tmp_path / "run.npz")
        for ess in (2000, 200_000)
    )
    assert_solved(long, 0, expected=[1, 2])
    np.testing.assert_array_equal(long.samples[: len(short.samples)], short.samples)
    assert np.all(long.expectation()[1] < short.expectation()[1] / 10)  # which is all that independent parts would gain


def test_a_costly_likelihood_takes_few_evaluations_in_batches_that_fill_a_pool():
    sizes, shape = [], np.array([20.0, 30, 40, 50, 60])

    def box(x):
        sizes.append(len(x))
        return np.sum(shape * x - np.exp(x), 1)

    result = mpmc.sample(0, mpmc.blackbox(box, vectorized=True), np.zeros(5), max_evaluations=5000, **THRIFTY)
    assert_solved(result, sum(map(math.lgamma, shape)), expected=stats.loggamma(shape).mean())
    assert sum(sizes) == result.num_evaluations <= 5000
    assert sum(math.ceil(size / 32) for size in sizes) < 1.5 * sum(sizes) / 32  # the turns that 32 workers take


def test_a_patch_of_a_gaussian_has_its_covariance():
    cov = np.array([[4.0, 1.9, 0], [1.9, 1, 0.01], [0, 0.01, 0.01]])
    patch = patch_at(target_of(lambda x: -x @ jnp.linalg.solve(cov, x) / 2, 3), np.array([1.0, 0.4, 0]), np.eye(3))
    np.testing.assert_allclose(patch.axes @ patch.axes.T, cov, atol=1e-2)


def test_a_patch_lies_along_a_ridge_and_leads_on_to_its_crest():
    target = target_of(wave, 2)
    patch = patch_at(target, np.array([1.0, math.sin(1) + 0.02]), np.eye(2))
    assert abs(patch.centre[1] - math.sin(patch.centre[0])) < 0.005
    assert patch.axes[1, 0] / patch.axes[0, 0] == pytest.approx(math.cos(1), abs=0.02)
    points, crests = onward(target, patch)
    np.testing.assert_allclose(crests, target.values(points))
    straight = patch.centre + np.outer(patches._STRIDES, patch.axes[:, 0])
    assert np.all(crests > target.values(straight)) and np.ptp(points[:, 0]) > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpmc_jax.UnreliableResultWarning")
def test_patches_follow_a_thin_ridge_that_em_alone_creeps_along(monkeypatch):
    def sample(key):
        return mpmc.sample(key, wave, np.zeros(8), scale=3.0, max_evaluations=40_000, target_ess=2000)

    for key in range(3):
        assert_solved(sample(key), 0, lambda x: x[:2] ** 2, [4, 0.05**2 + (1 - math.exp(-8)) / 2])
    monkeypatch.setattr("mpmc_jax._sample.patch.IDLE_PATCHES", 0)
    assert not all(result.reliable and result.ess >= 2000 for result in map(sample, range(3)))


@pytest.mark.parametrize(("target", "p", "exact"), [(banana, 4, True), (funnel, 6, True), (wave, 3, False)])
def test_a_map_is_found_just_where_it_is_exact(target, p, exact):
    u = 2 * np.random.default_rng(0).normal(size=(1500, p))
    log_target = np.asarray(jax.vmap(target)(u))
    log_weights = log_target + np.sum(u**2, 1) / 8
    with np.errstate(all="ignore"):
        bijection = fit_autoregressive(
            u, log_target, special.softmax(tempering_exponent(log_weights, 0.2) * log_weights)
        )
    assert (bijection is not None) == exact
    if exact:
        points, log_jacobian = bijection.forward(z := np.random.default_rng(1).normal(size=(50, p)))
        np.testing.assert_allclose(jax.vmap(target)(points) + log_jacobian, stats.norm.logpdf(z).sum(1), atol=0.2)
        np.testing.assert_allclose(bijection.inverse(points)[0], z, atol=1e-9)
        slopes = jax.jacobian(lambda one: bijection.forward(one[None])[0][0])(jnp.asarray(z[0]))
        np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_jacobian[0], atol=1e-9)


@pytest.mark.slow
def test_a_funnel_without_gradients_in_float32():
    with jax.enable_x64(False):
        result = mpmc.sample(0, funnel, np.zeros(12), scale=3.0, max_evaluations=40_000, **THRIFTY)
        assert_solved(result, 0, expected=np.zeros(12))


@pytest.mark.slow
def test_a_result_behind_a_map_can_be_saved_pooled_extended_and_started_from(tmp_path, monkeypatch):
    result = mpmc.sample(0, banana, np.zeros(4), scale=5.0, checkpoint=tmp_path / "run.npz", **THRIFTY)
    assert_solved(result, 0, expected=[2.5, 0, 0, 0])
    assert is_behind_a_map(result)
    mpmc.save(tmp_path / "result.npz", result)
    pooled = mpmc.combine([mpmc.load(tmp_path / "result.npz")])
    np.testing.assert_allclose(pooled.log_weights, result.log_weights, atol=1e-6)
    longer = mpmc.sample(0, banana, np.zeros(4), scale=5.0, gradient=False, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(longer.samples[: len(result.samples)], result.samples)
    # The reported mixture stands alone, in the user's coordinates.
    assert mpmc.run(0, banana, result.mixture, 4000, 0).perplexity > 0.7
    monkeypatch.setattr(candidates, "fit_autoregressive", lambda *_: None)
    warm = mpmc.sample(1, banana, np.zeros(4), scale=5.0, initial=result, **THRIFTY)
    assert_solved(warm, 0)
    assert warm.num_steps == 1 and is_behind_a_map(warm)
