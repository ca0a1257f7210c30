"""Derivatives, checks and units: each estimate is right, or says that it may not be."""

import gc
import math
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import mpmc_jax as mpmc
from mpmc_jax._base import program
from mpmc_jax._weights import estimates

slow = pytest.mark.slow


def standard(x):
    return norm.logpdf(x).sum()


def student(mean=0.0, sd=1.0, nu=5.0, dtype=float):
    return mpmc.StudentTMixture([1.0], np.array([[mean]], dtype), np.array([[[sd]]], dtype), nu)


def by_defjvps(y):
    term = jax.custom_jvp(lambda a: a.sum())
    term.defjvps(lambda tangent, _, a: y * tangent.sum())
    return term


def by_custom_gradient(y):
    return jax.custom_gradient(lambda a: (a.sum(), lambda cotangent: y * cotangent * jnp.ones_like(a)))


@pytest.mark.parametrize("rule", [by_defjvps, by_custom_gradient])
def test_a_second_model_never_gets_the_first_ones_derivative_rule(rule):
    slope = jax.jit(lambda one: jax.grad(one)(np.ones(1)))
    for y in (3.0, -30.0):
        assert slope(program.Program(rule(y), np.ones(1)).with_derivative(lambda one: jax.grad(one)(np.ones(1)))) == y


def test_functions_of_long_ago_are_let_go(monkeypatch):
    monkeypatch.setattr(program, "MOST_PROGRAMS", 2)
    watched = []
    for mean in range(4):

        def logdensity(x, mean=mean):
            return -((x - mean) ** 2)

        mpmc.sample(0, logdensity, 0.0, target_ess=100, gradient=False)
        watched.append(weakref.ref(logdensity))
    gc.collect()
    assert watched[0]() is None


def gamma(x, shape):
    return jnp.where(x[0] > 0, (shape - 1) * jnp.log(x[0]) - x[0], -jnp.inf)


@slow
def test_derivatives_of_a_step_and_of_the_history_with_draws_outside_the_support():
    def log_evidences(shape):
        kernel = mpmc.MPMC(gamma, 40_000, (shape,))
        history = mpmc.run(0, gamma, student(2.0, 1.5), 40_000, 2, (shape,), num_final_samples=10).history
        return jnp.append(kernel.step(0, kernel.init(student(2.0, 1.5)))[1].log_evidence, history.log_evidence)

    second, first = jax.jit(jax.jacfwd(lambda at: (jax.jacrev(log_evidences)(at),) * 2, has_aux=True))(3.0)
    # They are the mean and the variance of log x, from an ESS of over 25,000.
    variance, fourth = special.polygamma(1, 3), special.polygamma(3, 3) + 2 * special.polygamma(1, 3) ** 2
    np.testing.assert_allclose(first, special.digamma(3), atol=4.5 * math.sqrt(2 * variance / 25_000))
    np.testing.assert_allclose(second, variance, atol=4.5 * math.sqrt(2 * fourth / 25_000))


@pytest.fixture(scope="module")
def normals():
    return mpmc.sample(0, standard, np.zeros(3))


@pytest.mark.filterwarnings("ignore::mpmc_jax.UnreliableResultWarning")
@pytest.mark.parametrize("level", [2.0, 3.5, 4.5, 5.6, 9.0, 1e3])
def test_the_error_of_an_event_covers_it_however_rare(normals, level):
    probability, error = normals.expectation(lambda x: x[0] > level)
    assert abs(probability - special.ndtr(-level)) < 4.5 * error


@pytest.mark.parametrize(
    ("h", "cause"),
    [
        (lambda x: jnp.where(x[0] > 1e3, 1.0, 0.0), "zero at every draw"),
        (lambda x: jnp.exp(7 * x[0]), "handful of draws"),
        (lambda x: 1 / x[0] ** 2, "handful of draws|Pareto k"),
    ],
)
def test_an_expectation_that_few_draws_support_warns(normals, h, cause):
    with pytest.warns(mpmc.UnreliableResultWarning, match=cause):
        normals.expectation(h)


@pytest.mark.filterwarnings("error")
def test_ordinary_expectations_do_not_warn(normals):
    for h in (None, lambda x: x**4, lambda x: x[0] > 2, lambda x: jnp.exp(x), lambda x: 1.0):
        assert np.all(np.isfinite(normals.expectation(h)))


@slow
def test_reweighting_to_heavier_tails_is_judged_as_a_direct_run_is():
    keys, start = jax.random.split(jax.random.key(0), 40), mpmc.GaussianMixture([1.0], [[0.0]], [[[4.0]]])

    def student_t(x, nu):
        return jax.scipy.stats.t.logpdf(x[0], nu)

    light, direct = (mpmc.replicate(keys, student_t, start, 5000, 0, (nu,)) for nu in (100.0, 1.0))
    changed = mpmc.reweight(light, student_t, (1.0,))
    np.testing.assert_array_equal(changed.status, direct.status)
    assert "Sample the new target" in changed[int(changed.status.argmax())].message


