"""The diagonal and Bernoulli families, and families that users write."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mpmc_jax as mpmc

ALPHA, MU, SD = np.array([0.3, 0.7]), np.array([[-2.0, 0, 1], [2, 1, 0]]), np.array([[1, 0.5, 2], [0.7, 1.5, 1]])


def weighted_sample(n=500):
    rng = np.random.default_rng(0)
    return 2 * rng.normal(size=(n, 3)), rng.normal(size=n)


def diagonal_joint(x):
    return np.log(ALPHA)[:, None] + stats.norm.logpdf(x[None], MU[:, None], SD[:, None]).sum(2)


def two_bumps(x):
    return jax.nn.logsumexp(np.log(ALPHA) + jax.scipy.stats.norm.logpdf(x[None], MU, SD).sum(1)) + 3


def assert_evidence(result, truth):
    assert np.all(result.reliable), result.message
    assert np.all(np.abs(result.log_evidence - truth) < 4 * result.log_evidence_se)


def test_diagonal_density_and_draws_match_scipy():
    q, x = mpmc.DiagonalGaussianMixture(ALPHA, MU, SD), weighted_sample()[0]
    np.testing.assert_allclose(q.log_prob(x), special.logsumexp(diagonal_joint(x), 0), rtol=1e-12)
    total = np.asarray(q.sample(0, 20_000)).sum(1)
    test = stats.kstest(total, lambda t: stats.norm.cdf(t[:, None], MU.sum(1), np.linalg.norm(SD, axis=1)) @ ALPHA)
    assert test.pvalue > 1e-3


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (np.array([1e-9, 1, 1e3]), np.array([0, 1e6, 0]))])
def test_diagonal_update_is_the_weighted_mean_and_variance(scale, offset):
    x, log_weights = weighted_sample()
    start = mpmc.DiagonalGaussianMixture(ALPHA, MU * scale + offset, SD * scale)
    q = mpmc.update(start, x * scale + offset, log_weights)
    weights = special.softmax(diagonal_joint(x), 0) * special.softmax(log_weights)
    np.testing.assert_allclose(q.alpha, weights.sum(1), rtol=1e-8)
    for d in range(2):
        np.testing.assert_allclose((q.mu[d] - offset) / scale, np.average(x, 0, weights[d]), atol=1e-8)
        np.testing.assert_allclose((q.sd[d] / scale) ** 2, np.diag(np.cov(x.T, aweights=weights[d], bias=True)), 1e-8)


@pytest.mark.slow
def test_diagonal_gaussian_in_500_dimensions():
    rng = np.random.default_rng(1)
    mean, sd = 0.2 * rng.normal(size=500), np.exp(0.1 * rng.normal(size=500))
    start = mpmc.DiagonalGaussianMixture([1], np.zeros((1, 500), np.float32), np.ones((1, 500), np.float32))

    def target(x, mean, sd):
        return -0.5 * jnp.sum(((x - mean) / sd) ** 2)

    result = mpmc.run(0, target, start, 5000, 12, (mean.astype("f"), sd.astype("f")), tempering=0.3)
    assert result.samples.dtype == np.float32 and result.history.ess[0] < 50
    assert_evidence(result, np.log(sd * np.sqrt(2 * np.pi)).sum())
    # Fitting 1,000 parameters to m effective draws costs about 1000 / (2 m) nats; here m is near 4,000.
    assert result.perplexity > 0.8


class Regression:
    """Variable selection under Zellner's g-prior, with g = n and correlated covariates."""

    n, p = 60, 15
    rng = np.random.default_rng(2)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    x[:, 1] = x[:, 0] + 0.1 * rng.normal(size=n)  # the posterior wants one or the other
    y = x[:, [0, 4, 7, 11]] @ [1, -1.5, 0.4, 0.3] + rng.normal(size=n)
    x, y = x - x.mean(0), y - y.mean()
    gram, moment = x.T @ x, x.T @ y / np.linalg.norm(y)

    @classmethod
    def log_posterior(cls, included, xp=jnp):
        gram = included[..., None] * cls.gram * included[..., None, :] + (1 - included[..., None]) * np.eye(cls.p)
        moment = (included * cls.moment)[..., None]
        r_squared = (moment * xp.linalg.solve(gram, moment)).sum((-1, -2))
        size = included.sum(-1)
        return (cls.n - 1 - size) / 2 * np.log1p(cls.n) - (cls.n - 1) / 2 * xp.log1p(cls.n * (1 - r_squared))


