"""`run` and `MPMC` on well-behaved targets: right answers, honest errors, and JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_cases import (
    STEPS,
    N,
    assert_trees_close,
    assert_within_errors,
    moved,
    normal,
    normal_args,
    pick,
    random_factor,
    run_normal,
    scipy_log_prob,
    start,
)
from scipy import special, stats

import mpmc_jax as mpmc

MEAN, CHOL = np.array([1.0, -1.0]), np.array([[0.5, 0], [0.9, 1.2]])


@pytest.fixture(scope="module")
def result():
    return run_normal(chol=CHOL, log_z=3.0)


@pytest.fixture(scope="module")
def weights(result):
    return special.softmax(np.asarray(result.log_weights))


def test_it_finds_a_gaussian(result):
    assert result.reliable and result.message == "No check failed." and result.stop_reason == "num_steps"
    assert result.perplexity > 0.98
    assert (result.num_evaluations, result.num_steps, result.num_dropped) == ((STEPS + 1) * N, STEPS, 0)
    assert_within_errors(result.log_evidence, result.log_evidence_se, 3)
    assert_within_errors(*result.expectation(), MEAN)
    assert_within_errors(*result.expectation(lambda x: jnp.outer(x - MEAN, x - MEAN)), CHOL @ CHOL.T)


def test_weights_are_those_of_the_final_mixture(result):
    log_target = 3 + stats.multivariate_normal(MEAN, CHOL @ CHOL.T).logpdf(result.samples)
    np.testing.assert_allclose(result.log_density, log_target, atol=1e-11)
    np.testing.assert_allclose(
        result.log_weights, log_target - scipy_log_prob(result.mixture, result.samples), atol=1e-11
    )


def test_diagnostics_follow_their_definitions(result, weights):
    np.testing.assert_allclose(result.ess, 1 / np.sum(weights**2))
    np.testing.assert_allclose(result.perplexity, np.exp(stats.entropy(weights)) / N)
    np.testing.assert_allclose(result.log_evidence, special.logsumexp(result.log_weights) - np.log(N))
    np.testing.assert_allclose(result.log_evidence_se, stats.sem(N * weights))


def test_history_starts_at_the_given_mixture_and_improves(result):
    history = result.history
    assert history.perplexity.shape == history.ess.shape == history.log_evidence.shape == (STEPS,)
    assert_trees_close(pick(history.mixture, 0), start(), 0)
    assert history.perplexity[0] < 0.5 < 0.95 < history.perplexity[-1]
    assert_within_errors(history.log_evidence, history.log_evidence_se, 3)
    # For a close fit E[log q] is minus the entropy, and log q has variance p / 2.
    entropy = stats.multivariate_normal(MEAN, CHOL @ CHOL.T).entropy()
    assert_within_errors(history.expected_log_proposal[-1], history.ess[-1] ** -0.5, -entropy)


def test_expectation_uses_the_papers_variance_formula(result, weights):
    x = np.asarray(result.samples)
    means, errors = result.expectation(lambda x: {"cube": x**3, "positive": x[1] > 0})
    for name, values in {"cube": x**3, "positive": x[:, 1] > 0}.items():
        np.testing.assert_allclose(means[name], weights @ values)
        np.testing.assert_allclose(errors[name], np.sqrt(weights**2 @ (values - weights @ values) ** 2))


def test_resampling_is_systematic_and_shuffled():
    result = run_normal(edge=0.0)  # half the space has no weight
    draws, samples = np.asarray(result.resample(0, 5000)), np.asarray(result.samples)
    chosen = (draws[:, None] == samples[None]).all(2).argmax(1)
    expected = 5000 * special.softmax(np.asarray(result.log_weights))
    counts = np.bincount(chosen, minlength=N)
    assert np.abs(counts - expected).max() < 1 and not counts[expected == 0].any()
    assert abs(np.corrcoef(chosen, np.arange(5000))[0, 1]) < 4 / np.sqrt(5000)


@pytest.mark.parametrize("constant", [1e3, -1e3, -1e6])
def test_a_constant_moves_only_the_evidence(result, constant):
    shifted, tolerance = run_normal(chol=CHOL, log_z=3 + constant), 1e-13 * abs(constant)
    assert shifted.reliable
    assert abs(shifted.log_evidence - constant - result.log_evidence) < tolerance
    assert_trees_close(
        *((r.samples, r.mixture, r.ess, r.perplexity, r.log_evidence_se) for r in (shifted, result)), tolerance
    )
    assert abs(shifted.pareto_k - result.pareto_k) < 1e-4


@pytest.mark.parametrize(
    ("p", "nu", "dtype"), [(1, 5, np.float32), (2, None, np.float64), (2, None, np.float32), (7, 5, np.float64)]
)
@pytest.mark.slow
def test_a_run_commutes_with_affine_maps(p, nu, dtype):
    """A triangular map takes each draw to the same draw, so whole runs agree up to rounding."""
    decades, reach = (12, 1e9) if dtype == np.float64 else (6, 30)
    tolerance = 20 * np.finfo(dtype).eps * reach
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mean, mixture = rng.normal(size=p) / np.sqrt(p), start(p, sd=1.5, nu=nu, dtype=dtype)
        here = run_normal(seed, mixture, mean=mean, dtype=dtype)
        scales, log_z = 10 ** rng.uniform(-decades, decades, p), rng.uniform(-reach, reach)
        unit, offset = random_factor(rng, p), scales * rng.uniform(-reach, reach, p)
        matrix = scales[:, None] * unit
        args = (matrix @ mean + offset, np.linalg.inv(unit) / scales, log_z, np.inf, 0)
        args = tuple(np.asarray(value, dtype) for value in args)
        there = mpmc.run(seed, normal, moved(mixture, matrix, offset, dtype), N, STEPS, args)

        assert here.reliable and there.reliable
        # Rounding may hand a draw to another component, which moves an estimate by about 1 / N.
        assert abs(float(there.log_evidence) - log_z - here.log_evidence) < tolerance + 1 / N
        back = np.linalg.solve(unit, ((np.asarray(there.samples, float) - offset) / scales).T).T
        assert np.median(np.abs(back - np.asarray(here.samples))) < tolerance + 1 / N


@pytest.mark.slow
def test_error_bars_cover_the_truth():
    """Student-t components on a truncated normal, where the weights stay uneven however long they adapt."""
    runs, args = 1000, normal_args(edge=1.0)
    results = mpmc.replicate(jax.random.split(jax.random.key(0), runs), normal, start(nu=4), 1000, 2, args)
    truth = np.array([stats.norm.logcdf(1), 1 + stats.truncnorm(-np.inf, 1).mean(), -1])
    means, errors = results.expectation()
    z = (np.column_stack([results.log_evidence, means]) - truth) / np.column_stack([results.log_evidence_se, errors])
    assert np.mean(results.reliable) > 0.98
    assert_within_errors(np.mean(np.abs(z) < 2, 0), np.sqrt(0.9545 * 0.0455 / runs), 0.9545)
    assert_within_errors(z.mean(0), runs**-0.5, 0)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("x64", [False, True])
def test_float32_stays_float32_throughout(x64):
    with jax.enable_x64(x64):
        mixture, args = start(dtype=np.float32, nu=5), normal_args(dtype=np.float32)
        options = {"tempering": 0.1, "shrinkage": 5, "adapt_nu": True} if x64 else {"defensive": start(size=1)}
        program = jax.make_jaxpr(lambda key: mpmc.run(key, normal, mixture, N, STEPS, args, **options))
        # With x64 on, JAX gives Python's numbers a weak float64 type, so there only arrays count.
        text = str(program(jax.random.key(0)))
    assert "f32[" in text and "f64[" not in (text.replace("f64[]", "") if x64 else text)


def test_float32_finds_a_gaussian():
    result = run_normal(chol=CHOL, log_z=3.0, dtype=np.float32)
    assert {leaf.dtype for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"} == {np.dtype(np.float32)}
    assert result.reliable
    assert_within_errors(result.log_evidence, result.log_evidence_se, 3)
    assert_within_errors(*result.expectation(), MEAN)


@pytest.mark.slow
def test_a_hundred_datasets_compile_once_and_leave_nothing_behind(compilations):
    def log_posterior(theta, data, precision):
        return -0.5 * (precision * jnp.sum((data - theta[0]) ** 2) + theta[0] ** 2)

    def fit(i):
        data, precision = np.random.default_rng(i).normal(size=10), 1 + i / 100
        result = mpmc.run(i, log_posterior, start(1, 1, sd=1 + i / 100), 500, 2, (data, precision))
        mean = precision * data.sum() / (10 * precision + 1)
        assert_within_errors(result.mixture.mu.item(), (10 * result.history.ess.tolist()[-1]) ** -0.5, mean)

    fit(0)
    first, arrays = len(compilations), len(jax.live_arrays())
    for i in range(1, 100):
        fit(i)
    assert len(compilations) == first > 0
    assert len(jax.live_arrays()) <= arrays


@pytest.mark.slow
def test_jit_vmap_and_scan_agree_with_plain_calls():
    keys, means = jax.random.split(jax.random.key(0), 3), np.array([[0.0, 0], [1, -1], [-1, 2]])

    def fit(key, mean):
        result = mpmc.run(key, normal, start(), N, STEPS, (mean, *normal_args()[1:]))
        return result.log_evidence, result.mixture

    @jax.jit
    def nested(keys, means):
        return jax.lax.scan(lambda _, inputs: (None, jax.vmap(fit)(*inputs)), None, (keys[None], means[None]))[1]

    together = pick(nested(keys, means), 0)
    for i in range(3):
        assert_trees_close(pick(together, i), fit(keys[i], means[i]))


@pytest.mark.slow
def test_the_kernel_takes_the_same_steps_as_run(result, compilations):
    algorithm = mpmc.MPMC(normal, N, normal_args(chol=CHOL, log_z=3.0))
    keys = jax.random.split(jax.random.key(0), STEPS + 1)[:-1]
    state = algorithm.init(start())
    for t, key in enumerate(keys):
        state, info = algorithm.step(key, state)
        assert_trees_close(info, pick(result.history, t))
    assert state.step == STEPS
    assert compilations.count("jit(_step)") == 1
    assert_trees_close(state.mixture, result.mixture)

    scanned, history = jax.lax.scan(lambda state, key: algorithm.step(key, state), algorithm.init(start()), keys)
    assert_trees_close((scanned, history), (state, result.history))


@pytest.mark.slow
def test_gradient_of_the_evidence_matches_the_closed_form():
    """theta ~ N(m, s²) and y ~ N(theta, 1), so y ~ N(m, 1 + s²). One parameter is in args, and one closed over."""
    y = np.array([1.5, -0.5])

    def evidence(m, s):
        def log_joint(theta, m):
            return jnp.sum(jax.scipy.stats.norm.logpdf(theta, m, s) + jax.scipy.stats.norm.logpdf(y, theta))

        result = mpmc.run(0, log_joint, start(), 20_000, 3, (m,))
        score = result.expectation(lambda theta: jnp.stack(jax.grad(prior, (1, 2))(theta, m, s)))
        return result.log_evidence, score

    def prior(theta, m, s):
        return jax.scipy.stats.norm.logpdf(theta, m, s).sum()

    m, s = 0.3, 1.4
    gradient, (score, error) = jax.jit(jax.grad(evidence, (0, 1), has_aux=True))(m, s)
    variance = 1 + s**2
    exact = [np.sum(y - m) / variance, s * np.sum((y - m) ** 2 / variance - 1) / variance]
    np.testing.assert_allclose(gradient, score, rtol=1e-9)
    assert_within_errors(gradient, error, exact)


@pytest.mark.slow
def test_gradient_ignores_nan_outside_the_support():
    """The integral of x^(a − 1) exp(−x) is Gamma(a). For x < 0 the value and its derivative in a are both NaN."""

    def log_gamma(x, a):
        return (a - 1) * jnp.log(x[0]) - x[0]

    def evidence(a):
        result = mpmc.run(0, log_gamma, start(1, 1, nu=3), 20_000, 3, (a,))
        return result.log_evidence, (result.num_nan, result.ess)

    gradient, (num_nan, ess) = jax.jit(jax.grad(evidence, has_aux=True))(2.5)
    assert num_nan > 1000
    assert_within_errors(gradient, np.sqrt(special.polygamma(1, 2.5) / ess), special.digamma(2.5))