@slow
def test_a_run_whose_last_draw_has_lost_a_mode_says_so():
    def two_modes(x):
        return jnp.logaddexp(norm.logpdf(x[0]), norm.logpdf(x[0], 30))

    # The far mode is seen only by the defensive part, which is then withdrawn.
    options = {"defensive": student(30.0), "defensive_weight": lambda step: jnp.where(step < 1, 0.5, 1e-9)}
    result = mpmc.run(0, two_modes, student(), 2000, 2, adapt_components=False, **options)
    assert result.status == mpmc.Status.BATCHES_DISAGREE


@slow
@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1e15, 1e29])
def test_units_change_nothing_but_the_scale_in_float32(unit):
    def logdensity(x, unit):
        return standard(x / unit - 20) - jnp.log(unit)

    def fit(unit):
        return mpmc.run(0, logdensity, student(20 * unit, 1.5 * unit, dtype=np.float32), 2000, 2, (unit,))

    with jax.enable_x64(False):
        plain, scaled = fit(1.0), fit(unit)
        assert scaled.reliable and abs(scaled.log_evidence - plain.log_evidence) < 1e-3
        np.testing.assert_allclose(np.array(scaled.expectation()) / unit, plain.expectation(), rtol=1e-2)
        tiny = plain.expectation(lambda x: 1e-4 * unit * x)
        np.testing.assert_allclose(np.array(tiny) / unit / 1e-4, plain.expectation(), rtol=1e-2)
        found = mpmc.sample(0, logdensity, [20 * unit], (unit,), scale=unit, target_ess=1000)
        assert found.reliable and abs(found.log_evidence) < 4.5 * found.log_evidence_se


@pytest.mark.parametrize(("dtype", "offset"), [(jnp.bfloat16, 300), (np.float16, 300), (np.float32, 1e7)])
@pytest.mark.parametrize("wrap", [mpmc.blackbox, lambda fn: fn])
def test_a_value_in_a_coarser_precision_is_flagged(dtype, offset, wrap):
    with pytest.warns(mpmc.UnreliableResultWarning):
        result = mpmc.sample(
            0, wrap(lambda x: (-(x**2) - offset).astype(dtype)), 0.0, target_ess=100, max_evaluations=3000
        )
    assert result.status == mpmc.Status.COARSE_PRECISION


@slow
def test_extreme_degrees_of_freedom_and_offsets_in_float32():
    def student_t(x, nu):
        return jax.scipy.stats.t.logpdf(x[0], nu)

    with jax.enable_x64(False):
        light = mpmc.run(0, student_t, student(sd=1.5, nu=1e38), 5000, 0, (50.0,))
        assert light.reliable and abs(light.log_evidence) < 4.5 * light.log_evidence_se
        assert mpmc.run(0, student_t, student(nu=0.05), 5000, 0, (0.05,)).status == mpmc.Status.COARSE_PRECISION
        x = np.random.default_rng(0).normal(size=(500, 1))
        means = [mpmc.fit_mixture(0, x, x[:, 0] - offset, max_components=1).mu for offset in (0, 1e8)]
        np.testing.assert_allclose(*means, rtol=1e-4)


def test_resampling_in_blocks_gives_each_draw_its_share(monkeypatch):
    monkeypatch.setattr(estimates, "_BLOCK", 16)
    rng = np.random.default_rng(0)
    log_weights = np.where(rng.random(200) < 0.3, -np.inf, rng.normal(size=200))
    log_weights[32:64] = -np.inf
    chosen = jax.jit(estimates.systematic_indices, static_argnums=2)(jax.random.key(0), log_weights, 5000)
    assert np.all(abs(np.bincount(chosen, minlength=200) - 5000 * special.softmax(log_weights)) < 1)


@slow
@pytest.mark.parametrize(
    "mode", [lambda: jax.numpy_dtype_promotion("strict"), jax.disable_jit, lambda: jax.transfer_guard("disallow")]
)
def test_the_kernel_runs_in_jaxs_strict_modes(mode):
    key, start, kernel = jax.random.key(0), student(dtype=np.float32), mpmc.MPMC(lambda x: -jnp.sum(x * x), 100)
    expected = kernel.step(key, kernel.init(start))[1].log_evidence
    with mode():
        stepped = kernel.step(key, kernel.init(start))[1].log_evidence
        result = mpmc.run(key, lambda x: -jnp.sum(x * x), start, 100, 1)
    np.testing.assert_allclose(stepped, expected, rtol=1e-5)
    assert abs(result.log_evidence - math.log(math.pi) / 2) < 4.5 * result.log_evidence_se