@pytest.mark.slow
def test_variable_selection_matches_the_sum_over_all_models():
    models = np.array(list(itertools.product([0.0, 1.0], repeat=15)))
    exact = Regression.log_posterior(models, np)
    start = mpmc.BernoulliMixture(np.ones(4), np.random.default_rng(3).uniform(0.3, 0.7, (4, 15)))
    results = mpmc.replicate(jax.random.split(jax.random.key(0), 10), Regression.log_posterior, start, 2000, 6)
    assert_evidence(results, special.logsumexp(exact))
    inclusion, error = results.expectation()
    # A covariate that is nearly always in has no error bar until a draw leaves it out.
    assert (np.abs(inclusion - special.softmax(exact) @ models) < 4.5 * error + 1 / 2000).all()
    assert np.median(results.perplexity) > 0.7


def test_bernoulli_density_sums_to_one_and_matches_its_draws():
    probs, states = special.expit(MU), np.array(list(itertools.product([0, 1], repeat=3)))
    q = mpmc.BernoulliMixture(ALPHA, probs)
    expected = ALPHA @ stats.bernoulli.pmf(states[None], probs[:, None]).prod(2)
    np.testing.assert_allclose(np.exp(q.log_prob(states)), expected, rtol=1e-12)
    counts = np.bincount(np.asarray(q.sample(0, 20_000) @ np.array([4, 2, 1]), int))
    assert stats.chisquare(counts, 20_000 * expected).pvalue > 1e-3
    assert (q.log_prob(states + 0.5) == -np.inf).all()


def test_bernoulli_update_is_the_weighted_mean_and_never_loses_support():
    x, log_weights = weighted_sample()
    x = np.stack([x[:, 0] > 0, np.zeros(len(x)), np.ones(len(x))], 1)
    q = mpmc.update(mpmc.BernoulliMixture([1], [[0.5, 0.5, 0.5]]), x, log_weights)
    np.testing.assert_allclose(q.probs[0], [special.softmax(log_weights) @ x[:, 0], 0.01, 0.99], rtol=1e-12)


@pytest.mark.slow
def test_tied_weights_are_not_mistaken_for_a_heavy_tail():
    def target(x):
        return x @ np.array([1.0, -2, 0.5, 0, 3]) + 2 * x[0] * x[1]

    start = mpmc.BernoulliMixture([1], np.full((1, 5), 0.5))
    results = mpmc.replicate(jax.random.split(jax.random.key(0), 100), target, start, 2000, 3)
    truth = special.logsumexp([target(np.array(x)) for x in itertools.product([0, 1], repeat=5)])
    assert_evidence(results, truth)


@pytest.mark.parametrize(
    ("family", "parameters", "message"),
    [
        (mpmc.DiagonalGaussianMixture, (ALPHA, MU, SD[:, :2]), r"sd must have shape \(D, p\) = \(2, 3\)"),
        (mpmc.DiagonalGaussianMixture, (ALPHA, MU, -SD), "sd must be positive"),
        (mpmc.DiagonalGaussianMixture, (ALPHA, MU, np.inf * SD), "sd must be finite"),
        (mpmc.DiagonalGaussianMixture, (-ALPHA, MU, SD), "alpha must be"),
        (mpmc.BernoulliMixture, ([1], [[0.5, 1]]), "strictly between 0 and 1"),
        (mpmc.BernoulliMixture, ([1], [[0, 0.5]]), "strictly between 0 and 1"),
        (mpmc.BernoulliMixture, ([1], [0.5, 0.5]), r"probs must have shape \(D, p\)"),
    ],
)
def test_bad_parameters_are_named(family, parameters, message):
    with pytest.raises(ValueError, match=message):
        family(*parameters)


def test_a_continuous_defensive_part_is_refused_for_a_discrete_mixture():
    discrete = mpmc.BernoulliMixture(ALPHA, special.expit(MU))
    with pytest.raises(TypeError, match="all discrete or all continuous"):
        mpmc.run(0, jnp.sum, discrete, defensive=mpmc.DiagonalGaussianMixture(ALPHA, MU, SD))


