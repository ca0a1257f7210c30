"""Targets that are skewed in many coordinates at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sample_cases import assert_solved
from scipy import stats

import mpmc_jax as mpmc
from mpmc_jax._targets.skew import Skew

P = 12
SIGNS, SCALES = np.resize([1.0, -1.0], P), np.geomspace(0.01, 100, P)
MEAN = 5 + SIGNS * SCALES * stats.gumbel_r.mean()


def gumbels(x):
    z = SIGNS * (x - 5) / SCALES
    return jnp.sum(-z - jnp.exp(-z) - np.log(SCALES))


def sample(key=0, **options):
    return mpmc.sample(key, gumbels, np.full(P, 5.0), scale=SCALES, **options)


@pytest.fixture(scope="module")
def result():
    return sample()


def test_the_map_has_its_inverse_and_its_slope_far_out_too():
    skew = Skew(np.array([1e3, 0, -2]), np.array([0.1, 1, 30]), np.array([0.5, 0, -0.3]))
    u = skew.centre + skew.width * np.linspace(-50, 50, 97)[:, None]
    x, log_slope = skew.forward(u)
    np.testing.assert_allclose(skew.inverse(x)[0], u, atol=1e-9)
    np.testing.assert_array_equal(x[:, 1], u[:, 1])
    np.testing.assert_allclose(np.exp(log_slope), jax.grad(lambda at: skew.forward(at)[0].sum())(u).prod(1), rtol=1e-9)


@pytest.mark.slow
def test_many_skewed_coordinates_are_right_and_cost_less_than_a_mixture_alone_would(result, monkeypatch):
    assert_solved(result, 0, expected=MEAN)
    np.testing.assert_allclose(result.log_density[:50], jax.vmap(gumbels)(result.samples[:50]), rtol=1e-9)
    monkeypatch.setattr(Skew, "refit", lambda skew, *_: (skew, False))
    assert result.num_evaluations < sample().num_evaluations / 2


@pytest.mark.slow
def test_a_skew_that_comes_from_a_ridge_is_left_to_the_mixture():
    def ridge(x):
        return -(x[0] ** 2) / 2 - jnp.sum((x[1:] - jnp.exp(x[0] / 2)) ** 2) * 50

    result = mpmc.sample(0, ridge, np.zeros(6))
    assert_solved(result, 3 * np.log(2 * np.pi) + 5 * np.log(0.1))
    assert not any(np.any(leaf.bend) for leaf in skews(result))


def skews(result):
    nodes = jax.tree.leaves(result.proposal, is_leaf=lambda node: isinstance(node, Skew))
    return [node for node in nodes if isinstance(node, Skew)]


def test_the_mixture_is_reported_in_the_users_coordinates(result):
    """Its mean is right to a fraction of an sd. The median, where it would lie unskewed, is a sixth of one away."""
    mean = result.mixture.alpha @ result.mixture.mu
    assert np.mean(np.abs(mean - MEAN) / (SCALES * stats.gumbel_r.std())) < 1 / 12


@pytest.mark.slow
def test_the_proposal_survives_a_file_and_pooling(result, tmp_path):
    mpmc.save(tmp_path / "result.npz", result)
    pooled = mpmc.combine([mpmc.load(tmp_path / "result.npz")])
    np.testing.assert_allclose(pooled.log_weights, result.log_weights, atol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_coordinates(result, tmp_path):
    sample(checkpoint=tmp_path / "run.npz")
    longer = sample(checkpoint=tmp_path / "run.npz", target_ess=20_000)
    assert_solved(longer, 0, expected=MEAN)
    np.testing.assert_array_equal(longer.samples[: len(result.samples)], result.samples)


@pytest.mark.slow
def test_float32_and_a_black_box_within_bounds():
    box = mpmc.blackbox(lambda x: stats.expon.logpdf(x).sum(1), vectorized=True)
    with jax.enable_x64(False):
        assert_solved(sample(), 0, expected=MEAN)
        assert_solved(mpmc.sample(0, box, np.ones(P), bounds=(0, None)), 0, expected=np.ones(P))
