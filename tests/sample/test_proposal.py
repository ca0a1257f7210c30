"""`result.proposal` is what made the draws: it draws again, is saved, and starts another run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from sample_cases import assert_solved
from scipy import special
from wide_cases import START, Y, centred_result, exact, intercepts, sample_intercepts

import mpmc_jax as mpmc

POSITION = {"rate": 1.0, "x": np.zeros(2)}
BOUNDS = {"rate": 0, "x": None}, {"rate": None, "x": None}


def curved(theta):
    (a, b), rate = theta["x"], theta["rate"]
    return norm.logpdf(a, 0, 2) + norm.logpdf(b, a**2 / 2) + norm.logpdf(jnp.log(rate)) - jnp.log(rate)


def sample_curved(key=0, **options):
    return mpmc.sample(key, curved, POSITION, bounds=BOUNDS, target_ess=2000, **options)


@pytest.fixture(scope="module")
def result():
    return sample_curved()


def assert_draws_as_well_as(result, log_weights, log_z):
    weights = special.softmax(np.asarray(log_weights))
    n, ess = len(weights), 1 / (weights @ weights)
    assert ess / n > result.ess / result.num_draws / 2
    assert abs(special.logsumexp(log_weights) - np.log(n) - log_z) < 4.5 * np.sqrt(1 / ess - 1 / n)


def test_its_density_gives_back_the_weights(result):
    log_q = result.proposal.log_prob(result.samples)
    np.testing.assert_allclose(result.log_density - log_q, result.log_weights, atol=1e-7)
    assert result.proposal.log_prob({"rate": -np.ones(1), "x": np.zeros((1, 2))}) == -np.inf


@pytest.mark.parametrize("saved", ["result", "proposal"])
def test_it_draws_afresh_after_it_is_saved(result, saved, tmp_path):
    mpmc.save(tmp_path / "file.npz", result if saved == "result" else result.proposal)
    loaded = mpmc.load(tmp_path / "file.npz")
    positions, log_q = (loaded.proposal if saved == "result" else loaded).draw(1, 4000)
    assert_draws_as_well_as(result, jax.vmap(curved)(positions) - log_q, 0)


def test_it_starts_another_run(result):
    warm = sample_curved(1, initial=result.proposal)
    assert_solved(warm, 0)
    assert warm.num_steps == 1 < result.num_steps


def test_one_for_other_coordinates_is_refused(result):
    with pytest.raises(ValueError, match="initial must be a proposal for the same position"):
        mpmc.sample(0, lambda x: -jnp.sum(x**2), np.zeros(5), initial=result.proposal)


def test_a_run_reports_its_own_with_the_defensive_part():
    narrow, wide = (mpmc.GaussianMixture([1.0], [[0.0]], [[[sd]]]) for sd in (1.0, 5.0))
    result = mpmc.run(0, lambda x: norm.logpdf(x[0], 1), narrow, 500, 1, defensive=wide)
    np.testing.assert_allclose(result.log_density - result.proposal.log_prob(result.samples), result.log_weights)


@pytest.mark.slow
def test_a_conditional_one_draws_with_the_target_and_says_that_it_has_no_density(tmp_path):
    result = centred_result()
    mpmc.save(tmp_path / "wide.npz", result)
    proposal = mpmc.load(tmp_path / "wide.npz").proposal
    positions, log_q = proposal.draw(1, 1000, intercepts, (Y,))
    assert_draws_as_well_as(result, jax.vmap(lambda theta: intercepts(theta, Y))(positions) - log_q, exact()[0])

    assert not proposal.has_density
    with pytest.raises(TypeError, match="log_prob needs a proposal that has a density"):
        proposal.log_prob(positions)
    with pytest.raises(TypeError, match="needs the problem"):
        proposal.draw(1, 10)
    with pytest.raises(TypeError, match="initial is a conditional proposal"):
        jax.jit(lambda key: mpmc.sample(key, intercepts, START, (Y,), initial=proposal))(jax.random.key(0))

    warm = sample_intercepts(initial=proposal)
    assert_solved(warm, exact()[0])
    assert warm.num_evaluations < result.num_evaluations


def test_a_float64_one_keeps_its_digits_with_x64_off(result):
    proposal = jax.device_get(result.proposal)
    with jax.enable_x64(False):
        positions, log_q = proposal.draw(1, 10)
        np.testing.assert_allclose(proposal.log_prob(positions), log_q, rtol=1e-10)
    assert log_q.dtype == np.float64
