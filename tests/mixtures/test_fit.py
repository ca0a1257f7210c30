import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mpmc_jax as mpmc

N, P = 3000, 3  # one shape, so that most tests share one program


def normal(seed, n=N, p=P):
    return np.random.default_rng(seed).normal(size=(n, p))


def live(q):
    """The components in use, ordered by their first coordinate."""
    used = np.flatnonzero(np.asarray(q.alpha) > 0)
    used = used[np.argsort(np.asarray(q.mu)[used, 0])]
    return tuple(np.asarray(leaf)[used] for leaf in (q.alpha, q.mu, q.cov))


def assert_valid(q):
    mpmc.GaussianMixture(q.alpha, q.mu, q.chol)  # the constructor checks every value
    np.testing.assert_allclose(np.sum(q.alpha), 1, rtol=1e-5)


@pytest.mark.slow
def test_one_gaussian_gets_one_component_with_the_sample_moments():
    x = normal(0) @ np.array([[1, 0.99999, 0], [0, 0.0045, 0], [0, 0, 3]]) + 5
    q = mpmc.fit_mixture(0, x)
    alpha, mu, cov = live(q)
    assert isinstance(q, mpmc.GaussianMixture) and q.num_components == 8 and len(alpha) == 1
    np.testing.assert_allclose(mu[0], x.mean(0), rtol=1e-12)
    np.testing.assert_allclose(np.linalg.eigvalsh(cov[0]), np.linalg.eigvalsh(np.cov(x.T, bias=True)), rtol=1e-4)


@pytest.mark.parametrize("gap", [12, 1e6])
@pytest.mark.parametrize("counts", [(1500, 1500), (2940, 60), (1000, 1000, 1000), (300, 900, 150, 1050, 600)])
def test_separate_modes_are_counted_and_each_gets_its_own_moments(counts, gap):
    labels = np.repeat(np.arange(len(counts)), counts)
    x = normal(1) + gap * labels[:, None] * np.array([1, 0, -1])
    alpha, mu, cov = live(mpmc.fit_mixture(0, x))
    np.testing.assert_allclose(alpha, np.array(counts) / N, atol=1e-6)
    for d in range(len(counts)):
        np.testing.assert_allclose(mu[d], x[labels == d].mean(0), atol=1e-4)
        np.testing.assert_allclose(cov[d], np.cov(x[labels == d].T, bias=True), atol=1e-3)


def test_weights_decide_the_fit():
    x = 2 * normal(2)
    log_weights = stats.norm.logpdf(x, 1).sum(1) - stats.norm.logpdf(x, 0, 2).sum(1)
    weights = np.exp(log_weights)
    alpha, mu, cov = live(mpmc.fit_mixture(0, x, log_weights - 1e4))
    assert len(alpha) == 1
    np.testing.assert_allclose(mu[0], np.average(x, 0, weights), atol=1e-9)
    np.testing.assert_allclose(cov[0], np.cov(x.T, aweights=weights, bias=True), atol=1e-6)


