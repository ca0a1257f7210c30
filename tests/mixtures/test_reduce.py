import itertools

import jax
import numpy as np
import pytest

import mpmc_jax as mpmc

D, P = 7, 3


def parameters(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(D, P, 2 * P))
    return rng.dirichlet(np.ones(D)), 3 * rng.normal(size=(D, P)), roots @ roots.mT


def moments(alpha, mu, cov):
    alpha, mu = np.asarray(alpha) / np.sum(alpha), np.asarray(mu)
    mean = alpha @ mu
    return mean, np.einsum("d,dij->ij", alpha, cov + (mu - mean)[:, :, None] * (mu - mean)[:, None])


def runnalls(parts, size):
    """The published algorithm, on covariances, with every pair tried afresh."""

    def merged(pair):
        return sum(part[0] for part in pair), *moments(*map(np.array, zip(*pair, strict=True)))

    def entropy(part):
        return part[0] * np.linalg.slogdet(part[2])[1]

    while len(parts) > size:
        pair = min(itertools.combinations(parts, 2), key=lambda pair: entropy(merged(pair)) - sum(map(entropy, pair)))
        parts = [part for part in parts if part is not pair[0] and part is not pair[1]] + [merged(pair)]
    return sorted(parts, key=lambda part: -part[0])


@pytest.mark.parametrize("seed", range(5))
def test_merges_match_a_plain_implementation(seed):
    q = mpmc.reduce_mixture(mpmc.GaussianMixture.from_covariance(*parameters(seed)), 3)
    expected = zip(*runnalls(list(zip(*parameters(seed), strict=True)), 3), strict=True)
    for ours, theirs in zip((q.alpha, q.mu, q.cov), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_units_do_not_matter():
    q, scale = mpmc.GaussianMixture.from_covariance(*parameters(0)), np.array([1e-9, 1, 1e3])
    scaled = mpmc.reduce_mixture(mpmc.GaussianMixture(q.alpha, q.mu * scale, q.chol * scale[:, None]), 3)
    np.testing.assert_allclose(scaled.chol / scale[:, None], mpmc.reduce_mixture(q, 3).chol, atol=1e-10)


@pytest.mark.parametrize("alpha", [[0, 0.5, 0, 0, 0.3, 0.2, 0], [0, 0, 0, 0, 0, 0, 1]])
def test_dead_components_go_first(alpha):
    q = mpmc.GaussianMixture.from_covariance(alpha, *parameters(1)[1:])
    np.testing.assert_allclose(mpmc.reduce_mixture(q, 3).log_prob(q.mu), q.log_prob(q.mu), rtol=1e-12)


def test_student_t_keeps_its_mean_covariance_and_heaviest_tail():
    def t_moments(q):
        return moments(q.alpha, q.mu, np.asarray(q.cov * (q.nu / (q.nu - 2))[:, None, None]))

    q = mpmc.StudentTMixture.from_covariance(*parameters(2), [3, 4, 5, 9, 9, 30, 100])
    small = mpmc.reduce_mixture(q, 2)
    assert isinstance(small, mpmc.StudentTMixture) and small.nu.min() == 3
    for ours, theirs in zip(t_moments(small), t_moments(q), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_without_a_covariance_the_scale_matrices_merge():
    cauchy = mpmc.reduce_mixture(mpmc.StudentTMixture.from_covariance(*parameters(3), 1), 2)
    for ours, theirs in zip(moments(cauchy.alpha, cauchy.mu, cauchy.cov), moments(*parameters(3)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_float32_under_jit_and_vmap():
    stack = [np.array(part, np.float32) for part in zip(parameters(0), parameters(1), strict=True)]
    q = jax.jit(jax.vmap(lambda q: mpmc.reduce_mixture(q, 1)))(mpmc.GaussianMixture.from_covariance(*stack))
    assert q.chol.dtype == np.float32
    np.testing.assert_allclose(q.cov[1, 0], moments(*parameters(1))[1], atol=1e-4)


def test_a_small_mixture_is_unchanged_and_bad_input_is_named():
    q = mpmc.GaussianMixture.from_covariance(*parameters(0))
    assert mpmc.reduce_mixture(q, D + 1) is q
    with pytest.raises(ValueError, match="num_components must be at least 1"):
        mpmc.reduce_mixture(q, 0)
    with pytest.raises(TypeError, match="got BernoulliMixture"):
        mpmc.reduce_mixture(mpmc.BernoulliMixture([1], [[0.5]]), 1)