class Poissons(mpmc.Mixture):
    """A user's family with a closed-form update."""

    rate: jax.Array

    def component_log_prob(self, x):
        return jax.scipy.stats.poisson.logpmf(x[None], self.rate[:, None]).sum(2)

    def component_sample(self, noise, labels):
        return jax.vmap(jax.random.poisson)(noise.keys(), self.rate[labels]).astype(self.rate.dtype)

    def statistics(self, x, weights):
        return weights @ x

    def m_step(self, means):
        return eqx.tree_at(lambda q: q.rate, self, means)


@pytest.mark.slow
def test_a_users_family_with_statistics_finds_the_target():
    truth = Poissons(jnp.array([0.3, 0.7]), jnp.array([[2.0], [25.0]]))
    start = Poissons(jnp.array([0.5, 0.5]), jnp.array([[4.0], [18.0]]))
    result = mpmc.run(0, lambda x: jax.nn.logsumexp(truth.component_log_prob(x[None])[:, 0], b=ALPHA), start, 4000, 5)
    assert_evidence(result, 0)
    assert (np.abs(result.mixture.rate - truth.rate) < 4 * np.sqrt(truth.rate / (4000 * ALPHA[:, None]))).all()
    np.testing.assert_allclose(result.mixture.alpha, ALPHA, atol=4 * np.sqrt(0.21 / 4000))


class Normals(mpmc.Mixture):
    """A user's family with only a density and draws."""

    mu: jax.Array
    log_sd: jax.Array

    def component_log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x[None], self.mu[:, None], jnp.exp(self.log_sd)[:, None]).sum(2)

    def component_sample(self, noise, labels):
        return self.mu[labels] + jnp.exp(self.log_sd)[labels] * noise.normal(self.mu.shape[1])


def twins(alpha, mu, sd, dtype=float):
    alpha, mu, sd = (jnp.asarray(part, dtype) for part in (alpha, mu, sd))
    return Normals(alpha, mu, jnp.log(sd)), mpmc.DiagonalGaussianMixture(alpha, mu, sd)


def assert_same(numerical, closed, tolerance):
    np.testing.assert_allclose(numerical.alpha, closed.alpha, atol=tolerance)
    np.testing.assert_allclose((numerical.mu - closed.mu) / closed.sd, 0, atol=tolerance)
    np.testing.assert_allclose(numerical.log_sd, np.log(closed.sd), atol=tolerance)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6, np.array([1e-4, 1, 1e4])])
@pytest.mark.slow
def test_optax_m_step_matches_the_gaussian_closed_form(scale):
    x, log_weights = weighted_sample()
    numerical, closed = (mpmc.update(q, x * scale, log_weights) for q in twins(ALPHA, MU * scale, SD * scale))
    assert_same(numerical, closed, 1e-6)


@pytest.mark.slow
def test_optax_m_step_in_float32_drops_a_collapsed_component_and_fits_the_other():
    x, log_weights = weighted_sample()
    labels = np.arange(len(x)) == 0
    numerical, closed = (mpmc.update(q, x, log_weights, labels.astype(int)) for q in twins(ALPHA, MU, SD, "float32"))
    assert numerical.mu.dtype == np.float32 and numerical.alpha[1] == 0
    assert_same(numerical, closed, 10 * np.finfo(np.float32).eps ** 0.5)


@pytest.mark.slow
@pytest.mark.lengthy
def test_optax_family_follows_the_closed_form_through_run_and_replicate_and_as_the_defensive_part():
    (numerical, closed), guards = twins([0.5, 0.5], MU / 2, 2 * SD), twins([1], np.zeros((1, 3)), np.full((1, 3), 4))
    keys = jax.random.split(jax.random.key(0), 2)
    expected = mpmc.run(keys[1], two_bumps, closed, 1000, 4, defensive=guards[0])
    assert_evidence(expected, 3)
    single = mpmc.run(keys[1], two_bumps, numerical, 1000, 4, defensive=guards[1])
    assert_same(single.mixture, expected.mixture, 1e-5)
    stack = mpmc.replicate(keys, two_bumps, numerical, 1000, 4, defensive=guards[0])
    assert_same(jax.tree.map(lambda leaf: leaf[1], stack.mixture), expected.mixture, 1e-5)
    assert_evidence(stack, 3)