def test_repeats_are_no_evidence_for_more_components():
    x = np.tile(normal(3, n=60), (N // 60, 1))
    assert len(live(mpmc.fit_mixture(0, x))[0]) == 1


def test_the_fit_follows_a_change_of_units():
    x = normal(4)
    x[:, 1] += x[:, 0] ** 2
    scale, offset = np.array([1e-9, 1, 1e3]), np.array([1e-7, -50, 1e6])
    plain, scaled = mpmc.fit_mixture(0, x), mpmc.fit_mixture(0, x * scale + offset)
    assert len(live(plain)[0]) > 2
    np.testing.assert_allclose(scaled.log_prob(x * scale + offset) + np.log(scale).sum(), plain.log_prob(x), atol=1e-6)


@pytest.mark.slow
def test_student_t_fit_recovers_the_scale_matrix():
    shape = np.array([[4, 1, 0], [1, 1, 0], [0, 0, 0.25]])
    q = mpmc.fit_mixture(0, stats.multivariate_t([1, 2, 3], shape, df=2, seed=5).rvs(N), nu=2)
    alpha, mu, cov = live(q)
    assert isinstance(q, mpmc.StudentTMixture) and len(alpha) == 1 and (q.nu == 2).all()
    sd = np.sqrt(np.diag(shape))
    assert (np.abs(mu[0] - [1, 2, 3]) < 4 * sd * np.sqrt(7 / 5 / N)).all()  # (nu + p + 2) / (nu + p) by Fisher
    assert (np.abs(cov[0] - shape) < 4 * np.outer(sd, sd) * np.sqrt(5 / N)).all()


def awkward(name):
    x, rng = normal(6), np.random.default_rng(7)
    return {
        "one point": np.tile([3.0, 0.0, -1e9], (N, 1)),
        "two points": np.tile(x[:2], (N // 2, 1)),
        "constant columns": x * [1, 0, 0] + [0, 0, 7],
        "collinear": x[:, :1] * [1, 2, -3],
        "integers": np.round(x),
        "stuck chain": np.where(np.arange(N)[:, None] < N // 2, 9.0, x),
        "very heavy tails": rng.standard_cauchy((N, P)) ** 7,
        "overflowing": np.exp(np.minimum(rng.standard_cauchy((N, P)), 85)),
        "scales": x * [1e-9, 1, 1e3],
        "some NaN": np.where(x > 2, np.nan, x),
    }[name]


@pytest.mark.parametrize(("dtype", "nu"), [(np.float64, None), (np.float64, 2), (np.float32, None)])
@pytest.mark.parametrize(
    "name",
    [
        *("one point", "two points", "constant columns", "collinear", "integers", "stuck chain"),
        *("very heavy tails", "overflowing", "scales", "some NaN"),
    ],
)
@pytest.mark.slow
def test_awkward_draws_give_a_valid_mixture_that_covers_them(name, dtype, nu):
    x = awkward(name).astype(dtype)
    q = mpmc.fit_mixture(0, x, nu=nu)
    assert_valid(q)
    assert q.mu.dtype == q.chol.dtype == q.alpha.dtype == dtype
    assert np.isfinite(q.log_prob(x)).mean() > 0.9


@pytest.mark.slow
def test_thirty_distinct_points_in_fifty_dimensions():
    points = normal(8, n=30, p=50) * np.logspace(-6, 6, 50)
    alpha, mu, cov = live(mpmc.fit_mixture(0, np.repeat(points, 10, 0), max_components=3))
    assert len(alpha) == 1
    np.testing.assert_allclose(mu[0], points.mean(0), rtol=1e-9)
    np.testing.assert_allclose(cov[0], np.diag(points.var(0)), rtol=1e-9)


@pytest.mark.slow
def test_many_interleaved_chains_that_differ_in_one_coordinate_of_twenty():
    x = normal(9, n=4 * 8192, p=20).reshape(8192, 4, 20)
    x[:, 0, 0] += 30
    alpha, mu, _ = live(mpmc.fit_mixture(0, x, max_components=4))
    np.testing.assert_allclose(alpha, [0.75, 0.25], atol=4 * np.sqrt(0.1875 / 8192))
    np.testing.assert_allclose(mu[:, 0], [0, 30], atol=4 / np.sqrt(2048))


@pytest.mark.slow
def test_one_trace_under_jit_and_vmap_and_a_failed_fit_stays_alone():
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def fit(x):
        return mpmc.fit_mixture(0, x, max_components=2)

    stack = jnp.array([[[2.0]], [[jnp.nan]]])
    q = fit(stack)
    np.testing.assert_allclose(fit(2 * stack).mu[0, 0], 4)
    np.testing.assert_allclose([q.alpha[0, 0], q.mu[0, 0, 0], q.chol[0, 0, 0, 0]], [1, 2, 0.2])
    assert np.isnan(q.alpha[1]).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"samples": np.zeros(5)}, ValueError, r"samples must have shape \(n, p\)"),
        ({"samples": np.zeros((0, 2))}, ValueError, "no empty axis"),
        ({"samples": np.full((5, 2), np.nan)}, ValueError, "finite draw"),
        ({"log_weights": np.zeros(4)}, ValueError, r"log_weights must have shape \(5,\)"),
        ({"log_weights": np.full(5, -np.inf)}, ValueError, "finite log weight"),
        ({"log_weights": np.full(5, np.inf)}, ValueError, r"below \+inf"),
        ({"max_components": 0}, ValueError, "max_components"),
        ({"nu": 0}, ValueError, "nu must be positive"),
        ({"nu": [3, 4]}, TypeError, "nu must be one number"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        mpmc.fit_mixture(0, **{"samples": np.zeros((5, 2)), **change})
