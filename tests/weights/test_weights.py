import jax
import numpy as np
import pytest
from scipy import stats

from mpmc_jax import Status
from mpmc_jax._weights import estimates, verdict

N = 10_000
pareto_k, grows_at_edge = jax.jit(verdict.pareto_k), jax.jit(verdict.grows_at_edge)


def gaussian_ratio(k, seed=0):
    """Log weights with tail index k, and log q: a standard normal proposal for a normal of variance 1 / (1 − k)."""
    x = np.random.default_rng(seed).normal(size=N)
    return k * x**2 / 2, -(x**2) / 2


def test_pareto_k_matches_blackjax():
    oracle = jax.jit(pytest.importorskip("blackjax.diagnostics").psis_weights)
    rng = np.random.default_rng(0)
    cases = [gaussian_ratio(k)[0] for k in (0.1, 0.4, 0.7, 0.95)] + [sd * rng.normal(size=N) for sd in (0.1, 1, 5)]
    for log_weights in cases:
        np.testing.assert_allclose(pareto_k(log_weights - 1e4), oracle(log_weights)[1], atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k", [-0.3, 0.2, 0.5, 1.2])
def test_pareto_k_recovers_a_pareto_shape(k, dtype):
    log_weights = np.log(stats.genpareto(k).rvs((40, N), random_state=0)).astype(dtype)
    estimates = np.array([pareto_k(row) for row in log_weights])
    # The tail has 300 draws, and the prior counts as 10 more at 1/2.
    assert abs(estimates.mean() - (300 * k + 5) / 310) < 4 * estimates.std() / np.sqrt(40)


def test_pareto_k_of_degenerate_weights():
    assert pareto_k(np.zeros(N)) == 0
    assert pareto_k(np.where(np.arange(N) % 3, 0.0, -np.inf)) == 0
    assert pareto_k(np.full(N, -np.inf)) == np.inf
    assert pareto_k(np.where(np.arange(N) == 0, 0.0, -np.inf)) > 0.7
    assert pareto_k(np.arange(10.0)) == np.inf


@pytest.mark.parametrize(("k", "expected"), [(-1, False), (0, False), (0.3, False), (0.8, True), (1, True)])
def test_edge_check_sees_infinite_variance(k, expected):
    assert [bool(grows_at_edge(*gaussian_ratio(k, seed))) for seed in range(20)] == [expected] * 20


def test_edge_check_ignores_negligible_and_zero_weights():
    log_weights, log_q = gaussian_ratio(1)
    assert not grows_at_edge(np.where(log_q < -1, log_weights - 30, log_weights), log_q)
    assert not grows_at_edge(np.where(np.arange(N) < 100, log_weights, -np.inf), log_q)
    assert not grows_at_edge(np.full(N, -np.inf), np.full(N, np.nan))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_standard_error_survives_extreme_scales_in_float32(scale):
    values = np.random.default_rng(0).normal(size=N)
    mean, error = jax.jit(estimates.estimate)(np.full(N, 1 / N, np.float32), (scale * values).astype(np.float32))
    np.testing.assert_allclose([mean / scale, error / scale], [values.mean(), values.std() / np.sqrt(N)], rtol=1e-3)


@pytest.mark.parametrize("sd", [0.1, 3, 1e3, 1e12])
def test_tempering_just_reaches_the_wanted_ess(sd):
    log_weights = sd * np.random.default_rng(0).normal(size=N)
    beta = float(jax.jit(estimates.tempering_exponent)(log_weights, 0.2))
    weights = np.exp(beta * (log_weights - log_weights.max()))
    fraction = weights.sum() ** 2 / (weights**2).sum() / N
    assert beta == 1 if sd < 1 else 0.2 <= fraction < 0.205


@pytest.mark.parametrize(("size", "heavy"), [(1e-4, False), (1, True)])
def test_a_heavy_shape_is_an_alarm_only_if_the_weights_are_far_from_equal(size, heavy):
    log_weights = np.log1p(size * stats.genpareto(1.0).rvs(1000, random_state=0))
    fields = verdict.diagnose(log_weights, np.zeros(1000))
    assert fields["pareto_k"] > 0.7
    assert (fields["status"] == Status.HEAVY_TAILS) == heavy
