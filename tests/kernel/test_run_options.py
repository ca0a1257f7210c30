import jax
import jax.numpy as jnp
import numpy as np
import optax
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
    scipy_log_prob,
    start,
)
from scipy import optimize, special, stats

import mpmc_jax as mpmc


def one_step(mixture, args, **options):
    algorithm = mpmc.MPMC(normal, N, args, keep_samples=True, **options)
    state, info = algorithm.step(0, algorithm.init(mixture))
    return state.mixture, np.asarray(info.samples), np.asarray(info.log_weights)


@pytest.mark.slow
def test_a_defensive_schedule_sets_each_steps_share():
    """The defensive part lies where the target has no mass, so its share can be read from the ESS."""
    far, schedule = start(size=1, nu=30, sd=1, mu=[[50, 50]]), optax.linear_schedule(0.9, 0.1, 4)
    exact = start(size=1, sd=1, mu=[[1, -1]])
    result = mpmc.run(
        0, normal, exact, N, 5, normal_args(), defensive=far, defensive_weight=schedule, num_final_samples=3 * N
    )
    shares = np.array([0.9, 0.7, 0.5, 0.3, 0.1])
    # A fit of 5 parameters to n draws loses a fraction chi²(5) / n of the ESS, or about 5 draws.
    assert_within_errors(result.history.ess, np.sqrt(N * shares * (1 - shares)) + 5, N * (1 - shares))

    assert result.samples.shape == (3 * N, 2) and result.num_evaluations == 8 * N
    assert result.mixture.num_components == 1
    log_q = np.logaddexp(
        np.log(0.9) + scipy_log_prob(result.mixture, result.samples), np.log(0.1) + scipy_log_prob(far, result.samples)
    )
    np.testing.assert_allclose(result.log_weights, result.log_density - log_q, atol=1e-6)  # optax gives float32
    assert_within_errors(result.log_evidence, result.log_evidence_se, 0)


@pytest.mark.slow
def test_tolerance_stops_each_vmapped_run_at_its_own_step():
    means, steps = np.array([[0.0, 0], [7, 7]]), 12

    def fit(mean):
        return mpmc.run(0, normal, start(), N, steps, (mean, *normal_args()[1:]), tolerance=0.02)

    results = jax.jit(jax.vmap(fit))(means)
    assert results.stop_reason == ["settled", "settled"]
    assert results.num_steps[0] < results.num_steps[1] < steps
    for i in range(2):
        result = pick(results, i)
        stop, perplexity = int(result.num_steps), result.history.perplexity
        calm = np.abs(np.diff(perplexity[:stop])) < 0.02 * perplexity[1:stop]
        calm &= result.history.ess[1:stop] > 100
        assert calm[-2:].all() and not (calm[:-2] & calm[1:-1]).any()
        assert (perplexity[stop:] == perplexity[stop - 1]).all()
        assert result.num_evaluations == (stop + 1) * N and result.perplexity > 0.95
        assert_within_errors(result.log_evidence, result.log_evidence_se, 0)


@pytest.mark.slow
def test_tempering_and_em_passes_repeat_the_update_on_flattened_weights():
    updated, x, log_weights = one_step(start(), normal_args(mean=(5, 5)), tempering=0.3, em_passes=3)

    def ess_fraction(beta):
        return 1 / np.sum(special.softmax(beta * log_weights) ** 2) / N

    beta = float(mpmc._weights.estimates.tempering_exponent(log_weights, np.float32(0.3)))
    assert beta == pytest.approx(optimize.brentq(lambda beta: ess_fraction(beta) - 0.3, 0, 1), rel=0.01)
    expected = start()
    for _ in range(3):
        expected = mpmc.update(expected, x, beta * log_weights)
    assert_trees_close(updated, expected)


def test_shrinkage_counts_the_old_component_as_so_many_draws():
    mixture = start(size=1)
    updated, x, log_weights = one_step(mixture, normal_args(), shrinkage=300)
    weights = special.softmax(log_weights)
    keep, old_mean = 300 / (300 + 1 / np.sum(weights**2)), np.asarray(mixture.mu[0])
    mean = keep * old_mean + (1 - keep) * weights @ x
    second = keep * (mixture.cov[0] + np.outer(old_mean, old_mean)) + (1 - keep) * (weights * x.T) @ x
    assert_trees_close((updated.mu[0], updated.cov[0]), (mean, second - np.outer(mean, mean)))


@pytest.mark.slow
def test_the_safeguards_rescue_a_start_that_defeats_the_papers_algorithm():
    shape = {"mean": (20, -20), "chol": 0.1 * np.eye(2)}
    assert not run_normal(**shape).reliable

    def fit(key):
        return mpmc.run(key, normal, start(nu=5), N, 30, normal_args(**shape), tempering=0.05, shrinkage=5, em_passes=2)

    results = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 5))
    assert results.reliable.all()
    assert_within_errors(results.log_evidence, results.log_evidence_se, 0)


@pytest.mark.slow
def test_like_and_batch_size_change_no_draw():
    def by_name(position, *args):
        return normal(jnp.stack([position["a"], position["b"][0, 0]]), *args)

    like = {"a": 0.0, "b": np.zeros((1, 1))}
    named, flat = mpmc.run(0, by_name, start(), N, STEPS, normal_args(), like=like, batch_size=77), run_normal()
    assert named.samples["a"].shape == (N,) and named.samples["b"].shape == (N, 1, 1)
    assert_trees_close(np.column_stack([named.samples["a"], named.samples["b"][:, 0]]), flat.samples)
    assert_trees_close(named.expectation()[0]["b"].item(), flat.expectation()[0][1])
    assert named.resample(0, 7)["b"].shape == (7, 1, 1)


def test_no_steps_is_plain_importance_sampling():
    result = mpmc.run(0, normal, start(), N, 0, normal_args())
    assert_trees_close(result.mixture, start(), 0)
    assert result.history.perplexity.shape == (0,) and result.num_evaluations == N
    assert_within_errors(result.log_evidence, result.log_evidence_se, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_adapt_nu_recovers_four_degrees_of_freedom(dtype):
    def t4(x):
        return -3.5 * jnp.log1p(x @ x / 4)

    runs, mixture = 8, start(3, 1, nu=10, dtype=dtype)
    results = mpmc.replicate(jax.random.split(jax.random.key(0), runs), t4, mixture, 5000, 60, adapt_nu=True)
    nu = np.asarray(results.mixture.nu)[:, 0]
    # Each EM step moves only part of the way, so nu is at least as precise as the MLE from one step's draws, +-0.15.
    assert_within_errors(nu, 0.15, 4)
    assert_within_errors(nu.mean(), 0.15 / np.sqrt(runs), 4)
    log_z = -stats.multivariate_t(np.zeros(3), df=4).logpdf(np.zeros(3))
    assert_within_errors(results.log_evidence, results.log_evidence_se, log_z)
