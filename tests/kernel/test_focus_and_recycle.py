import jax
import numpy as np
import pytest
from scipy import stats

import mpmc_jax as mpmc

RUNS = 100
KEYS = jax.random.split(jax.random.key(0), RUNS)


def standard_normal(x):
    return jax.scipy.stats.norm.logpdf(x).sum()


def beyond_three(x):
    return x[0] > 3


def assert_covers(estimate, error, truth):
    covered = np.sum(np.abs(estimate - truth) < 2 * error)
    assert stats.binom.ppf(1e-3, RUNS, 0.9545) <= covered <= stats.binom.ppf(1 - 1e-3, RUNS, 0.9545)


@pytest.mark.slow
@pytest.mark.lengthy
def test_focus_cuts_the_error_of_a_tail_probability_and_still_covers():
    start, truth = mpmc.StudentTMixture([1, 1], [[-1.0], [1.0]], np.full((2, 1, 1), 1.5), 10), stats.norm.sf(3)
    plain, focused = (mpmc.replicate(KEYS, standard_normal, start, 5000, 8, focus=h) for h in (None, beyond_three))
    (before, error_before), (after, error) = plain.expectation(beyond_three), focused.expectation(beyond_three)
    assert np.median(error_before) > 4 * np.median(error) and before.std() > 4 * after.std()
    assert_covers(after, error, truth)
    assert_covers(focused.log_evidence, focused.log_evidence_se, 0)  # the weights still refer to the target
    # |h − π(h)| π has half of its mass on each side of 3.
    assert abs(np.mean(focused.samples > 3) - 0.5) < 0.1


@pytest.mark.slow
def test_focus_on_a_function_that_looks_constant_adapts_to_the_target():
    start = mpmc.GaussianMixture([1], [[1.0]], [[[2.0]]])
    result = mpmc.run(0, standard_normal, start, 2000, 3, focus=lambda x: {"never": x > 100, "constant": 0.1})
    assert result.perplexity > 0.99


@pytest.mark.slow
def test_recycled_weights_match_scipy():
    start = mpmc.GaussianMixture([1, 2], [[1.0, 0], [-1, 1]], 2 * np.eye(2) * np.ones((2, 1, 1)))
    guard = mpmc.StudentTMixture([1], np.zeros((1, 2)), np.eye(2)[None], 3)
    result = mpmc.run(
        0, standard_normal, start, 200, 3, num_final_samples=400, recycle=True,
        defensive=guard, defensive_weight=lambda step: 0.5 / (1 + step),
    )  # fmt: skip
    x, proposal = np.asarray(result.samples), 0
    mixtures = [jax.tree.map(lambda a, t=t: a[t], result.history.mixture) for t in range(3)] + [result.mixture]
    for step, (share, q) in enumerate(zip([0.2, 0.2, 0.2, 0.4], mixtures, strict=True)):
        adapted = sum(float(q.alpha[d]) * stats.multivariate_normal(q.mu[d], q.cov[d]).pdf(x) for d in range(2))
        proposal += share * (adapted + 0.5 / (1 + step) * (stats.multivariate_t([0, 0], df=3).pdf(x) - adapted))
    assert len(x) == result.num_evaluations == 1000
    np.testing.assert_allclose(result.log_weights, stats.norm.logpdf(x).sum(1) - np.log(proposal), atol=1e-6)


@pytest.mark.slow
def test_recycling_ten_draws_gives_seven_times_the_ess_and_error_bars_that_allow_for_its_bias():
    start = mpmc.GaussianMixture([1], np.full((1, 10), 0.2), 1.2 * np.eye(10)[None])
    results = mpmc.replicate(KEYS[:50], standard_normal, start, 1000, 9, recycle=True)
    assert results.reliable.all()
    assert (results.ess > 7 * 1000).all()  # the last draw alone has at most 1,000
    # 65 parameters are fitted, nine of the ten batches are fitted to, and this is a first-order figure.
    np.testing.assert_allclose(results.log_evidence.mean(), -0.9 * 65 / 10_000, rtol=0.25)
    assert np.mean(np.abs(results.log_evidence) < 2 * results.log_evidence_se) >= 0.9
    mean, error = results.expectation()
    assert np.mean(np.abs(mean) < 2 * error) > 0.92
